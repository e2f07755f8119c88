"""Numbered lines of a text table, whose faults become one-line errors."""

import datetime
import math
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.text import read_text

MAX_CATALOGUE_BYTES = 64 << 20

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_MJD_ZERO = datetime.date(1858, 11, 17)


class Line(NamedTuple):
    """A line's text and where it stands."""

    origin: str
    row: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.origin}, line {self.row}: {cause}")

    def words(self, least: int, what: str) -> list[str]:
        """The line split at blanks, if it has ``least`` fields or more; ``what`` names it in the error."""
        words = self.text.split()
        if len(words) < least:
            raise self.error(f"{what} needs {least} fields and has {len(words)}; is the file cut short?")
        return words

    def number(self, word: str, what: str) -> float:
        """A finite number, with an E or a Fortran D exponent."""
        word = word.strip()
        if is_number(word) and math.isfinite(value := float(word.lower().replace("d", "e"))):
            return value
        raise self.error(f"expected a number for {what}, found {word[:30]!r}")

    def numbers(self, words: Iterable[str], what: str) -> list[float]:
        return [self.number(word, what) for word in words]

    def integer(self, word: str, what: str) -> int:
        value = self.number(word, what)
        if value != round(value) or abs(value) > 1e9:
            raise self.error(f"expected a whole number for {what}, found {word.strip()[:30]!r}")
        return round(value)

    def day(self, year: str, month: str, day: str) -> int:
        """The modified Julian date of a calendar date."""
        parts = [self.integer(word, "the date") for word in (year, month, day)]
        try:
            return modified_julian_day(*parts)
        except ValueError as error:
            raise self.error(f"{'-'.join(map(str, parts))} is not a date") from error

    def angle(self, words: list[str], what: str, limit: float) -> float:
        """Degrees or hours from three sexagesimal fields. The sign of '-00' counts."""
        whole, minutes, seconds = self.numbers(words, what)
        value = abs(whole) + minutes / 60 + seconds / 3600
        if not (0 <= minutes <= 60 and 0 <= seconds <= 60 and value <= limit):
            raise self.error(f"{' '.join(words)} is not a {what}")
        return math.copysign(value, whole)

    def sky_position(self, words: list[str]) -> tuple[float, float]:
        """Right ascension and declination in radians from 'h m s d m s'."""
        hours, degrees = self.angle(words[:3], "right ascension", 24), self.angle(words[3:6], "declination", 90)
        return math.radians(15 * hours), math.radians(degrees)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def modified_julian_day(year: int, month: int, day: int) -> int:
    """Two-digit years are 1970 to 2069."""
    if 0 <= year < 100:
        year += 1900 if year >= 70 else 2000
    return (datetime.date(year, month, day) - _MJD_ZERO).days


def calendar_date(day: int) -> datetime.date:
    return _MJD_ZERO + datetime.timedelta(days=day)


def calendar_time(mjd: float) -> datetime.datetime:
    """To the nearest second."""
    return datetime.datetime.combine(_MJD_ZERO, datetime.time()) + datetime.timedelta(seconds=round(mjd * 86400))


def split_lines(text: str, origin: str, comments: str = "#") -> list[Line]:
    """The lines that hold something, without those that begin with one of ``comments`` and without ' # remarks'."""
    lines = []
    for row, content in enumerate(text.split("\n"), 1):
        content = re.split(r"\s#(?:\s|$)", content, maxsplit=1)[0] if "#" in content else content
        if content.strip() and content.lstrip()[0] not in comments:
            lines.append(Line(origin, row, content.rstrip()))
    return lines


def read_lines(path: str | os.PathLike[str], comments: str = "#") -> list[Line]:
    """`split_lines` of a plain or gzipped catalogue."""
    return split_lines(read_text(path, max_bytes=MAX_CATALOGUE_BYTES), str(path), comments)


def number_table(lines: list[Line], least: int, columns: Sequence[int], what: str) -> np.ndarray:
    """Some ``columns`` of lines that each have ``least`` fields or more, at the speed of NumPy while all is well."""
    with suppress(ValueError):
        table = np.loadtxt([line.text for line in lines], usecols=[*columns, least - 1], comments=None, ndmin=2)
        if np.isfinite(table).all():
            return table[:, :-1]
    rows = ((line, line.words(least, what)) for line in lines)
    return np.array([line.numbers((words[column] for column in columns), what) for line, words in rows])


def after_header(lines: list[Line], record: str, origin: object, what: str) -> list[Line]:
    """Skip free text up to the first line that starts with the pattern ``record``. The rest must all be records."""
    pattern = re.compile(record, re.IGNORECASE)
    for start, line in enumerate(lines):
        if pattern.match(line.text.lstrip()):
            return lines[start:]
    raise InputError(f"{origin}: holds no {what}")
