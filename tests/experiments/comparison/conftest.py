import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing would take most of a small comparison's time."""
    monkeypatch.setattr("qrkhs.experiments.comparison.figures.save_comparison", lambda *a: None)
    monkeypatch.setattr("qrkhs.trainers.output.events.EventWriter.picture", lambda *a: None)
