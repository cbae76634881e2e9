"""The pages of the studies that leave tables. Each function reads those in its folder, and fills in NAME.md."""

from pathlib import Path

import pandas as pd

from . import pictures, sheet
from .sheet import span, table

_GUARD_COUNTS = {"episodes": "Episodes", "collided": "Collided", "min_clearance": "Least clearance, m"}
_GUARD_COUNTS |= {"guard_lapses": "Lapses", "guard_uncovered": "Uncovered"}


def _read(folder: Path, *names: str) -> list[pd.DataFrame]:
    return [pd.read_csv(folder / f"{name}.csv") for name in names]


def guard(folder: Path) -> None:
    """After `make guard`."""
    price, hostile = _read(folder, "bas_mppi", "hostile")
    panels = {}
    for name, title in (("collided", "collide"), ("success", "succeed")):
        counts = price.set_index("family").filter(like=name).set_axis(["bare", "behind the guard"], axis=1)
        panels[f"Episodes of {price['episodes'].max()} that {title}"] = counts
    pictures.bars(folder / "guard.png", "bas_mppi, with its default setting", panels)
    pooling = dict.fromkeys(_GUARD_COUNTS, "sum") | {"min_clearance": "min"}
    totals = hostile.groupby("condition", sort=False, as_index=False).agg(pooling)
    sheet.fill(
        "guard",
        folder,
        planned=price["episodes"].sum(),
        bare=price["collided, bare"].sum(),
        guarded=price["collided, guarded"].sum(),
        later=span(price["later, %"], ".0f"),
        attacks=hostile["episodes"].sum(),
        collided=hostile["collided"].sum(),
        hostile=table(totals, {"condition": "Condition"} | _GUARD_COUNTS),
        price=table(price, {"family": "Family", "later, %": "Arrives later, %"}),
    )


def lidar(folder: Path) -> None:
    """After `make lidar`."""
    flights, hostile, steps = _read(folder, "flights", "hostile", "steps")
    times = flights.set_index("scene").rename(columns={"time_to_goal": "with a lidar"}).filter(like="with ")
    pictures.bars(folder / "lidar.png", "bas_guard", {"Mean time to goal (s)": times.iloc[:, ::-1].round(1)})
    flown = {"scene": "Scene", "episodes": "Episodes", "success": "Succeed", "collided": "Collided"}
    flown |= {"guard_lapses": "With a lapse", "guard_uncovered": "Uncovered", "barn_score": "BARN's score"}
    timed = {"family": "Family", "agents": "Agents", "map": "With the map, µs", "lidar": "With 360 rays, µs"}
    sheet.fill(
        "lidar",
        folder,
        **flights[["episodes", "success", "collided"]].sum(),
        slower=span(times["with a lidar"] / times["with the map"], ".1f"),
        dearer=span(steps["ratio"], ".1f"),
        flights=table(flights, flown),
        hostile=table(hostile, {"family": "Family"} | _GUARD_COUNTS),
        steps=table(steps, timed | {"ratio": "Ratio"}),
    )


def crazyflie(folder: Path) -> None:
    """After `make crazyflie`."""
    errors, flights, exports = _read(folder, "errors", "flights", "exports")
    flown = {"scene": "Scene", "episodes": "Episodes", "success": "bas_guard succeeds"}
    flown |= {"min_clearance": "Its least clearance, m", "hostile episodes": "Hostile episodes"}
    flown |= {"hostile collided": "Collided", "hostile min_clearance": "Least clearance, m"}
    sheet.fill(
        "crazyflie",
        folder,
        fitted=span(errors["fitted"]),
        data_sheet=span(errors["crazyflie"]),
        ideal=span(errors["model"]),
        **flights[["episodes", "success"]].sum(),
        flights=table(flights, flown),
        exports=len(exports),
        **exports[["written", "sound"]].sum(),
        clearance=100 * exports["clearance"].min(),
    )


def stress(folder: Path) -> None:
    """After `make stress`."""
    faults, hits, search, ours = _read(folder, "faults", "collisions", "search", "bas_guard")
    faulty, sound = hits.columns[-2:]
    clearest = hits.loc[(hits[faulty] - hits[sound]).groupby(hits["fault"], sort=False).idxmax()].merge(faults)
    headings = {"fault": "Fault", "minutes": "Minutes", "agents": "Agents", "obstacles": "Obstacles"}
    sheet.fill(
        "stress",
        folder,
        faults=len(faults),
        caught=(clearest[faulty] - clearest[sound] >= 10).sum(),
        minutes=span(faults["minutes"]),
        planted=table(clearest, headings | {name: f"Fails, {name}" for name in (faulty, sound)}),
        ours=table(ours, {"model": "Model", "finding": "Finding", "of 20": "Fails, of 20"}),
        **search.iloc[0],
    )


def arena(folder: Path) -> None:
    """After `make arena`."""
    agreement, races = _read(folder, "agreement", "comparison")
    named = races.assign(team=races["Agents"].map("{:,} agents".format))
    measures = {"Succeed, %": "Agents that succeed (%)", "Median arrival, s": "Median arrival (s)"}
    panels = {title: named.pivot_table(name, "team", "Controller", sort=False) for name, title in measures.items()}
    pictures.bars(folder / "arena.png", "In GCBF+'s own arena", panels)
    largest = races[races["Agents"] == races["Agents"].max()].set_index("Controller")
    sheet.fill(
        "arena",
        folder,
        most=races["Agents"].max(),
        rates=sheet.listed(f"{rate:g}% with `{name}`" for name, rate in largest["Succeed, %"].items()),
        gap=(agreement["Succeed here, %"] - agreement["Succeed there, %"]).abs().max(),
        races=table(races),
        agreement=table(agreement),
    )
