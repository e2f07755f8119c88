"""The options that ``torchkf fit`` and ``torchkf test`` share."""

from collections.abc import Sequence
from typing import Any

from torchkf._support.config import read_value
from torchkf.cli.parser import CommandParser

_SECTIONS = ("model.", "data.", "trainer.")


def training_parser(command: str) -> CommandParser:
    parser = CommandParser(command)
    parser.epilog = (
        "--config takes a file or the name of a preset: lorenz, lorenz_true, lorenz_rotated, lorenz_decimated, nclt, "
        "ionosphere, visibilities, visibilities_unsupervised or measurement_set. "
        "Any key of the file's sections model, data and trainer can be set by its path, "
        "as in --trainer.max_epochs 5 or --data.batch_size 16."
    )
    parser.add_argument("-o", "--output", metavar="DIR", help="the run's folder (default: results/<config's name>)")
    parser.add_argument("--seed", type=int, metavar="N", help="seeds the first weights (0)")
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")
    return parser


def parse_training(parser: CommandParser, argv: Sequence[str]) -> dict[str, Any]:
    """The arguments of the command's function, which reads the configuration file itself."""
    plain, overrides, words = [], {}, iter(argv)
    for word in words:
        if not word.startswith(tuple(f"--{section}" for section in _SECTIONS)):
            plain.append(word)
            continue
        key, equals, text = word[2:].partition("=")
        value = text if equals else next(words, None)
        if value is None:
            parser.error(f"--{key} needs a value")
        overrides[key] = read_value(value, f"--{key}")
    options = parser.parse_flags(plain)
    if "config" not in options:
        parser.error(f"--config is required; see '{parser.prog} --help'")
    if "seed" in options:
        overrides["seed"] = options.pop("seed")
    return options | {"overrides": overrides}
