"""Fields of a line of text: splitting, numbers, truth values and angles. Errors are `ValueError`, without a place."""

import math
import re

MAX_LINE_CHARACTERS = 20_000

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|\[[^\[\]]*\]|[^\s,;#'"\[\]][^\s,;#\[\]'"]*|[^\S\t]+|.""")
_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_NUMBER = re.compile(rf"[-+]?(?:{_UNSIGNED}(?:[ed][-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
# LSMTool writes seconds such as 05.11591e-12.
_SECONDS = rf"{_UNSIGNED}(?:e[-+]?[0-9]+)?"
_SEXAGESIMAL = {
    ":": re.compile(rf"([0-9]+):({_UNSIGNED})(?::({_SECONDS}))?"),
    ".": re.compile(rf"([0-9]+)\.([0-9]+)\.({_SECONDS})"),
    "h": re.compile(rf"({_UNSIGNED})h(?:({_UNSIGNED})m(?:({_UNSIGNED})s?)?)?"),
    "d": re.compile(rf"({_UNSIGNED})[d°](?:({_UNSIGNED})m(?:({_UNSIGNED})s?)?)?"),
}
_TRUTH = {"true": True, "t": True, "yes": True, "1": True, "false": False, "f": False, "no": False, "0": False}


def split_fields(line: str, separators: str = ",;\t") -> list[str]:
    """Split at the first of ``separators`` that occurs, or else at blanks, but not in quotes or brackets.

    A ``#`` that begins a word starts a comment. Fields keep their quotes.
    """
    if len(line) > MAX_LINE_CHARACTERS:
        raise ValueError(f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    tokens = _TOKEN.findall(line)
    for place, token in enumerate(tokens):
        if token == "#" and (place == 0 or tokens[place - 1].isspace() or tokens[place - 1] in separators):
            tokens = tokens[:place]
            break
        if token in ("[", "]", '"'):
            raise ValueError(f"unmatched {token}")
    separator = next((mark for mark in separators if mark in tokens), None)
    fields = [""]
    for token in tokens:
        if token == separator or (separator is None and token.isspace()):
            fields.append("")
        else:
            fields[-1] += token
    return [field.strip() for field in fields if separator is not None or field]


def unquote(field: str) -> str:
    """The field without one pair of enclosing quotes."""
    quoted = len(field) > 1 and field[0] == field[-1] and field[0] in "'\""
    return field[1:-1].strip() if quoted else field


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.replace("\N{MINUS SIGN}", "-")) is not None


def number(text: str) -> float:
    """A decimal number, with Fortran's ``1d3`` but without Python's ``1_000``."""
    if not is_number(text):
        raise ValueError(f"{shown(text)} is not a number")
    return float(text.replace("\N{MINUS SIGN}", "-").lower().replace("d", "e"))


def truth(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise ValueError(f"{shown(text)} is neither true nor false")
    return _TRUTH[text.lower()]


def angle(text: str, *, hours: bool) -> float:
    """Radians, from sexagesimal notation or a number with ``deg`` or ``rad``. Colons mean ``hours``, or degrees."""
    compact = re.sub(r"(?<=[0-9])\s+(?=[0-9])", ":", text).lower().replace("\N{MINUS SIGN}", "-")
    compact = "".join(compact.split())
    for unit, scale in (("deg", math.pi / 180), ("rad", 1.0)):
        if compact.endswith(unit):
            return number(compact.removesuffix(unit)) * scale
    # The sign is taken from the text, because -00.30.00 has none in its degrees.
    sign, digits = (-1, compact[1:]) if compact.startswith("-") else (1, compact.removeprefix("+"))
    for mark, pattern in _SEXAGESIMAL.items():
        if match := pattern.fullmatch(digits):
            whole, minutes, seconds = (float(part or 0) for part in match.groups())
            if minutes > 60 or seconds > 60:
                raise ValueError(f"{shown(text)} has more than 60 minutes or seconds")
            degrees = (whole + minutes / 60 + seconds / 3600) * (15 if mark == "h" or (mark == ":" and hours) else 1)
            return sign * math.radians(degrees)
    raise ValueError(f"{shown(text)} is not an angle such as 01:37:41.3, +33.09.35.1, 24.4deg or 0.43rad")


def shown(text: str) -> str:
    """A user's text, fit for a one-line message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")
