import pytest

from qrkhs.trainers.output import figures
from qrkhs.trainers.output.events import EventWriter


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing would take most of a short run's time."""
    monkeypatch.setattr(figures, "learning_figure", lambda *arguments: None)
    monkeypatch.setattr(figures, "curves_figure", lambda *arguments: None)
    monkeypatch.setattr(EventWriter, "picture", lambda *arguments: None)
    monkeypatch.setattr(figures, "save", lambda *arguments: None)
