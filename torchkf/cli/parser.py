"""The options that every command shares, and the merging of flags with a configuration file."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from torchkf._support.config import ConfigEntry, read_config
from torchkf._support.errors import InputError, did_you_mean
from torchkf.cli import COMMANDS


def _text(word: str) -> str:
    if not word.strip():  # as from a shell variable that is not set; as a path it would mean the working folder
        raise argparse.ArgumentTypeError("the value is empty")
    return word


def _whole_number(word: str) -> int:
    try:
        return int(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{word}' is not a whole number") from None


def _number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"'{word}' is not a {'finite ' * math.isinf(value)}number")
    return value


# Flags and files are read by the same functions, so that they cannot differ.
_READERS: dict[Any, Callable[[str], Any]] = {None: _text, str: _text, int: _whole_number, float: _number}


class CommandParser(argparse.ArgumentParser):
    """A parser with ``--config``, ``--device`` and ``--quiet``, whose errors are `InputError`.

    Declare positional arguments as optional (``nargs="?"`` or ``"*"``), since the file may give them,
    and name what must be present in ``parse(required=...)``.
    """

    def __init__(self, command: str) -> None:
        super().__init__(prog=f"torchkf {command}", description=COMMANDS[command], allow_abbrev=False)
        for kind, reader in _READERS.items():
            self.register("type", kind, reader)
        add = self.add_argument
        add("--config", action="append", metavar="FILE", help="YAML file with the same keys as these flags; flags win")
        add("--device", default="cpu", help="torch device, such as cpu or cuda (cpu)")
        add("--quiet", action="store_true", help="show no progress")

    def error(self, message: str) -> NoReturn:
        raise InputError(message.removeprefix("argument "))

    def parse(self, argv: Sequence[str], *, required: Sequence[str] = ()) -> dict[str, Any]:
        """Return the options by name, with underscores, ready to be passed to the command's function."""
        actions = {action.dest: action for action in self._actions if action.dest not in ("help", "config")}
        options, given = {key: action.default for key, action in actions.items()}, self.parse_flags(argv)
        if "config" in given:
            entries = read_config(given.pop("config"), actions)
            options |= {key: _from_file(entry, actions[key]) for key, entry in entries.items()}
        options |= given
        for key in required:
            if options[key] in (None, []):
                flags = actions[key].option_strings
                self.error(f"{flags[-1] if flags else key.upper()} is required; see '{self.prog} --help'")
        return options

    def parse_flags(self, argv: Sequence[str]) -> dict[str, Any]:
        """Only what the command line itself gives."""
        # argparse leaves a name alone if it is there already, so none gets its default.
        unset = argparse.Namespace(**{action.dest: None for action in self._actions})
        found, extra = self.parse_known_intermixed_args(argv, unset)
        if flag := next((word.partition("=")[0] for word in extra if word.startswith("-")), None):
            known = (each for action in self._actions for each in action.option_strings)
            hint = did_you_mean(flag.lower(), known) or f"; see '{self.prog} --help'"
            self.error(f"unknown option '{flag}'{hint}")
        if extra:
            self.error(f"unexpected argument '{extra[0]}'; see '{self.prog} --help'")
        given = {key: value for key, value in vars(found).items() if value not in (None, [])}
        if "config" in given:
            if len(given["config"]) > 1:
                self.error("--config is given twice; it takes one file")
            (given["config"],) = given["config"]
        return given


def _from_file(entry: ConfigEntry, action: argparse.Action) -> Any:
    """A file may give one value where a flag takes several, and a list where it takes 'a,b'."""
    where = f"{entry.place}: {action.dest}"
    if action.nargs == 0:
        if not isinstance(entry.value, bool):
            raise InputError(f"{where} must be true or false, not {entry.value!r}")
        return entry.value
    if entry.words is None:
        raise InputError(f"{where} takes a value, not a section")
    read: Any = _READERS.get(action.type, action.type)
    try:
        return [read(word) for word in entry.words] if action.nargs in ("*", "+") else read(",".join(entry.words))
    except (argparse.ArgumentTypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from error
