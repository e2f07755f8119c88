"""``torchkf benchmark``."""

from collections.abc import Sequence

from torchkf.cli.parser import CommandParser


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("benchmark")
    parser.add_argument("--states", type=int, default=4, metavar="N", help="with half as many observations (4)")
    parser.add_argument("--batch", type=int, default=256, metavar="N", help="sequences (256)")
    parser.add_argument("--steps", type=int, default=50, metavar="N", help="of each sequence (50)")
    parser.add_argument("--dtype", type=str, default="float64", choices=["float32", "float64"], help="(float64)")
    options = parser.parse(argv)
    del options["quiet"]

    from torchkf.filters.benchmark import benchmark

    for line in benchmark(**options):
        print(line, flush=True)
