"""Fields of a line of text: splitting, numbers, truth values and angles. Errors are `ValueError`, without a place."""

import math
import re
from collections.abc import Container, Sequence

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
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(("false", "f", "no", "n", "0"), False)
_SHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|NV\b|#+(?=\s*([,;\t]|$)))")


def tokens(line: str) -> list[str]:
    """Words, quoted and bracketed parts, runs of blanks and single marks, which together are the line."""
    if len(line) > MAX_LINE_CHARACTERS:
        raise ValueError(f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    return _TOKEN.findall(line)


def is_comment(line: str) -> bool:
    """Whether a line starts with ``#``, other than as a spreadsheet's error in its first cell."""
    text = line.lstrip()
    return text.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])\s*[,;\t]", text)


def separator_of(line: str, candidates: str = ",;\t") -> str:
    """The first of ``candidates`` that occurs outside quotes, brackets and a comment; a blank if none does."""
    found = tokens(line)
    found = found[: next((place for place in range(len(found)) if _begins_comment(found, place)), None)]
    return next((mark for mark in candidates if mark in found), " ")


def split_fields(line: str, separators: Sequence[str], *, names: Container[int] = ()) -> list[str]:
    """Split a line, but not in quotes or brackets. Fields keep their quotes.

    Args:
        separators: what ends each field; the last holds for all further ones. A blank stands for any white space.
        names: the fields in which a ``#`` is text. Elsewhere one that begins a word starts a comment.
    """
    found, fields = tokens(line), [""]
    for place, token in enumerate(found):
        separator = separators[min(len(fields), len(separators)) - 1]
        if _begins_comment(found, place):
            rest = "".join(found[place:])
            if not fields[-1].strip() and (error := _SHEET_ERROR.match(rest)):
                raise ValueError(f"field {len(fields)} holds a spreadsheet's error, {error[0]}")
            if len(fields) - 1 not in names or separator == " " or separator not in found[place:]:
                break
        if token in ("[", "]", '"'):
            raise ValueError(f"unmatched {token}")
        if separator == " " and token.isspace():
            fields += [""] if fields[-1].strip() else []
        elif token == separator:
            fields.append("")
        else:
            fields[-1] += token
    return [field.strip() for field in (fields if separators[-1] != " " or fields[-1] else fields[:-1])]


def _begins_comment(found: Sequence[str], place: int) -> bool:
    return found[place] == "#" and (place == 0 or found[place - 1].isspace() or found[place - 1] in ",;")


def is_sheet_hint(line: str) -> bool:
    """Whether this is the line with which Excel names its separator."""
    return re.fullmatch(r"""["']?sep=.?["']?[,;\s]*""", line.strip(), re.IGNORECASE) is not None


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
