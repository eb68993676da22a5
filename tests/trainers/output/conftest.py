import pytest

from qrkhs.trainers.output import figures


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing would take most of a short run's time."""
    monkeypatch.setattr(figures, "learning_figure", lambda *arguments: None)
    monkeypatch.setattr(figures, "save", lambda *arguments: None)
