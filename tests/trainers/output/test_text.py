"""Users' names stay text in figures and in TensorBoard."""

import html
import re

from matplotlib import rc_context
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from qrkhs.trainers.output import figures
from qrkhs.trainers.output.events import EventWriter

NAMES = [
    "_mine",
    "cost_$1_vs_$2",
    r"$\nope$",
    r"a\$b",
    "<b>x</b> &amp;",
    "*a* | `b`",
    "- 1. [a](b)",
]


def test_figures_show_names_as_they_are(tmp_path):
    figure, (ax,) = figures.new_figure()
    for name in NAMES:
        ax.plot([0, 1], [1, 100], label=name)
    ax.plot([0, 1], [1, 1])
    ax.set(title=NAMES[2], xlabel=NAMES[1], yscale="log")
    ax.set_xticks([0, 1], NAMES[1:3])
    figures.legend(ax)
    with rc_context({"svg.fonttype": "none"}):
        figures.save(figure, tmp_path / "f", ("svg",))
    drawn = html.unescape(
        "\n".join(re.findall(r">([^<]+)</text>", (tmp_path / "f.svg").read_text()))
    )
    assert drawn.split("\n")[-len(NAMES) :] == NAMES
    assert [drawn.count(name) for name in NAMES[1:3]] == [3, 3]
    assert "mathdefault" not in drawn and "_child" not in drawn


def test_tensorboard_shows_names_as_they_are(tmp_path):
    board = EventWriter(tmp_path)
    board.hyperparameters({name: name for name in NAMES})
    for number, name in enumerate(NAMES):
        board.text(f"text{number}", name)
    board.layout({"group": {"chart": "a.(b/"}})
    board.close()
    events = EventAccumulator(str(tmp_path)).Reload()

    def stored(tag):
        return events.Tensors(tag)[0].tensor_proto.string_val[0]

    def shown(tag, element):
        page = markdown_to_safe_html(stored(f"{tag}/text_summary"))
        return list(map(html.unescape, re.findall(f"<{element}>([^<]*)</{element}>", page)))

    assert shown("config", "td") == [name for name in NAMES for _ in range(2)]
    assert [shown(f"text{number}", "p")[0] for number in range(len(NAMES))] == NAMES
    layout = layout_pb2.Layout.FromString(stored(metadata.CONFIG_SUMMARY_TAG))
    (pattern,) = layout.category[0].chart[0].multiline.tag
    assert re.match(pattern, "a.(b/mc") and not re.match(pattern, "ax(b/mc")
