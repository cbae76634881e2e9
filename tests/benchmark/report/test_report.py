"""One whole report, with awkward labels, read back in every format."""

import contextlib
import csv
import io
import subprocess

import numpy as np
import pytest
from PIL import Image

from safeswarm.benchmark.report import main, write_report
from safeswarm.core.errors import InputError

from ..programs import tool
from ..synthetic import recording, write_flown_job, write_job

MARKUP = "<b>a_b & 100%"
FORMULA = "=1+1"
ODD = r"[x]|$\y{λ~é€ </script>"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    clean = recording(12, bend=4)
    clean["clearance"][7, 30, 0] = -0.01
    write_flown_job(root / "one/markup", MARKUP, "field", recording(12))
    write_flown_job(root / "one/formula", FORMULA, "field", clean, controller_ms=12.0)
    write_flown_job(root / "two/odd", ODD, "field", recording(12, bend=1), controller_ms=3.0, reached=False)
    write_flown_job(root / "two/solid", MARKUP, "solid", recording(dimensions=3, walls=True, moving=True))
    write_job(root / "two/failed", "failing", "void", rows=[], meta={"status": "failed", "error": "<i>boom"})
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(root / "one"), str(root / "two")]) == 0
    return root / "one/report", printed.getvalue()


@pytest.fixture
def page(visit, report):
    return visit(report[0] / "index.html")


def test_every_file_is_written_and_printed(report):
    out, printed = report
    assert all(label in printed for label in (MARKUP, FORMULA, ODD, "<i>boom"))
    assert all(str(path) in printed for path in out.rglob("*.*"))
    for kind in ("trajectories", "over_time", "metrics", "tradeoffs"):
        for scene in ("field", "solid"):
            assert (out / f"figures/{kind}_{scene}.pdf").read_bytes().startswith(b"%PDF")
            with Image.open(out / f"figures/{kind}_{scene}.png") as image:
                assert (np.ptp(np.asarray(image)[..., :3], axis=-1) > 100).sum() > 30  # coloured data, not bare axes


def test_csv(report):
    with (report[0] / "summary.csv").open(encoding="utf-8") as file:
        rows = {(row["env"], row["controller"]): row for row in csv.DictReader(file)}
    winner = rows["field", "'" + FORMULA]
    assert float(winner["success"]) == pytest.approx(11 / 12) and "success" in winner["wins"].split()
    assert float(rows["field", MARKUP]["min_clearance"]) < 0
    assert (rows["void", "failing"]["episodes"], rows["void", "failing"]["success"]) == ("0", "")
    assert ",=" not in (report[0] / "comparisons.csv").read_text(encoding="utf-8")


def test_markdown(report):
    text = (report[0] / "table.md").read_text(encoding="utf-8")
    assert "| &lt;b&gt;a_b &amp; 100% |" in text and r"[x]\|\$\\y" in text and "**91.7** [61.5, 99.8]" in text
    assert "<" not in text


def test_latex_compiles(report, tmp_path):
    source = report[0] / "table.tex"
    command = [tool("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", source]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0 and "Overfull" not in result.stdout, result.stdout
    assert r"\textless{}b\textgreater{}a\_b \& 100\%" in source.read_text(encoding="utf-8")


def test_page_keeps_labels_as_text_and_shows_holes(page):
    assert page.locator("#leaderboard tbody th").all_inner_texts() == [MARKUP, FORMULA, ODD, "failing"]
    assert page.locator(".panel strong").all_inner_texts() == [MARKUP, FORMULA, ODD]
    assert page.locator("b, i").count() == 0
    assert "<i>boom" in page.inner_text("#problems")
    assert page.evaluate("[...document.images].filter((image) => image.naturalWidth > 0).length") == 10


def test_tables_sort_by_number_with_gaps_last(page):
    outcomes, costs, _ = page.locator("[data-scene='0'] table").all()
    for order in ([FORMULA, ODD, MARKUP], [MARKUP, ODD, FORMULA]):
        costs.get_by_text("ms/step").click()
        assert costs.locator("tbody th").all_inner_texts() == order
        outcomes.get_by_text("Time to goal").click()
        assert outcomes.locator("tbody th").last.inner_text() == ODD


def test_player_scrubs_the_worst_episode(page):
    def collisions():
        return [text.split(",")[0] for text in page.locator(".readout").all_inner_texts()]

    assert page.input_value("#episode").startswith("Seed 0, episode 7: 3 collided")
    assert collisions() == ["collisions 1"] * 3
    end = page.evaluate("panels[1].canvas.toDataURL()")
    page.fill("#time", "30")
    assert (page.inner_text("#clock"), collisions()[1]) == ("6.00 s", "collisions 0")
    assert page.evaluate("panels[1].canvas.toDataURL()") != end
    assert page.evaluate("panels[1].position(30, 2)") == pytest.approx(
        recording(12, bend=4)["state"][7, 30, 2, :2], abs=0.01
    )
    page.fill("#time", "37")
    page.click("#play")
    page.wait_for_function("timer === null")
    assert page.evaluate("panels[1].canvas.toDataURL()") == end


def test_player_turns_a_3d_scene_and_explains_an_empty_one(page):
    page.select_option("#scene", "solid")
    before = page.evaluate("panels[0].canvas.toDataURL()")
    page.fill("#turn", "90")
    assert page.evaluate("panels[0].canvas.toDataURL()") != before
    page.select_option("#scene", "void")
    assert page.is_visible("#unrecorded") and not page.is_visible("#player")


def test_page_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_damaged_trajectories_are_named_and_set_the_exit_code(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("safeswarm.benchmark.report.figures.save_figures", lambda *_: [])  # slow, and tested above
    path = write_flown_job(tmp_path / "a", "a", "field", recording()) / "trajectories.npz"
    path.write_bytes(path.read_bytes()[:500])
    assert main([str(tmp_path), "--out", str(tmp_path / "out")]) == 1
    assert f"{path} is damaged" in capsys.readouterr().out
    assert f"{path} is damaged" in (tmp_path / "out/index.html").read_text(encoding="utf-8")


def test_a_study_of_only_failures_and_bad_output_folders(tmp_path):
    job = write_job(tmp_path / "a", rows=[], meta={"status": "failed", "error": "boom"})
    assert "boom" in write_report([job], tmp_path / "out")[-1].read_text(encoding="utf-8")
    for out in (job, job / "meta.json"):
        with pytest.raises(InputError, match=out.name):
            write_report([job], out)
