"""The stress study and its page agree on their tables."""

from types import SimpleNamespace

from safeswarm.benchmark.studies import stress
from safeswarm.benchmark.studies.pages import topics


def test_a_search_that_finds_nothing_is_published(tmp_path, monkeypatch):
    nothing = SimpleNamespace(findings=[], groups=[], search=SimpleNamespace(failures=[]))
    monkeypatch.setattr(stress, "_search", lambda *_: nothing)
    monkeypatch.setattr(stress, "stress", lambda *_: nothing)
    for study in (stress.faults, stress.collisions, stress.flagship):
        study(3, tmp_path / "runs", tmp_path)
    topics.stress(tmp_path)
    page = " ".join((tmp_path / "README.md").read_text(encoding="utf-8").split())
    assert "It catches 0 of 5 planted faults" in page
    assert "fails in 0 of 1,500 cases" in page
