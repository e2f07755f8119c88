"""``torchkf demo``."""

from collections.abc import Sequence
from pathlib import Path

from torchkf.cli.parser import CommandParser


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("demo")
    parser.add_argument("-o", "--output", type=str, default="demo", metavar="DIR", help="folder for the results (demo)")
    parser.add_argument("--overwrite", action="store_true", help="replace files that an earlier demo did not write")
    options = parser.parse(argv)

    from torchkf.radio import demo

    print(demo(**options))
    print(f"solutions: {Path(options['output'], 'solutions.h5')}, figure: {Path(options['output'], 'demo.png')}")
