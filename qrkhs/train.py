"""Train a kernel policy with a classical or an emulated quantum gradient estimator."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from qrkhs.experiments import cli


def _main(argv: Sequence[str] | None) -> None:
    parser = cli.Parser("train", __doc__)
    parser.add_settings()
    resume_help = "continue this run; --iterations or --total-steps is the new total"
    parser.add_argument("--resume", metavar="DIR", help=resume_help)
    parser.add_argument("--print-config", action="store_true", help="print every setting and stop")
    args = parser.read(argv)
    config = parser.config(args)
    # Most tensors here are small: more threads gain little, and are slow on a busy machine.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with cli.importing():
        from qrkhs.experiments import training

    if args.resume is not None:
        if args.config is not None or args.print_config:
            parser.error("--resume takes its settings from the run, whose config.yaml shows them")
        training.resume(Path(args.resume).expanduser(), parser.flags(args))
    elif args.print_config:
        training.print_config(config)
    else:
        training.start(config, parser.earlier(args))


if __name__ == "__main__":
    sys.exit(cli.run(_main, None))
