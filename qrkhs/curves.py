"""Measure each estimator's error against its queries, and where it overtakes Monte Carlo."""

import sys
from collections.abc import Sequence

from qrkhs.experiments import cli


def _main(argv: Sequence[str] | None) -> None:
    parser = cli.Parser("curves", __doc__)
    parser.add_settings(
        "estimator", "queries", "epsilon", "iterations", "total_steps", "lr", "callbacks"
    )
    parser.add_argument("--estimators", metavar="A,B", help="by default mc,qbounded,qwindowed")
    parser.add_argument("--budgets", metavar="N,N", help="by default 1e3,1e4,1e5,1e6,1e7,1e8")
    trials_help = "the number of estimates at each budget (200)"
    parser.add_argument("--trials", type=int, default=200, metavar="N", help=trials_help)
    of_help = "the quantity to estimate: gradient (default) or return"
    parser.add_argument("--of", default="gradient", metavar="X", help=of_help)
    parser.add_checkpoint()
    args = parser.read(argv)
    config = parser.config(args)
    from qrkhs.experiments import curves

    curves.measure(config, args)


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
