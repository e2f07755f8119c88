"""``torchkf fit``."""

from collections.abc import Sequence

from torchkf.cli.training import parse_training, training_parser


def main(argv: Sequence[str]) -> None:
    parser = training_parser("fit")
    parser.add_argument("--initial", metavar="FILE", help="start a new run from the weights in this checkpoint")
    parser.add_argument("--resume", action="store_true", help="go on from the last.ckpt in the run's folder")
    options = parse_training(parser, argv)

    from torchkf.learn import fit

    fit(**options)
