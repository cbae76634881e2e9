"""No command fails on what its console can encode, on an ASCII locale, or on a closed pipe."""

import io
import os
import sys

import pytest
import yaml
from PIL import Image

from safeswarm.benchmark.cli import main


def printed(monkeypatch, encoding, *arguments):
    """The exit code, and the bytes that reach a strict console of this encoding."""
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console)
        patch.setattr(sys, "stderr", console)
        code = main(list(arguments))
    assert console.errors == "strict"
    return code, console.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize(("arguments", "code"), [(["list"], 0), (["φ"], 2)])
def test_what_a_console_lacks_is_escaped(monkeypatch, encoding, arguments, code):
    whole = printed(monkeypatch, "utf-8", *arguments)[1].decode()
    assert "φ" in whole
    assert printed(monkeypatch, encoding, *arguments) == (code, whole.encode(encoding, "backslashreplace"))


def test_a_printed_config_reads_back_from_any_console(monkeypatch):
    output = printed(monkeypatch, "cp1252", "run", "env.name=Büro φ", "--cfg", "job")[1]
    assert yaml.safe_load(output)["env"]["name"] == "Büro φ"


@pytest.mark.parametrize(("arguments", "code"), [(["--help"], 0), (["nothing"], 2)])
def test_a_closed_pipe_leaves_the_exit_code_true(command, arguments, code):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert command(*arguments, capture_output=False, stdout=pipe, stderr=pipe).returncode == code


def test_a_ros_map_is_shown_on_an_ascii_console(monkeypatch, tmp_path):
    Image.new("L", (30, 30), 254).save(tmp_path / "büro.pgm")
    keys = "resolution: 0.1, origin: [0, 0, 0], negate: 0, occupied_thresh: 0.65, free_thresh: 0.196"
    (tmp_path / "map.yaml").write_text(f"{{image: büro.pgm, {keys}}}", "utf-8")
    monkeypatch.chdir(tmp_path)
    code, output = printed(monkeypatch, "ascii", "show", "map.yaml", "out=map.svg")
    assert code == 0 and rb"b\xfcro.pgm" in output and rb"m\xb2" in output


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, file names are always Unicode")
def test_an_ascii_locale_reads_file_names_as_utf8(command, tmp_path):
    (tmp_path / "controllers").mkdir()
    plugin = '"""Steers by φ."""\nfrom safeswarm.controllers import Controller\nclass Mine(Controller): ...'
    (tmp_path / "controllers" / "büro.py").write_text(plugin, "utf-8")
    done = command("list", env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"})
    assert done.returncode == 0, done.stderr
    assert r"b\xfcro.py] Steers by \u03c6." in done.stdout


def test_a_name_that_is_not_utf8_is_refused_before_anything_is_stored(cli, tmp_path):
    code, _, errors = cli("run", "env.name=b\udcfcro", "out=runs")
    assert code == 2 and "env.name: 'b\\udcfcro' is not valid UTF-8" in errors
    assert not (tmp_path / "runs").exists()


def test_a_resumed_sweep_says_once_for_each_label_that_it_reuses_episodes(cli):
    sweep = ("run", "-m", "controller=cbf_pd", "seed=1,2", "episodes=1", "env.exit_time=0.2", "out=runs")
    assert [cli(*sweep)[2].count("stored episodes are reused") for _ in range(2)] == [0, 1]
