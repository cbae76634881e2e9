"""results/speed, from the table that `make speed` leaves."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from . import pictures, sheet

_CONTENDERS = {
    "limit": "A bare SIMD loop, for this one problem",
    "fused, the kernel alone": "Our kernel alone, doing the peer's work",
    "fused": "Our closed loop, doing the peer's work",
    "fused, default options, from a run": "A recorded run of bas_mppi",
    "torch": "Our torch back end",
    "peer": "pytorch-mppi, at its best",
}
_BATCHES = ("1 episode", "16 episodes")


def speed(folder: Path) -> None:
    """After `make speed`."""
    table = pd.read_csv(folder / "speed.csv", dtype={"name": str}).set_index(["group", "name"])["value"]
    times = pd.DataFrame({batch: _sampling(table[f"cpu, {batch}"]) for batch in _BATCHES})
    panel = {"Nanoseconds for each sample and rollout step": times.rename(index=_CONTENDERS).round(1)}
    pictures.bars(folder / "sampling.png", "Sampling, on the CPU", panel, log=True)
    one, many = times.loc["peer"] / times.loc["fused, default options, from a run"]
    sheet.fill(
        "speed",
        folder,
        one=one,
        many=many,
        crowds=sheet.span(table["bas_guard's agents"], ".0f"),
        others=sheet.table(pd.DataFrame(_others(table), columns=["Measure", "Result"])),
        machine=(folder / "machine.txt").read_text(encoding="utf-8").strip(),
    )


def _sampling(times: pd.Series) -> pd.Series:
    return pd.concat([times, pd.Series({"peer": times.filter(like="peer").min()})])[list(_CONTENDERS)]


def _others(table: pd.Series) -> Iterator[tuple[str, str]]:
    def over(group: str, name: str, base: str) -> float:
        return table[group, name] / table[group, base]

    groups = table.filter(like=" x ").index.unique(0)
    plugins = pd.Series([over(group, own, "built in") for group in groups for own in ("own UAV", "own cost")])
    yield "A plugin's model or cost, over a built-in one", f"{sheet.span(plugins, '.2f')} times"
    yield "Their audits, as a share of a flight", f"{table['audits'].max():.1%}"
    yield "The first run of a new model and cost", f"{-table['new plugins'].diff().iloc[-1]:.1f} s more"
    yield "The crazyflie plant, over the model", f"{over('plant', 'crazyflie', 'model'):.2f} times"
    agreement = f"with answers within {table['filter', 'difference']:.0e}"
    yield "CVXPY, over our CBF filter", f"{over('filter', 'cvxpy', 'ours'):.0f} times, {agreement}"
    yield "Ten times the episodes", f"{over('episodes', '2560', '256'):.1f} times"
    yield "Memory of bas_mppi with 1,024 agents", f"{table['footprint', '1,024 agents']:.0f} MB"
    if "500 agents" in table:
        seconds, memory = table["500 agents"]
        yield "500 agents on Moving AI's Berlin map, to the tenth step", f"{seconds:.0f} s, {memory:.0f} MB"
