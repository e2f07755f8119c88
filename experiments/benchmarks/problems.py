"""The problems of the filter benchmarks, and how contenders are checked and timed on them."""

import faulthandler
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

TURNS = 5
MOST_SECONDS = 600
"""After this a call counts as hung: the run ends, and shows which library each thread was in."""


@dataclass
class Row:
    batch: int
    steps: int
    states: int
    observations: int
    own_models: bool = False
    gaps: float = 0.0
    without: Sequence[str] = ()  # peers that are left out
    repeats: float = 1.0  # multiplies the time for repeats

    def __str__(self) -> str:
        sizes = f"{self.batch}, {self.steps}, {self.states}, {self.observations}"
        models = "" if self.batch == 1 else "; a model each" if self.own_models else "; one model"
        return sizes + models + (f", {self.gaps:.0%} gaps" if self.gaps else "")


class Problem(NamedTuple):
    """F, H, Q and R have a batch axis if each sequence has its own. The prior is N(0, I)."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    y: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        """(batch, steps). Whole steps go missing, since some peers cannot drop single entries."""
        return ~np.isnan(self.y[..., 0])


class Entry(NamedTuple):
    """The call to time, and what turns its result into arrays that can be compared.

    These are the means, the covariances and perhaps the log-likelihood; or the summed log-likelihood and its gradients.
    """

    call: Callable[[], Any]
    answer: Callable[[Any], Sequence[Any]] = tuple
    compiles: bool = False


class Timing(NamedTuple):
    first: float
    seconds: float
    difference: float


def linear_problem(row: Row, dtype: str) -> Problem:
    """A stable dense system, and observations simulated from it."""
    random, n, m = np.random.default_rng(0), row.states, row.observations
    batch = (row.batch,) if row.own_models else ()
    F = 0.95 * np.linalg.qr(random.normal(size=(*batch, n, n)))[0]
    H = random.normal(size=(*batch, m, n)) / n**0.5
    roots = [random.normal(size=(*batch, size, 2 * size)) / size**0.5 * scale for size, scale in ((n, 0.3), (m, 0.7))]
    x, y = random.normal(size=(row.batch, n, 1)), np.empty((row.batch, row.steps, m))
    for t in range(row.steps):
        y[:, t] = (H @ x + roots[1] @ random.normal(size=(row.batch, 2 * m, 1)))[..., 0]
        x = F @ x + roots[0] @ random.normal(size=(row.batch, 2 * n, 1))
    y[random.random(y.shape[:2]) < row.gaps] = np.nan
    return Problem(*(array.astype(dtype) for array in (F, H, *(root @ root.mT for root in roots), y)))


def race(entries: dict[str, Entry], tolerance: float, budget: float, clock: Callable[[], float]) -> dict[str, Timing]:
    """Check each entry against the first, then time them in turns, for about ``budget`` seconds each."""

    def timed(entry: Entry) -> tuple[float, Any]:
        start = clock()
        result = entry.call()
        return clock() - start, result

    first, differences, reference = {}, {}, None
    for name, entry in entries.items():
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        first[name], result = timed(entry)
        answer = [np.asarray(part, dtype=np.float64) for part in entry.answer(result)]
        reference = reference or answer
        differences[name] = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(answer, reference, strict=False))
        if not differences[name] <= tolerance:
            raise SystemExit(f"{name} disagrees by {differences[name]:.1e}")
    # A slow entry with nothing to compile is not run again.
    again = {name: entry for name, entry in entries.items() if first[name] <= 3 * budget or entry.compiles}
    seconds = first | times_in_turns(again, budget, clock)
    faulthandler.cancel_dump_traceback_later()
    return {name: Timing(first[name], seconds[name], differences[name]) for name in entries}


def times_in_turns(entries: dict[str, Entry], budget: float, clock: Callable[[], float]) -> dict[str, float]:
    """The median seconds of each entry. They take turns, so that a change in the machine's speed meets them all."""
    seconds: dict[str, list[float]] = {name: [] for name in entries}
    spent = dict.fromkeys(entries, 0.0)
    for turn in range(1, TURNS + 1):
        for name, entry in entries.items():
            while spent[name] < budget * turn / TURNS:
                start = clock()
                entry.call()
                seconds[name].append(clock() - start)
                spent[name] += seconds[name][-1]
    return {name: statistics.median(times) for name, times in seconds.items()}


def symmetric_gradients(total: Any, dF: Any, dH: Any, dQ: Any, dR: Any) -> tuple[Any, ...]:
    """Libraries split a covariance's gradient differently between its two triangles."""
    return total, dF, dH, (dQ + dQ.mT) / 2, (dR + dR.mT) / 2
