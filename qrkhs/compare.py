"""Find how many queries each estimator needs to solve a task, at its best settings."""

import os
import sys
from collections.abc import Sequence

from qrkhs.experiments import cli, flags

_FLAGS = {
    "--estimators": ("A,B", "by default mc,qbounded,qadaptive"),
    "--reach": (
        "SHARE",
        "the goal: this much of the way from the first value to the optimum (0.9)",
    ),
    "--goal": ("VALUE", "instead, the goal's value; a task without a table needs it"),
    "--seeds": ("N", "how many seeds are reported (40)"),
    "--tuning-seeds": ("N", "how many other seeds the tuning uses (40)"),
    "--cap": ("N", "the most queries of one run (1e12)"),
    "--episodes": ("N", "without a table, the episodes that measure each value (10)"),
    "--resume": ("DIR", "continue this comparison; so does the same command again"),
}
_FIXED = " Giving --queries, --epsilon or --lr fixes it; --iterations is the most of one run (300)."


def _main(argv: Sequence[str] | None) -> None:
    parser = cli.Parser("compare", __doc__ + _FIXED)
    parser.add_settings()
    for flag, (metavar, text) in _FLAGS.items():
        parser.add_argument(flag, metavar=metavar, help=text)
    parser.add_argument(
        "--grid", action="append", metavar="KEY=A,B", help="a further setting to tune; repeatable"
    )
    parser.add_argument(
        "--fix", action="append", metavar="KEY=X", help="such as mc.queries=1e6 or mc.lr=0.3"
    )
    parser.add_argument(
        "--device-map",
        nargs="?",
        const="",
        metavar="P,P",
        help="repeat it at these levels of noise, or a fitting range, to see where the gain goes",
    )
    parser.add_argument("--print-config", action="store_true", help="print the settings and stop")
    flags.add_workers(parser)
    args = parser.read(argv)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from qrkhs.experiments.comparison import command

    command.run(args, parser.flags(args))


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
