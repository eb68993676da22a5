"""Find how many queries each estimator and each classical rival needs to solve a task."""

import os
import sys
from collections.abc import Sequence

from qrkhs.experiments import cli, flags

_FLAGS = {
    "--estimators": ("A,B", "the estimators to compare (mc,qbounded,qadaptive)"),
    "--rivals": ("A,B", "classical learners to run too, or none (model-based,random-search)"),
    "--reach": ("X", "the goal, as a fraction of the way from the start to the optimum (0.9)"),
    "--goal": ("VALUE", "or instead, the goal as a value; required unless the MDP is finite"),
    "--seeds": ("N", "the number of reported seeds (10 to 320, by their cost)"),
    "--tuning-seeds": ("N", "the number of separate seeds for the tuning; lifts its limit on work"),
    "--cap": ("N", "the limit on one run's queries (1e12)"),
    "--episodes": ("N", "the episodes that estimate each value, unless the MDP is finite (10)"),
    "--resume": ("DIR", "continue this comparison; repeating the same command does so too"),
}
_REPEATABLE_FLAGS = {
    "--grid": ("KEY=A,B", "a further setting to tune"),
    "--fix": ("KEY=X", "fix one estimator's setting, such as mc.queries=1e6 or mc.lr=0.3"),
}
_ONE_SETTING_FLAGS = {
    "--versus": "give each value of this setting rows of its own, such as algo=reinforce,cqrnac",
    "--vary": "repeat the comparison at each value of this setting, such as length=8,12,16",
}
_TUNING = " --queries, --epsilon and --lr are not tuned if given. --iterations limits a run (300)."
_ALGORITHM = " --algo is reinforce here by default, unless a setting needs a critic."


def _main(argv: Sequence[str] | None) -> None:
    parser = cli.Parser("compare", __doc__ + _ALGORITHM + _TUNING)
    parser.add_settings()
    for flag, (metavar, text) in _FLAGS.items():
        parser.add_argument(flag, metavar=metavar, help=text)
    for flag, (metavar, text) in _REPEATABLE_FLAGS.items():
        parser.add_argument(flag, action="append", metavar=metavar, help=f"{text}; repeatable")
    for flag, text in _ONE_SETTING_FLAGS.items():
        parser.add_argument(flag, action="append", metavar="KEY=A,B", help=text)
    limit_help = "stop after this long with a rough result; the same command goes on from there"
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=limit_help)
    map_help = "also measure the quantum gain at these noise levels, or at automatic ones"
    parser.add_argument("--device-map", nargs="?", const="", metavar="P,P", help=map_help)
    machine_help = "the assumptions on error correction, such as --machine-options.error_rate 1e-4"
    parser.add_argument("--machine-options", metavar="YAML", help=machine_help)
    parser.add_argument("--print-config", action="store_true", help="print the settings and stop")
    flags.add_workers(parser)
    args = parser.read(argv)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with cli.importing():
        if not args.print_config:  # the figure will need it, and importing it here is quicker
            import matplotlib.figure  # noqa: F401

        from qrkhs.experiments.comparison import command

    command.run(args, parser.flags(args))


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
