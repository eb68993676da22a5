"""Writing metrics, settings and error curves as TensorBoard events."""

import contextlib
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs.estimators import ErrorCurves
from qrkhs.trainers.output import figures

EVENT_FILES = "events.out.tfevents.*"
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


class EventWriter:
    """The writer of a folder's TensorBoard events. Creating it deletes earlier event files.

    A resumed run writes its whole history again. That is the only way to remove the steps after
    its checkpoint from every chart, because some charts count queries rather than iterations.
    """

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._folder, self._last_queries = folder, -1
        for old in folder.glob(EVENT_FILES):
            old.unlink()
        self.writer = SummaryWriter(str(folder), flush_secs=2, max_queue=1000)

    def row(self, row: dict[str, Any], when: float | None = None) -> None:
        """Write one iteration's metrics, and plot the policy's value against the queries too."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        def write(values: dict[str, float], step: int) -> None:
            entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
            file_writer = self.writer._get_file_writer()
            file_writer.add_summary(Summary(value=entries), step, when or time.time())

        try:
            metrics = {tag: value for tag, value in row.items() if tag != "iteration"}
            write(metrics, row["iteration"])
            if row["train/queries"] > self._last_queries:
                self._last_queries = row["train/queries"]
                names = [name for name in _BY_QUERIES if f"train/{name}" in row]
                write({f"by_queries/{n}": row[f"train/{n}"] for n in names}, self._last_queries)
        except OSError as error:
            raise files.cannot_write(self._folder, error) from None

    def hyperparameters(self, config: dict[str, Any]) -> None:
        """Write the configuration to the HParams tab, and as a text table."""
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
        table = "".join(f"| {key} | {value} |\n" for key, value in flat.items())
        self.writer.add_text("config", "| setting | value |\n|---|---|\n" + table)

    def curves(self, curves: ErrorCurves) -> None:
        """Write error curves as scalars, as charts shared by all estimators, and as a figure.

        This also writes curves.csv, curves.png and curves.pdf into the folder.
        """
        for row in curves.rows:
            for group, column in _ERRORS.items():
                if column in row:  # the curves in an older checkpoint have no RMS and no bias
                    tag = f"{group}_vs_queries/{row['estimator']}"
                    self.writer.add_scalar(tag, row[column], row["queries"])
        for name in curves.errors:
            self._log_log(name, [row for row in curves.rows if row["estimator"] == name])
        self.layout(_CHARTS)
        files.write_csv(self._folder / "curves.csv", curves.rows)
        figures.save(figures.curves_figure(curves), self._folder / "curves")
        self.picture("figures/error_vs_queries", self._folder / "curves.png")

    def _log_log(self, name: str, rows: list[dict[str, Any]]) -> None:
        """Write an error curve on log-log axes, interpolated at every step.

        TensorBoard smooths over neighbouring points by default. With only one point per decade,
        that would shift the crossing of two curves by a factor of ten.
        """
        measured = [(row["queries"], row["error_p95"]) for row in rows]
        points = [(queries, error) for queries, error in measured if queries and error > 0]
        if points:
            decades, errors = np.log10(np.array(sorted(points), dtype=float)).T
            steps = _STEPS_PER_DECADE * decades
            for step in range(round(steps[0]), round(steps[-1]) + 1):
                error = np.interp(step, steps, errors)
                self.writer.add_scalar(f"log_error_vs_log_queries/{name}", error, step)

    def layout(self, groups: dict[str, dict[str, str]]) -> None:
        """Fill the Custom Scalars tab. Each group maps chart titles to the prefix of their tags."""
        layout = {
            group: {title: ["Multiline", [f"^{prefix}.*"]] for title, prefix in charts.items()}
            for group, charts in groups.items()
        }
        self.writer.add_custom_scalars(layout)

    def picture(self, tag: str, path: Path) -> None:
        """Show the PNG at `path` under `tag`."""
        from matplotlib.image import imread

        self.writer.add_image(tag, imread(path)[..., :3], dataformats="HWC")

    def close(self) -> None:
        """Flush the events."""
        with contextlib.suppress(OSError):  # a resumed run writes the events again
            self.writer.close()
