"use strict";
const $ = (id) => document.getElementById(id);
const { colors, scenes } = JSON.parse($("data").textContent);
const FRAME_MS = 60;
const TILT = (28 * Math.PI) / 180;
let episode = null;
let panels = [];
let timer = null;

// Tables

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const column = heading.cellIndex;
  const sorted = heading.getAttribute("aria-sort");
  const ascending = sorted ? sorted === "descending" : column === 0;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const value = (cell) => Number(cell.dataset.order?.replace("inf", "Infinity"));
  const rows = [...body.rows].sort((first, second) => {
    const [a, b] = [first.cells[column], second.cells[column]];
    const [x, y] = [value(a), value(b)];
    if (isNaN(x) !== isNaN(y)) return isNaN(x) - isNaN(y); // no value sorts last, either way
    const order = isNaN(x) ? a.textContent.localeCompare(b.textContent, "en", { numeric: true }) : (x > y) - (x < y);
    return ascending ? order : -order;
  });
  body.append(...rows);
}

// Geometry

/** The 2^D corners of a box. Two of them share an edge when their indices differ in one bit. */
function corners(low, high) {
  return Array.from({ length: 1 << low.length }, (_, i) => low.map((_, d) => ((i >> d) & 1 ? high : low)[d]));
}

/** The convex hull of points in the plane, in order. */
function hull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const turnsLeft = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]);
  const chain = (list) => {
    const kept = [];
    for (const point of list) {
      while (kept.length > 1 && !turnsLeft(kept.at(-2), kept.at(-1), point)) kept.pop();
      kept.push(point);
    }
    return kept.slice(0, -1);
  };
  return [...chain(sorted), ...chain(sorted.reverse())];
}

/** Maps metres to the pixels of a canvas of this width. A 3D scene is seen from above at an angle. */
function camera(width) {
  const turn = ($("turn").value * Math.PI) / 180;
  const [cos, sin] = [Math.cos(turn), Math.sin(turn)];
  const [low, high] = episode.box;
  const center = low.map((v, d) => (v + high[d]) / 2);
  const [dx, dy, dz] = low.map((v, d) => high[d] - v);
  const around = Math.hypot(dx, dy); // fits at every turn, so that the panels keep their size
  const [wide, tall] = dz ? [around, around * Math.sin(TILT) + dz * Math.cos(TILT)] : [dx, dy];
  const scale = Math.min(width / wide, (1.3 * width) / tall);
  const height = Math.round(tall * scale);
  const project = (point) => {
    const [x, y, z] = point.map((v, d) => v - center[d]);
    const [u, v] = dz ? [x * cos + y * sin, (y * cos - x * sin) * Math.sin(TILT) + z * Math.cos(TILT)] : [x, y];
    return [width / 2 + u * scale, height / 2 + (episode.yDown ? v : -v) * scale];
  };
  return { project, scale, height };
}

/** The obstacles at a step. A row is centre, half extents, velocity and radius. */
function obstaclesAt(step) {
  const D = episode.box[0].length;
  return episode.obstacles.map((row) => ({
    center: row.slice(0, D).map((v, d) => v + row[2 * D + d] * step * episode.dt),
    half: row.slice(D, 2 * D),
    radius: row[3 * D],
  }));
}

// Data

function unpack(text) {
  return new Int16Array(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

/** The packed point with this index, in metres. */
function place(values, index) {
  const [low, high] = episode.box;
  return low.map((v, d) => (v + high[d]) / 2 + values[index * low.length + d] * episode.unit);
}

function decode(run) {
  const values = unpack(run.position);
  return (frame, agent) => place(values, frame * episode.goal.length + agent);
}

function decodeLidar(lidar) {
  const D = episode.box[0].length;
  const [directions, points] = [unpack(lidar.directions), unpack(lidar.points)];
  const direction = (_, k) => Array.from(directions.subarray(k * D, (k + 1) * D), (v) => v / 10000);
  return {
    ...lidar,
    directions: Array.from({ length: directions.length / D }, direction),
    points: Array.from({ length: points.length / D }, (_, index) => place(points, index)),
    heading: lidar.heading && unpack(lidar.heading),
  };
}

// Lidar

/** The metres along a ray to a ball or a box: 0 from inside, and Infinity for a miss. */
function toObstacle(from, ray, { center, half, radius }) {
  let [enters, leaves, along, squared] = [0, Infinity, 0, 0];
  for (let d = 0; d < from.length; d++) {
    const ahead = (center[d] - from[d]) * (ray[d] < 0 ? -1 : 1);
    const rate = Math.max(Math.abs(ray[d]), 1e-12);
    enters = Math.max(enters, (ahead - half[d]) / rate);
    leaves = Math.min(leaves, (ahead + half[d]) / rate);
    along += ahead * rate;
    squared += ahead * ahead;
  }
  if (!radius) return enters <= leaves ? enters : Infinity;
  const depth = Math.sqrt(radius * radius - squared + along * along);
  return along + depth > 0 ? Math.max(along - depth, 0) : Infinity;
}

function toWalls(from, ray) {
  if (!episode.walls) return Infinity;
  const [low, high] = episode.walls;
  if (from.some((v, d) => v < low[d] || v > high[d])) return 0;
  return Math.min(...ray.map((v, d) => (v ? ((v > 0 ? high : low)[d] - from[d]) / v : Infinity)));
}

/** A frame's rays, for each agent that still flies: where it is, and where each ray ends and whether on something. */
function castRays({ lidar, position }, frame, obstacles) {
  return lidar.agents.flatMap((agent, index) => {
    if (episode.steps[frame] > lidar.last[index]) return [];
    const from = position(frame, agent);
    const heading = lidar.heading ? lidar.heading[frame * lidar.agents.length + index] / 1000 : 0;
    const [cos, sin] = [Math.cos(heading), Math.sin(heading)];
    const inRange = ({ center, half, radius }) =>
      from.every((v, d) => Math.abs(center[d] - v) - half[d] - radius < lidar.range);
    const near = obstacles.filter(inRange);
    const ends = lidar.directions.map(([x, y, ...z]) => {
      const norm = Math.hypot(x, y, ...z);
      const ray = [x * cos - y * sin, x * sin + y * cos, ...z].map((v) => v / norm);
      let metres = Math.min(lidar.range, toWalls(from, ray));
      for (const obstacle of near) metres = Math.min(metres, toObstacle(from, ray, obstacle));
      return { point: from.map((v, d) => v + metres * ray[d]), hit: metres < lidar.range };
    });
    return [{ agent, from, ends }];
  });
}

// Player

function drawPanel(panel, frame) {
  const { run, position, lidar, canvas, readout } = panel;
  const width = canvas.clientWidth;
  const { project, scale, height } = camera(width);
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.lineJoin = pen.lineCap = "round";
  const paint = (trace, stroke, lineWidth, fill) => {
    pen.beginPath();
    trace();
    pen.fillStyle = fill;
    pen.strokeStyle = stroke;
    pen.lineWidth = lineWidth;
    if (fill) pen.fill();
    if (lineWidth > 0) pen.stroke();
  };
  const line = (points) => points.forEach(([x, y], i) => (i ? pen.lineTo(x, y) : pen.moveTo(x, y)));
  const disc = ([x, y], radius) => pen.arc(x, y, radius, 0, 2 * Math.PI);
  const cross = ([x, y], r) => [r, -r].forEach((s) => line([[x - r, y - s], [x + r, y + s]]));
  const edges = (points) =>
    points.forEach((point, i) => [1, 2, 4].forEach((bit) => i & bit && line([point, points[i ^ bit]])));

  const step = episode.steps[frame];
  const D = episode.box[0].length;
  if (episode.walls || D === 3) {
    const box = corners(...(episode.walls ?? episode.box)).map(project);
    paint(() => edges(box), episode.walls ? "#777" : "#ddd", 1);
  }
  pen.globalAlpha = (D === 3 ? 0.6 : 1) * (lidar ? 0.45 : 1);
  const obstacles = obstaclesAt(step);
  for (const { center, half, radius: metres } of obstacles) {
    // The outline is the core's, widened by the radius.
    const radius = metres * scale;
    if (half.some(Boolean)) {
      const core = corners(center.map((v, d) => v - half[d]), center.map((v, d) => v + half[d])).map(project);
      paint(() => (line(hull(core)), pen.closePath()), colors.obstacle, Math.max(2 * radius, 0.5), colors.obstacle);
      if (D === 3) paint(() => edges(core), "#8d939b", 0.5);
    } else {
      paint(() => disc(project(center), Math.max(radius, 0.5)), null, 0, colors.obstacle);
    }
  }
  pen.globalAlpha = 1;

  const agents = episode.goal.length;
  const size = Math.max(0.8, Math.min(4, 16 / Math.sqrt(agents)));
  const color = (agent) => colors.agents[agent % colors.agents.length];
  if (lidar) {
    const dots = (points, side) => points.forEach(([x, y]) => pen.rect(x - side / 2, y - side / 2, side, side));
    pen.globalAlpha = D === 3 ? 0.55 : 1;
    paint(() => dots(lidar.points.slice(0, lidar.seen[frame]).map(project), 1.5), null, 0, "#30353c");
    pen.globalAlpha = 1;
    for (const { agent, from, ends } of castRays(panel, frame, obstacles)) {
      pen.globalAlpha = 0.4;
      paint(() => ends.forEach(({ point }) => line([project(from), project(point)])), color(agent), 0.5);
      pen.globalAlpha = 1;
      paint(() => dots(ends.filter(({ hit }) => hit).map(({ point }) => project(point)), 2), null, 0, color(agent));
    }
  }
  episode.goal.forEach((goal, agent) => {
    if (agents <= 32) paint(() => disc(project(goal), episode.goalRadius * scale), "#bbb", 0.7);
    paint(() => cross(project(goal), size), "#333", size / 3);
    const trail = Array.from({ length: frame + 1 }, (_, f) => project(position(f, agent)));
    paint(() => line(trail), color(agent), size / 2.7);
    paint(() => disc(trail[0], 0.8 * size), color(agent), size / 3, "white");
  });
  run.last.forEach((last, agent) => {
    const radius = Math.max(size, episode.bodyRadius * scale);
    if (step <= last) paint(() => disc(project(position(frame, agent)), radius), null, 0, color(agent));
  });
  const hits = run.hits.filter(([when]) => when <= step);
  const reach = Math.max(2, size);
  for (const [, ...point] of hits) {
    paint(() => cross(project(point), reach), "black", reach);
    paint(() => cross(project(point), reach), colors.collision, 0.65 * reach);
  }
  const clearance = run.clearance[frame];
  readout.textContent = `collisions ${hits.length}` + (clearance ? `, clearance ${clearance}\u00a0m` : "");
  readout.classList.toggle("alarm", hits.length > 0);
}

function draw() {
  if (!episode) return;
  const frame = Number($("time").value);
  $("clock").textContent = `${(episode.steps[frame] * episode.dt).toFixed(2)} s`;
  for (const panel of panels) drawPanel(panel, frame);
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = null;
  $("play").textContent = playing ? "Pause" : "Play";
  if (!playing) return;
  const time = $("time");
  if (time.value === time.max) time.value = 0;
  timer = setInterval(() => {
    time.stepUp();
    draw();
    if (time.value === time.max) setPlaying(false);
  }, Math.max(FRAME_MS, 4000 / episode.steps.length));
}

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function showEpisode() {
  setPlaying(false);
  episode = scenes[$("scene").selectedIndex][$("episode").selectedIndex];
  $("player").hidden = !episode;
  $("unrecorded").hidden = Boolean(episode);
  $("panels").replaceChildren();
  if (!episode) return;
  $("turning").hidden = episode.box[0].length === 2;
  const sensor = episode.runs[0].lidar;
  $("lidar").hidden = !sensor;
  if (sensor) $("sensor").textContent = `${sensor.rays} rays over ${sensor.degrees}°, to ${sensor.range}\u00a0m`;
  $("time").max = episode.steps.length - 1;
  $("time").value = $("time").max;
  panels = episode.runs.map((run) => {
    const panel = add($("panels"), "div", "", "panel");
    add(panel, "strong", run.label);
    add(panel, "small", run.outcome, run.success ? "" : "alarm");
    const [canvas, readout] = [add(panel, "canvas"), add(panel, "small", "", "readout")];
    return { run, position: decode(run), lidar: run.lidar && decodeLidar(run.lidar), canvas, readout };
  });
  draw();
}

function showScene() {
  const index = $("scene").selectedIndex;
  for (const part of document.querySelectorAll("[data-scene]")) part.hidden = Number(part.dataset.scene) !== index;
  $("episode").replaceChildren(...scenes[index].map(({ title }) => new Option(title)));
  showEpisode();
}

for (const heading of document.querySelectorAll("thead th")) heading.addEventListener("click", () => sortBy(heading));
$("scene").addEventListener("change", showScene);
$("episode").addEventListener("change", showEpisode);
$("play").addEventListener("click", () => setPlaying(timer === null));
$("time").addEventListener("input", () => (setPlaying(false), draw()));
$("turn").addEventListener("input", draw);
addEventListener("resize", draw);
showScene();
