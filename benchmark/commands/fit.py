"""`safeswarm fit`: the measured Crazyflie's numbers from flight logs, with its error on flights left out."""

import yaml

from ...core.errors import InputError
from .. import arguments
from ..lab import fitting
from ..lab.logs import read_log
from ..lab.plots import draw_fit
from ..report.formats import printable
from ..storage.columns import not_a_formula
from ..storage.files import make_folder, write_atomically


def main(argv: list[str]) -> int:
    """Writes plant.yaml, errors.csv and fit.png."""
    args = arguments.fit(argv)
    paths = []
    for given in args.logs:
        paths += sorted([*given.glob("*.csv"), *given.glob("*.csv.gz")]) if given.is_dir() else [given]
    if not paths:
        raise InputError(f"no .csv or .csv.gz file is in {', '.join(map(str, args.logs))}")
    logs = list(map(read_log, paths))
    flights = [log.velocity.tobytes() for log in logs]
    for path, flight in zip(paths, flights, strict=True):
        if flights.count(flight) > 1:
            raise InputError(f"{path}: this flight is given twice, so it could not be left out of the fit")
    plant, trials = fitting.fit(logs), fitting.trials(logs)
    errors, numbers = fitting.errors(trials), {key: getattr(plant, key) for key in ("lag", "gain", "drag", "thrust")}
    setting = {"type": "crazyflie_measured", **numbers}

    make_folder(out := args.out.expanduser())
    table = errors.assign(flight=errors["flight"].map(not_a_formula))
    write_atomically(out / "errors.csv", table.to_csv(index=False, lineterminator="\n").encode())
    write_atomically(out / "plant.yaml", yaml.safe_dump({"plant": setting}, sort_keys=False).encode())
    write_atomically(out / "fit.png", draw_fit(trials))
    print("RMS error of the change in velocity over 0.5 s, in m/s. `fitted` is fitted without that row's flight:\n")
    print(errors.assign(flight=errors["flight"].map(printable)).to_string(index=False))
    if not any(log.throttle for log in logs):
        print("note: the logs hold no motor commands, so `thrust` is the default")
    for log in (log for log in logs if not log.has_yaw):
        print(
            printable(
                f"note: {log.name} has no column `yaw`, so its drone is taken to face +x; if not, the fit is wrong"
            )
        )
    keys = " ".join(f"env.plant.{key}={value}" for key, value in numbers.items())
    print(f"\nFitted to all:\n  env.plant=crazyflie_measured {keys}\nWrote {out}: plant.yaml, errors.csv, fit.png")
    return 0
