"""The charts that a run writes for TensorBoard."""

import contextlib
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from qrkhs.estimators import error_curves
from qrkhs.oracles import FiniteOracle
from qrkhs.trainers import Reinforce
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.events import EventWriter


def test_the_quantum_and_the_classical_curve_share_each_chart(tmp_path):
    Reinforce("state-control", out=tmp_path, curve_trials=5).fit(1)
    events = EventAccumulator(str(tmp_path), purge_orphaned_data=False).Reload()
    (event,) = events.Tensors(metadata.CONFIG_SUMMARY_TAG)
    (group,) = layout_pb2.Layout.FromString(event.tensor_proto.string_val[0]).category
    assert not group.closed
    shown = [
        sorted(tag for tag in events.Tags()["scalars"] if re.match(chart.multiline.tag[0], tag))
        for chart in group.chart
    ]
    assert [[tag.split("/")[1] for tag in tags] for tags in shown] == [["mc", "qbounded"]] * 2
    logged, plain = (events.Scalars(tags[1])[-1] for tags in shown)
    assert (10 ** (logged.step / 10), 10**logged.value) == pytest.approx((plain.step, plain.value))


def test_error_curves_are_drawn_again_only_if_a_file_is_missing(tmp_path, monkeypatch):
    def save(figure, stem, formats=("png", "pdf")):
        drawn.append(stem.name)
        for suffix in formats:
            stem.with_suffix(f".{suffix}").touch()

    drawn = []
    monkeypatch.setattr(figures, "save", save)
    monkeypatch.setattr(EventWriter, "picture", lambda *arguments: None)
    oracle = FiniteOracle.pool(torch.arange(4, dtype=torch.float64))
    curves = error_curves(oracle, ["mc"], [100, 1000], 3)
    with contextlib.closing(EventWriter(tmp_path)) as writer:
        writer.curves(curves)
        writer.curves(curves)
        assert drawn == ["curves"]
        (tmp_path / "curves.pdf").unlink()
        writer.curves(curves)
        writer.curves(error_curves(oracle, ["mc"], [200, 1000], 3))
    assert drawn == ["curves"] * 3
