"""TensorBoard events."""

import contextlib
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs.estimators import ErrorCurves
from qrkhs.trainers.output import figures

_BY_QUERIES = ("value", "gap")
_ERRORS = {
    "error": "error_p95",
    "median_error": "error_median",
    "rms_error": "error_rms",
    "bias": "bias",
}
# TensorBoard has no logarithmic x-axis, so one chart's step is log₁₀(queries) in these parts.
_STEPS_A_DECADE = 10
# The Custom Scalars tab: each chart has the curves of all estimators whose tags match.
_CHARTS = {
    "Quantum against classical (set Smoothing to 0)": {
        f"log10 error against {_STEPS_A_DECADE} log10 queries": "log_error_vs_log_queries/",
        "95th percentile of the error against queries": "error_vs_queries/",
    }
}


class Board:
    """One event file, which replaces the folder's earlier ones.

    A resumed run writes its whole history again. That is the only way to drop the steps after
    its checkpoint from every chart, since some charts count queries rather than iterations.
    """

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._folder, self._last_queries = folder, -1
        for old in folder.glob("events.out.tfevents.*"):
            old.unlink()
        self.writer = SummaryWriter(str(folder), flush_secs=2, max_queue=1000)

    def row(self, row: dict[str, Any], when: float | None = None) -> None:
        """One iteration's metrics, and its value again with the query count as the step."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        def write(values: dict[str, float], step: int) -> None:
            entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
            self.writer._get_file_writer().add_summary(
                Summary(value=entries), step, when or time.time()
            )

        try:
            write(
                {tag: value for tag, value in row.items() if tag != "iteration"}, row["iteration"]
            )
            if row["train/queries"] > self._last_queries:
                self._last_queries = row["train/queries"]
                names = [name for name in _BY_QUERIES if f"train/{name}" in row]
                write({f"by_queries/{n}": row[f"train/{n}"] for n in names}, self._last_queries)
        except OSError as error:
            raise files.cannot_write(self._folder, error) from None

    def hyperparameters(self, config: dict[str, Any]) -> None:
        """The configuration, for the HParams tab and as text."""
        from torch.utils.tensorboard.summary import hparams

        flat = {}
        for key, value in config.items():
            nested = value if isinstance(value, dict) else {"": value}
            for name, item in nested.items():
                if item is not None and item != [] and key != "format":
                    simple = item if isinstance(item, int | float | str) else json.dumps(item)[:200]
                    flat[f"{key}.{name}".rstrip(".")] = simple
        # Without a list of the experiment's settings, TensorBoard shows those that differ first.
        _, *start_and_end = hparams(flat, {})
        for summary in start_and_end:
            self.writer._get_file_writer().add_summary(summary)
        table = "".join(f"| {key} | {value} |\n" for key, value in flat.items())
        self.writer.add_text("config", "| setting | value |\n|---|---|\n" + table)

    def curves(self, curves: ErrorCurves) -> None:
        """Error curves as scalars, on shared charts and as a figure.

        The table and the figure's files go into the folder too.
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
        """The line through the measured points, at every step.

        TensorBoard smooths over points by default, which with one point a decade would move the
        crossover tenfold.
        """
        points = [
            (r["queries"], r["error_p95"]) for r in rows if r["queries"] and r["error_p95"] > 0
        ]
        if points:
            decades, errors = np.log10(np.array(sorted(points), dtype=float)).T
            steps = _STEPS_A_DECADE * decades
            for step in range(round(steps[0]), round(steps[-1]) + 1):
                error = np.interp(step, steps, errors)
                self.writer.add_scalar(f"log_error_vs_log_queries/{name}", error, step)

    def layout(self, groups: dict[str, dict[str, str]]) -> None:
        """Fill the Custom Scalars tab: in each group, a chart's title and the start of its tags."""
        self.writer.add_custom_scalars(
            {
                group: {title: ["Multiline", [f"^{start}.*"]] for title, start in charts.items()}
                for group, charts in groups.items()
            }
        )

    def picture(self, tag: str, path: Path) -> None:
        """Show the PNG at `path` under `tag`."""
        from matplotlib.image import imread

        self.writer.add_image(tag, imread(path)[..., :3], dataformats="HWC")

    def close(self) -> None:
        """Flush the events."""
        with contextlib.suppress(OSError):  # a resumed run writes the events again
            self.writer.close()
