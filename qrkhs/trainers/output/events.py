"""Writing metrics, settings and error curves as TensorBoard events."""

import contextlib
import json
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs.estimators import ErrorCurves
from qrkhs.trainers.output import estimator_runs, event_files, figures

_BY_QUERIES = ("value", "gap")  # metrics that are also plotted against the number of queries
_ERRORS = {  # the name of each chart, and the column of curves.csv that it shows
    "error": "error_p95",
    "median_error": "error_median",
    "rms_error": "error_rms",
    "bias": "bias",
}
_STEPS_PER_DECADE = 10  # TensorBoard has no log x-axis, so one chart's step is 10 log₁₀(queries)
# The Custom Scalars tab. Each chart shows all curves whose tags start with the given prefix.
_CHARTS = {
    "Quantum against classical (set Smoothing to 0)": {
        f"log10 error against {_STEPS_PER_DECADE} log10 queries": "log_error_vs_log_queries/",
        "95th percentile of the error against queries": "error_vs_queries/",
    }
}
_CURVES_PICTURE = "figures/error_vs_queries"
# The characters that Markdown or HTML could read as markup. An underscore inside a word is safe.
_MARKUP = re.compile(r"[\\`*\[\]|#<>&\r]|(?<![^\W_])_|_(?![^\W_])|^[-+~ \t]|(?<=\d)\.(?=\s)")


def as_markdown(text: str) -> str:
    """Return one line of Markdown that TensorBoard shows as exactly this text."""
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", text).replace("\n", "<br>")


class EventWriter:
    """The writer of a new event file, which continues those that qrkhs has written in a folder.

    Args:
        folder: the folder.
        history: the metrics of the iterations that a continued run has done. Our events up to the
            last of these stay, and are not written twice. Without a history, none of ours stay.
    """

    def __init__(self, folder: Path, history: Sequence[dict[str, Any]] | None = None) -> None:
        self._folder, self._last_queries = folder, -1
        rows = None if history is None else map(_summary_of_row, history)
        try:
            self._kept, dropped = event_files.rewind(folder, rows)
            self.writer = event_files.new_writer(folder)
            event_files.retract(self.writer, dropped)
        except OSError as error:
            raise files.cannot_write(folder, error) from None

    def row(self, row: dict[str, Any], when: float | None = None) -> None:
        """Write one iteration's metrics, and plot the policy's value against the queries too."""
        add_summary, when = self.writer._get_file_writer().add_summary, when or time.time()
        iteration, queries = row["iteration"], row["train/queries"]
        try:
            if self._is_new("train/queries", iteration):
                add_summary(_summary_of_row(row), iteration, when)
            if queries > self._last_queries and self._is_new("by_queries/value", queries):
                self._last_queries = queries
                names = [name for name in _BY_QUERIES if f"train/{name}" in row]
                values = {f"by_queries/{name}": row[f"train/{name}"] for name in names}
                add_summary(_summary_of_row(values), queries, when)
        except OSError as error:
            raise files.cannot_write(self._folder, error) from None

    def _is_new(self, tag: str, step: int) -> bool:
        """Return True unless the earlier event files already show `tag` up to this step."""
        return step > self._kept.get(tag, -1)

    def _scalar(self, tag: str, value: float, step: int) -> None:
        if self._is_new(tag, step):
            self.writer.add_scalar(tag, value, step)

    def hyperparameters(self, config: dict[str, Any], iteration: int = 0) -> None:
        """Write the configuration to the HParams tab, and as a text table at this iteration."""
        from torch.utils.tensorboard.summary import hparams

        flat = {}
        for key, value in config.items():
            nested = value if isinstance(value, dict) else {"": value}
            for name, item in nested.items():
                if item is not None and item != [] and key != "format":
                    simple = item if isinstance(item, int | float | str) else json.dumps(item)[:200]
                    flat[f"{key}.{name}".rstrip(".")] = simple
        # Omit the experiment summary, so that TensorBoard lists first the settings that differ.
        _, *start_and_end = hparams(flat, {})
        for summary in start_and_end:
            self.writer._get_file_writer().add_summary(summary)
        table = "".join(
            f"| {as_markdown(key)} | {as_markdown(value) if isinstance(value, str) else value} |\n"
            for key, value in flat.items()
        )
        self.writer.add_text("config", event_files.SETTINGS_HEADER + table, iteration)

    def text(self, tag: str, text: str) -> None:
        """Show `text` under `tag`, without reading any of it as Markdown or HTML."""
        self.writer.add_text(tag, as_markdown(text))

    def curves(self, curves: ErrorCurves) -> None:
        """Write error curves as scalars, as a TensorBoard run for each estimator, and as a figure.

        This also writes curves.csv, curves.png and curves.pdf into the folder, unless it has them.
        """
        for row in curves.rows:
            for group, column in _ERRORS.items():
                if column in row:  # the curves in an older checkpoint have no RMS and no bias
                    tag = f"{group}_vs_queries/{row['estimator']}"
                    self._scalar(tag, row[column], row["queries"])
        log_log = {name: _log_log(curves, name) for name in curves.errors}
        for name, curve in log_log.items():
            for step, error in curve:
                self._scalar(f"log_error_vs_log_queries/{name}", error, step)
        estimator_runs.write(self._folder, log_log)
        _save_curves(curves, self._folder)
        if self._is_new(_CURVES_PICTURE, 0):
            self.layout(_CHARTS)
            self.picture(_CURVES_PICTURE, self._folder / "curves.png")

    def layout(self, groups: dict[str, dict[str, str]]) -> None:
        """Fill the Custom Scalars tab. Each group maps chart titles to the prefix of their tags."""
        layout = {
            group: {
                title: ["Multiline", [f"^{re.escape(prefix)}.*"]]
                for title, prefix in charts.items()
            }
            for group, charts in groups.items()
        }
        self.writer.add_custom_scalars(layout)

    def picture(self, tag: str, path: Path) -> None:
        """Show the PNG at `path` under `tag`."""
        from PIL import Image
        from tensorboard.compat.proto.summary_pb2 import Summary

        with Image.open(path) as file:  # reads the size alone; `add_image` would encode it again
            sizes = {"width": file.width, "height": file.height, "colorspace": len(file.getbands())}
        image = Summary.Image(**sizes, encoded_image_string=path.read_bytes())
        self.writer._get_file_writer().add_summary(
            Summary(value=[Summary.Value(tag=tag, image=image)])
        )

    def close(self) -> None:
        """Flush the events."""
        with contextlib.suppress(OSError):  # a resumed run writes the missing events
            self.writer.close()


def _log_log(curves: ErrorCurves, name: str) -> estimator_runs.Curve:
    """Return one estimator's error curve on log-log axes, interpolated at every step.

    TensorBoard smooths over neighbouring points by default. With only one point per decade, that
    would shift the crossing of two curves by a factor of ten.
    """
    rows = (row for row in curves.rows if row["estimator"] == name and row["queries"])
    points = sorted((row["queries"], row["error_p95"]) for row in rows if row["error_p95"] > 0)
    if not points:
        return []
    decades, errors = np.log10(np.array(points, dtype=float)).T
    measured = _STEPS_PER_DECADE * decades
    steps = range(round(measured[0]), round(measured[-1]) + 1)
    return [(step, float(np.interp(step, measured, errors))) for step in steps]


def _save_curves(curves: ErrorCurves, folder: Path) -> None:
    """Write the curves' figures and table, unless an earlier `fit` has. Drawing takes a second."""
    table, text = folder / "curves.csv", files.csv_text(curves.rows, files.columns_of(curves.rows))
    complete = all((folder / f"curves.{suffix}").is_file() for suffix in ("csv", "png", "pdf"))
    if not (complete and table.read_bytes() == text.encode()):
        figures.save(figures.curves_figure(curves), folder / "curves")
        files.write_text(table, text)  # last, so that it shows that the figures are up to date


def _summary_of_row(row: dict[str, Any]) -> Any:
    """Return the `Summary` message that holds a row's metrics."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    tags = (tag for tag in row if tag != "iteration")
    return Summary(value=[Summary.Value(tag=tag, simple_value=row[tag]) for tag in tags])
