"""The options that every command shares, and the merging of flags with a configuration file."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter

from torchkf._support.config import read_config
from torchkf._support.errors import InputError
from torchkf.cli.main import COMMANDS

_KINDS = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "text"}


class _Help(DefaultHelpFormatter):
    """Leaves out Python types, and defaults that only mean "not given"."""

    def _get_help_string(self, action: argparse.Action) -> str:
        given = action.default not in (None, [], argparse.SUPPRESS) and action.default is not False
        return (action.help or "") + (" (%(default)s)" if given and action.nargs != 0 else "")


class CommandParser(ArgumentParser):
    """A parser with ``--config``, ``--device`` and ``--quiet``, whose errors are `InputError`.

    Declare positional arguments as optional (``nargs="?"`` or ``"*"``), since the file may give them,
    and name what must be present in ``parse(required=...)``.
    """

    def __init__(self, command: str) -> None:
        super().__init__(
            prog=f"torchkf {command}", description=COMMANDS[command], allow_abbrev=False, formatter_class=_Help
        )
        self.add_argument("--config", metavar="FILE", help="YAML file with the same keys as these flags; flags win")
        self.add_argument("--device", type=str, default="cpu", help="torch device, such as cpu or cuda")
        self.add_argument("--quiet", action="store_true", help="show no progress")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(_plain(" ".join(message.split()))) from ex

    def parse(self, argv: Sequence[str], *, required: Sequence[str] = ()) -> dict[str, Any]:
        """Return the options by name, with underscores, ready to be passed to the command's function."""
        finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        finder.add_argument("--config", nargs="?")
        path = finder.parse_known_args(argv)[0].config
        for action in self._get_positional_actions():
            action.required = False  # before Python 3.12 argparse insists on a positional that takes any number
        from_file = {} if path is None else self._read(path)
        self.set_defaults(from_file)
        options = self.parse_args(list(argv)).as_dict()
        del options["config"]
        options |= {key: value for key, value in from_file.items() if options.get(key) in (None, [])}
        for key in required:
            if options.get(key) in (None, []):
                flags = next(action.option_strings for action in self._actions if action.dest == key)
                self.error(f"{flags[-1] if flags else key.upper()} is required; see '{self.prog} --help'")
        return options

    def _read(self, path: str) -> dict[str, Any]:
        actions = {action.dest: action for action in self._actions if action.dest not in ("help", "config")}
        values: dict[str, Any] = {}
        for written, value in read_config(path).items():
            key = written.strip().lower().replace("-", "_")
            if key not in actions:
                guess = "".join(f"; did you mean '{name}'?" for name in difflib.get_close_matches(key, actions, n=1))
                self.error(f"{path}: unknown key '{written}'{guess}")
            if key in values:
                self.error(f"{path}: '{written}' is given twice")
            if value is None:
                continue
            if actions[key].nargs == 0 and not isinstance(value, bool):
                self.error(f"{path}: '{written}' must be true or false, not {value!r}")
            values[key] = _shaped(value, many=actions[key].nargs in ("*", "+"))
        try:
            checked = self.parse_object(values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        return {key: checked[key] for key in values}


def _plain(message: str) -> str:
    """Shorten jsonargparse's account of a value of the wrong type."""
    found = re.match(r'Parser key "(.+?)": (.*?)[.,]? (?:Got|Given) value: (.*)', message)
    kinds = [_KINDS[name] for name in _KINDS if found and f"Expected a <class '{name}'>" in found[2]]
    return f"{found[1]}: '{found[3]}' is not {' or '.join(kinds)}" if found and kinds else message


def _shaped(value: Any, *, many: bool) -> Any:
    """Let a file give one value where a flag takes several, and a list where it takes 'a,b'."""
    if many:
        return value if isinstance(value, list) else [value]
    return ",".join(map(str, value)) if isinstance(value, list) else value
