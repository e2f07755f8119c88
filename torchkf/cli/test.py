"""``torchkf test``."""

from collections.abc import Sequence

from torchkf.cli.training import parse_training, training_parser


def main(argv: Sequence[str]) -> None:
    parser = training_parser("test")
    parser.add_argument("--checkpoint", metavar="FILE", help="by default the run's best.ckpt")
    parser.add_argument("--summary", metavar="FILE", help="write the scores here too, as JSON")
    options = parse_training(parser, argv)

    from torchkf.learn import evaluate

    report = evaluate(**options)
    print(f"{'':<16}{'untrained':>12}{'trained':>12}")
    for name, value in report["trained"].items():
        print(f"{name:<16}{report['untrained'].get(name, float('nan')):>12.4f}{value:>12.4f}")
