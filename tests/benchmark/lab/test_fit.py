"""`safeswarm fit`, on logs of a vehicle whose numbers are known."""

import gzip

import numpy as np
import pandas as pd
import pytest
import yaml
from PIL import Image
from scipy import signal

from safeswarm.benchmark.lab import fitting
from safeswarm.benchmark.lab.logs import read_log
from safeswarm.envs import Env, InputError
from safeswarm.envs.files import File


def flight(seed, lag=0.15, gain=0.9, drag=0.4, seconds=12, rate=100):
    """With a trim, a turning nose, and a second on the floor in which the commands move nothing."""
    rng, t = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    cycles = rng.integers(1, 12, (5, 1, 2))  # whole ones, so that the mean command is the trim
    body = (0.6 * np.sin(2 * np.pi * cycles * (t[:, None] - 1) / (seconds - 1))).sum(0) * (t[:, None] > 1)
    yaw = 2.5 + 0.1 * t
    room = (body[:, 0] + 1j * body[:, 1]) * np.exp(1j * yaw)
    plant = [gain], np.polymul([lag, 1], [1, drag])
    vx, vy = (signal.lsim(plant, part, t, interp=False)[1] for part in (room.real, room.imag))
    pitch = -np.arctan((body[:, 0] + 0.3) / 9.81)
    roll = -np.arctan((body[:, 1] - 0.2) / 9.81 * np.cos(pitch))
    columns = {"t": t + 1e3, "pz": np.where(t > 1, 1, 0.05), "vx": vx, "vy": vy, "yaw": np.angle(np.exp(1j * yaw))}
    columns |= {"pid_controller_roll": np.degrees(roll) + 30 * (t < 0.9), "pid_controller_pitch": np.degrees(pitch)}
    return pd.DataFrame(columns | {f"motor_motor_m{k}": 0.7 * 65535 * (t > 1) for k in range(1, 5)}).round(5)


def test_it_finds_the_numbers_and_they_fly(cli, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    flight(0).to_csv(logs / "=a.csv", index=False)
    flight(1).to_csv(logs / "b.csv.gz", index=False)
    code, out, _ = cli("fit", logs, "--out", "fit")
    errors, plant = pd.read_csv("fit/errors.csv"), (tmp_path / "fit" / "plant.yaml").read_text()
    assert (code, errors["flight"].tolist()) == (0, ["'=a", "b"])
    assert errors["fitted"].max() < 0.005 < 0.05 < errors[["crazyflie_measured", "model"]].min(axis=None)
    assert Image.open("fit/fit.png").width > 1000

    scene = {"version": 1, "model": "point_mass", "agents": [{"start": [0, 0], "goal": [5, 0]}]}
    (tmp_path / "scene.yaml").write_text(yaml.safe_dump(scene) + plant)
    found = Env(File(path=tmp_path / "scene.yaml")).template.plant
    assert (found.lag, found.gain, found.drag, found.thrust) == pytest.approx((0.15, 0.9, 0.4, 20), rel=0.02)
    assert f"env.plant.gain={found.gain}" in out


def read(tmp_path, content, name="log.csv"):
    text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (path := tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return read_log(path)


def test_a_flight_that_is_left_out_does_not_reach_its_own_fit(tmp_path):
    logs = [read(tmp_path, flight(seed, gain=gain, seconds=6)) for seed, gain in ((0, 0.6), (1, 1.2))]
    assert [trial.plant.gain for trial in fitting.trials(logs)] == pytest.approx([1.2, 0.6], rel=0.03)


def test_a_single_flight_at_another_rate_is_tested_by_halves(tmp_path):
    first, second = fitting.trials([read(tmp_path, flight(0, rate=250))])
    assert first.windows.time.max() + 0.5 <= second.windows.time.min() - 0.5
    assert (first.plant.lag, second.plant.lag) == pytest.approx((0.15, 0.15), abs=0.01)


def test_no_window_spans_a_gap(tmp_path):
    table = flight(0)
    table.loc[600:620, "vx"] = np.nan
    times = fitting.Windows.of(read(tmp_path, table)).time
    assert not ((times > 5.5) & (times < 6.7)).any()
    assert (times.min(), times.max()) == pytest.approx((1.5, 11.5), abs=0.1)


@pytest.mark.parametrize(
    "saved",
    [
        lambda table: table.to_csv(sep=";", decimal=",", lineterminator="\r\n").encode("utf-8-sig"),
        lambda table: table.rename(columns=str.upper).to_csv(sep="\t", index=False).encode("utf-16"),
        lambda table: "Flight 3\n\n# " + table[table.columns[::-1]].to_csv(index=False) + ",,,\n# the end\n",
    ],
)
def test_a_log_reads_the_same_as_others_save_it(tmp_path, saved):
    table = flight(0, seconds=3)
    assert np.array_equal(read(tmp_path, saved(table)).command, read(tmp_path, table).command)


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (lambda table: table.drop(columns="vy"), "lacks the columns vy"),
        (lambda table: table.assign(t=table["t"] * 1000), "must be in seconds"),
        (lambda table: table[::-1], "t goes back"),
        (lambda table: table[:0], "fewer than two"),
        (lambda table: table[:250], "log: holds under 3 s"),
        (lambda table: table.assign(pz=0), "pz must be in metres"),
        (lambda table: table.assign(pz=table["pz"] * 1000), "it reaches 1000"),
        (lambda table: table.apply(lambda c: c / 655 if "motor" in c.name else c), "motor_motor_m1 to _m4 must"),
        (lambda table: table.assign(vx="fast"), "line 2, vx: expected a number, got 'fast'"),
        (lambda table: table.assign(vx=np.inf), "expected a number"),
        (lambda table: table.assign(vx=0, vy=0), "fly more briskly"),
        (lambda table: table.assign(vx=-table["vx"]), "do not explain"),
        (lambda table: table.apply(lambda c: np.radians(c) if "pid" in c.name else c), "must be in degrees"),
        (lambda table: table.to_csv(index=False, decimal=",", quoting=3, escapechar=" "), "line 2: has"),
        (lambda table: gzip.compress(table.to_csv().encode())[:999], "damaged gzip"),
        (lambda table: gzip.compress(b" " * 2**26), "more than the limit"),
    ],
)
def test_a_bad_log_is_refused_with_the_reason(tmp_path, spoilt, words):
    with pytest.raises(InputError, match=words):
        fitting.fit([read(tmp_path, spoilt(flight(0, seconds=6)))])


def test_one_bad_log_among_good_ones_is_named(tmp_path):
    tables = {"a": flight(0, seconds=6), "b": flight(1, seconds=6), "flipped": flight(2, seconds=6)}
    tables["flipped"]["pid_controller_pitch"] *= -1
    with pytest.raises(InputError, match="flipped: its commands"):
        fitting.fit([read(tmp_path, table, f"{name}.csv") for name, table in tables.items()])


def test_an_optional_column_may_be_sparse_or_empty(tmp_path):
    table = flight(0)
    whole = read(tmp_path, table)
    table.loc[table.index % 10 > 0, ["yaw", "motor_motor_m1"]] = np.nan
    assert read(tmp_path, table).command == pytest.approx(whole.command, abs=0.02)
    assert read(tmp_path, table.assign(yaw=np.nan, motor_motor_m2=np.nan))[-2:] == (None, False)


def test_one_flight_twice_is_no_validation(cli, tmp_path):
    for name in "ab":
        flight(0).to_csv(tmp_path / f"{name}.csv")
    code, _, errors = cli("fit", "a.csv", "b.csv")
    assert (code, "given twice" in errors, (tmp_path / "runs").exists()) == (2, True, False)
