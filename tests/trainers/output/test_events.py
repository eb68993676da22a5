"""The charts that a run writes for TensorBoard."""

import re

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from qrkhs.trainers import Reinforce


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
