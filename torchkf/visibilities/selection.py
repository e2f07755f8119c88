"""Which part of the data to read, in words close to CASA's."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from fnmatch import fnmatchcase

import numpy as np

from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.geodesy import SPEED_OF_LIGHT

Choice = str | int | Sequence[str | int] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
_METRES = {"": 1.0, "m": 1.0, "km": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "mlambda": 1e6}
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_DAY = 86400.0
# Stored times are rarely round, and a user gives them to the second.
_TIME_SLACK = 0.01
_EXAMPLES = {
    "scan": "1,3~5",
    "window": "0,2~4",
    "feed": "1",
    "channel": "5~58, 0:5~58 or 1.41~1.42GHz",
    "time": "09:18:00~09:25:00, >1995-04-13T09:18 or 0~10min",
    "baseline": "CS*, A&B or !A",
    "uv_range": "0.1~5km or >200lambda",
}


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A part of the data. Whatever is left out selects everything.

    Each choice is a list of terms with commas or semicolons between them. A term is a value, a range ``a~b`` that
    includes its ends, ``<b`` or ``>a``; one that starts with ``!`` takes data away.

    Attributes:
        scan, window, feed: numbers as the file has them.
        channel: places in each window as stored, from 0; ``2:5~58`` for those of window 2; or frequencies,
            as ``1.41~1.42GHz``.
        time: times of day (``09:18:00~09:25``), dates and times (``>1995-04-13T09:18``), or times since the first
            datum (``0~10min``, with s, min or h).
        baseline: station names, with ``*`` and ``?`` as wildcards: ``A`` for all of its baselines, ``A&B`` for one.
        uv_range: projected lengths, in m (the default), km, lambda, klambda or Mlambda.

    Example:
        >>> import numpy as np
        >>> from torchkf.visibilities.selection import Selection
        >>> Selection(scan="2~5,!4").numbers("scan", np.arange(7)).nonzero()[0].tolist()
        [2, 3, 5]
    """

    scan: Choice = None
    window: Choice = None
    channel: Choice = None
    time: Choice = None
    baseline: Choice = None
    uv_range: Choice = None
    feed: Choice = None

    def __str__(self) -> str:
        given = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        return " ".join(f"{_flag(name)} {','.join(terms(getattr(self, name)))}" for name in given)

    def numbers(self, name: str, values: np.ndarray) -> np.ndarray:
        """Which of these scan, window or feed numbers are selected."""
        return self._mask(name, values.shape, lambda term: _within(values, *_span(term, int)))

    def channels(self, window: int, frequencies: np.ndarray) -> np.ndarray:
        """Which channels of a window, in stored order, are selected."""

        def test(term: str) -> np.ndarray:
            owner, _, term = term.rpartition(":")
            if _unit(term):
                inside = _within(frequencies, *_measured_span(term, _HERTZ))
            else:
                inside = _within(np.arange(len(frequencies)), *_span(term, int))
            return inside & (not owner or bool(_within(np.array(window), *_span(owner, int))))

        return self._mask("channel", frequencies.shape, test)

    def times(self, stamps: np.ndarray, first: float) -> np.ndarray:
        """Which of these seconds since MJD 0 are selected, in data that begin at ``first``."""

        def test(term: str) -> np.ndarray:
            if _unit(term) in _SECONDS:
                low, high = (first + end for end in _measured_span(term, _SECONDS))
            else:
                low, high = _span(term, lambda word: _instant(word, first))
                if low > high and not re.search("[-/]", term):  # The range begins before the data, or spans midnight.
                    low -= _DAY
            return _within(stamps, low - _TIME_SLACK, high + _TIME_SLACK)

        return self._mask("time", stamps.shape, test)

    def baselines(self, stations: Sequence[str]) -> np.ndarray:
        """(station, station) symmetric: which pairs are selected."""
        names = [name.strip() for name in stations]

        def matching(pattern: str) -> np.ndarray:
            found = np.array([name == pattern if pattern in names else fnmatchcase(name, pattern) for name in names])
            if not found.any():
                hint = did_you_mean(pattern, names) or f"; there are {', '.join(names[:30])}"
                raise InputError(f"--baseline: no station is called {pattern!r}{hint}")
            return found

        def test(term: str) -> np.ndarray:
            one, _, two = (term, "", "") if term in names else term.partition("&")
            pairs = np.outer(matching(one.strip()), matching(two.strip() or "*"))
            return pairs | pairs.T

        return self._mask("baseline", (len(names), len(names)), test)

    def lengths(self, uvw: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(row, channel): which are within the uv range, for ``uvw`` (row, 3) in metres."""
        metres = np.hypot(uvw[:, :1], uvw[:, 1:2])

        def test(term: str) -> np.ndarray:
            if _unit(term) in _WAVELENGTHS:
                return _within(metres * frequencies / SPEED_OF_LIGHT, *_measured_span(term, _WAVELENGTHS))
            return _within(metres, *_measured_span(term, _METRES))

        return self._mask("uv_range", (len(uvw), len(frequencies)), test)

    def _mask(self, name: str, shape: tuple[int, ...], test: Callable[[str], np.ndarray]) -> np.ndarray:
        words = list(terms(getattr(self, name)))
        kept, dropped = np.full(shape, all(word.startswith("!") for word in words)), np.zeros(shape, bool)
        for word in words:
            try:
                (dropped if word.startswith("!") else kept)[...] |= test(word.removeprefix("!").strip())
            except InputError:
                raise
            except (ValueError, KeyError, OverflowError):
                raise InputError(f"{_flag(name)}: cannot read {word!r}; write it like {_EXAMPLES[name]}") from None
        return kept & ~dropped


def terms(choice: Choice) -> Iterator[str]:
    """The terms of a choice, as text."""
    for part in () if choice is None else choice if np.iterable(choice) and not isinstance(choice, str) else [choice]:
        yield from filter(None, map(str.strip, re.split("[,;]", str(part))))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if low > high:
        raise ValueError
    return (values >= low) & (values <= high)


def _span(term: str, read: Callable[[str], float]) -> tuple[float, float]:
    if term.startswith("<"):
        return -math.inf, math.nextafter(read(term[1:].strip()), -math.inf)
    if term.startswith(">"):
        return math.nextafter(read(term[1:].strip()), math.inf), math.inf
    low, tilde, high = map(str.strip, term.partition("~"))
    if not tilde:
        return read(low), read(low)
    return read(low) if low else -math.inf, read(high) if high else math.inf


def _unit(term: str) -> str:
    """The letters that end a term, in lower case."""
    return re.split("[^a-z]", term.lower().rstrip("~ "))[-1]


def _measured_span(term: str, units: dict[str, float]) -> tuple[float, float]:
    """An end without a unit has the other's."""

    def read(word: str) -> float:
        if not (found := re.fullmatch(rf"({_NUMBER})\s*([a-zA-Z]*)", word)):
            raise ValueError
        return float(found[1]) * units[found[2].lower() or _unit(term)]

    return _span(term, read)


def _instant(word: str, first: float) -> float:
    """A date and time; or a time of day, at its first occurrence from shortly before ``first`` on."""
    if clock := re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d\.?\d*))?", word):
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
        earliest = first - _DAY / 4
        return earliest + (seconds - earliest) % _DAY
    moment = datetime.fromisoformat(word.replace("/", "-", 2).replace("/", "T"))
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO).total_seconds()
