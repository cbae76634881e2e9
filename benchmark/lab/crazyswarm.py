"""The files that Crazyswarm2 flies."""

from pathlib import Path
from string import Template

import numpy as np
import yaml

from .curves import DEGREE, Curves
from .export import Export

MOST_DRONES = 255  # that the last byte of an address tells apart
_ON_ONE_RADIO = 15
_TYPE = {
    "motion_capture": {"tracking": "librigidbodytracker", "marker": "default_single_marker", "dynamics": "default"},
    "big_quad": False,
    "battery": {"voltage_warning": 3.8, "voltage_critical": 3.7},
}
_ALL = {
    "firmware_logging": {"enabled": True, "default_topics": {"pose": {"frequency": 10}, "status": {"frequency": 1}}},
    "firmware_params": {
        "commander": {"enHighLevel": 1},
        "stabilizer": {"estimator": 2, "controller": 2},  # Kalman and Mellinger
        "locSrv": {"extPosStdDev": 0.001},
    },
    "reference_frame": "world",
    "broadcasts": {"num_repeats": 15, "delay_between_repeats_ms": 1},
}


def files(export: Export) -> dict[str, str]:
    """Each one's text, by name. Drone i is called cf{i + 1}, and flies traj{i}.csv."""
    drones = export.curves.coefficients.shape[2]
    tables = {f"traj{i}.csv": _table(export.curves, i) for i in range(drones)}
    script = Template(Path(__file__).with_name("fly.py.in").read_text(encoding="utf-8"))
    legs = {"no_take_off": repr(export.no_take_off), "no_landing": repr(export.no_landing)}
    fly = script.substitute(legs, drones=drones)
    return tables | {"crazyflies.yaml": _robots(export), "fly.py": fly}


def _table(curves: Curves, drone: int) -> str:
    """A row for each piece: its duration, and the rising powers of x, y, z and yaw, which stays 0."""
    header = ["duration", *(f"{axis}^{power}" for axis in ("x", "y", "z", "yaw") for power in range(DEGREE + 1))]
    pieces = np.pad(curves.coefficients[:, :, drone].swapaxes(1, 2), ((0, 0), (0, 1), (0, 0)))
    rows = [map(repr, [float(curves.piece), *piece.ravel().tolist()]) for piece in pieces]
    return "".join(",".join(row) + "\n" for row in [header, *rows])


def _robots(export: Export) -> str:
    robots = {}
    for i, (x, y, _) in enumerate(export.curves.coefficients[0, 0].tolist()):
        radio = i // _ON_ONE_RADIO
        robots[f"cf{i + 1}"] = {
            "enabled": True,
            "uri": f"radio://{radio}/{(80 + 10 * radio) % 126}/2M/E7E7E7E7{i + 1:02X}",
            "initial_position": [x, y, 0.0],
            "type": "cf21",
        }
    content = {"fileversion": 3, "robots": robots, "robot_types": {"cf21": _TYPE}, "all": _ALL}
    advice = "# Set each uri to your drone's, and the markers to your lab's. A drone stands below its start.\n"
    if export.no_take_off:
        advice += f"# Move those that cannot take off from there, as {export.no_take_off}.\n"
    return advice + yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
