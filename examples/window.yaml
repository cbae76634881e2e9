# Ten Crazyflies change sides through one window of 1 x 1 m, five from each side, and hover at their goals.
version: 1
model: {type: point_mass_3d, radius: 0.07, speed_limit: 1.0, control_limit: 2.0, noise: 0.02}
plant: crazyflie_measured
bounds: {min: [-3, -2, 0], max: [3, 2, 2.5]}
goal_radius: 0.1
exit_time: 60
lands: false
agents:
  - {start: [-2, -1.2, 1], goal: [2.4, 1.2, 1]}
  - {start: [-2, -0.6, 1], goal: [2.4, 0.6, 1]}
  - {start: [-2, 0, 1], goal: [2.4, 0, 1]}
  - {start: [-2, 0.6, 1], goal: [2.4, -0.6, 1]}
  - {start: [-2, 1.2, 1], goal: [2.4, -1.2, 1]}
  - {start: [2, -1.2, 1], goal: [-2.4, 1.2, 1]}
  - {start: [2, -0.6, 1], goal: [-2.4, 0.6, 1]}
  - {start: [2, 0, 1], goal: [-2.4, 0, 1]}
  - {start: [2, 0.6, 1], goal: [-2.4, -0.6, 1]}
  - {start: [2, 1.2, 1], goal: [-2.4, -1.2, 1]}
obstacles:
  - {center: [0, -1.25, 1.25], size: [0.1, 1.5, 2.5]}
  - {center: [0, 1.25, 1.25], size: [0.1, 1.5, 2.5]}
  - {center: [0, 0, 0.375], size: [0.1, 1, 0.75]}
  - {center: [0, 0, 2.125], size: [0.1, 1, 0.75]}
