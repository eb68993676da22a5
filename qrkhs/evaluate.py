"""Report a saved policy's return, and draw it if its states have one or two dimensions."""

import sys
from collections.abc import Sequence

from qrkhs.experiments import cli


def _main(argv: Sequence[str] | None) -> None:
    parser = cli.Parser("evaluate", __doc__)
    parser.add_argument("run", metavar="DIR", help="a run folder or a checkpoint file")
    episodes_help = "the episodes that estimate the value, unless the MDP is finite (100)"
    parser.add_argument("--episodes", type=int, default=100, metavar="N", help=episodes_help)
    parser.add_argument("--seed", type=int, metavar="N", help="by default the run's own seed")
    parser.add_argument("--device", default="cpu", metavar="X", help="cpu (default) or cuda[:N]")
    parser.add_argument("--gif", metavar="FILE", help="save an animation of one episode")
    parser.add_trust()
    args = parser.read(argv)
    from qrkhs.experiments import evaluation

    evaluation.report(args)


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
