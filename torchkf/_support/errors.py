"""The errors that torchkf raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument or a file is not what was expected. The message is one line that names the cause."""


class NumericalError(ArithmeticError, ValueError):
    """A computation broke down, for example on a covariance that is no longer positive."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message names the extra that brings it."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a mistyped word: "; did you mean 'x'?", or nothing if no choice is close."""
    choices = list(choices)
    close = difflib.get_close_matches(word[:100], choices, n=1) or [each for each in choices if word.startswith(each)]
    return f"; did you mean '{close[0]}'?" if close else ""
