"""Train on a grid of settings and seeds. Repeating the command resumes unfinished runs."""

import sys
from collections.abc import Sequence

from qrkhs.experiments import cli, flags


def _main(argv: Sequence[str] | None) -> int:
    parser = cli.Parser("sweep", __doc__)
    parser.add_settings()
    grid_help = "a setting to vary; repeatable"
    parser.add_argument("--grid", action="append", metavar="KEY=A,B", help=grid_help)
    parser.add_argument("--seeds", metavar="LIST", help="such as 0,1,2 or 0-4")
    flags.add_workers(parser)
    args = parser.read(argv)
    from qrkhs.experiments.sweeps import command

    return command.sweep(args, parser.flags(args))


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
