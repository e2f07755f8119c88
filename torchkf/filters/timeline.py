"""Observations that arrive late, or out of order."""

import bisect
import copy
from typing import Any, NamedTuple

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf.filters.base import Filter
from torchkf.models import checks
from torchkf.models.clocks import in_units, ticks
from torchkf.models.gaussian import Gaussian


class _Event(NamedTuple):
    elapsed: float  # since the timeline's first stamp
    time: Any
    y: Any
    parts: dict[str, Any]
    belief: Gaussian  # after this observation


class Timeline:
    """A live filter that takes each observation at its own time, whenever it arrives.

    It keeps the observations of the last ``window`` units of time, and filters those after a late one again. So
    ``belief`` is exactly what the filter would have given on the data in order.

    Args:
        kf: A filter whose model takes ``dt`` or ``time``, and no control input.
        prior: The belief at ``time``; with no ``time``, at the first observation to arrive.
        window: How far behind the latest observation another may lie.

    Raises:
        InputError: The model takes no time.

    Example:
        >>> import torchkf
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(torchkf.RandomWalk(1), 1, observation_noise=1))
        >>> track = torchkf.Timeline(kf, torchkf.Gaussian(0, 1), window=5)
        >>> for y, time in (1, 3), (4, 5), (2, 4):
        ...     belief = track.update(y, time)
        >>> belief.mean, belief.variance
        (tensor([3.], dtype=torch.float64), tensor([0.6154], dtype=torch.float64))
    """

    def __init__(self, kf: Filter, prior: Gaussian, *, window: Any, time: Any = None) -> None:
        if not isinstance(kf, Filter) or not kf.model.uses("dt", "time"):
            raise InputError(
                "a Timeline needs a filter whose model takes dt or time, as a continuous-time process does"
            )
        count, rate = _stamp("window", window)
        self.kf, self.window = kf, checks.check_positive("window", count / rate)
        self._origin = None if time is None else _stamp("time", time)
        self._events = [_Event(0.0, time, None, {}, prior)]  # the first only gives the belief to start from

    @property
    def belief(self) -> Gaussian:
        """The belief at the latest time, given every observation so far."""
        return self._events[-1].belief

    @property
    def time(self) -> Any:
        """The latest time, as it was given."""
        return self._events[-1].time

    def update(self, y: Any, time: Any, **parts: Any) -> Gaussian:
        """Take in ``y``, observed at ``time``, with any parts as in `Filter.update`.

        Returns:
            The belief at the latest time, which after a late observation is not that observation's.

        Raises:
            InputError: ``time`` lies before the prior or the window. The timeline is then unchanged.
        """
        count, rate = _stamp("time", time)
        first, first_rate = origin = self._origin or (count, rate)
        elapsed = (count * first_rate - first * rate) / (rate * first_rate)  # whole numbers keep all their digits
        events = self._events if self._origin else [self._events[0]._replace(time=time)]
        if elapsed < 0 or elapsed < events[-1].elapsed - self.window:
            limit = "the prior's time" if elapsed < 0 else f"the window of {self.window:g} before {self.time}"
            raise InputError(f"the observation at time {time} lies before {limit}")
        place = bisect.bisect_right(events, elapsed, key=lambda event: event.elapsed)
        kept = events[:place]
        arrived = _Event(elapsed, time, _own(y), {name: _own(part) for name, part in parts.items()}, self.belief)
        for event in (arrived, *events[place:]):
            belief, dt = kept[-1].belief, event.elapsed - kept[-1].elapsed
            if dt:
                belief = self.kf.predict(belief, dt=dt, time=kept[-1].time)
            kept.append(event._replace(belief=self.kf.update(belief, event.y, time=event.time, **event.parts)))
        oldest = bisect.bisect_left(kept, kept[-1].elapsed - self.window, key=lambda event: event.elapsed)
        self._events, self._origin = kept[max(oldest - 1, 0) :], origin
        return self.belief


def _stamp(name: str, time: Any) -> tuple[float, int]:
    count, rate = ticks(name, time, torch.device("cpu"))
    if in_units(name, count, rate).numel() != 1:
        raise InputError(f"{name} must be one number or date, which a whole batch shares")
    return count.item(), int(rate)


def _own(value: Any) -> Any:
    """A copy of data that are kept for later, since a driver may fill the same buffer again."""
    if isinstance(value, torch.Tensor):
        return value.clone()
    return copy.deepcopy(value) if isinstance(value, np.ndarray | list) else value
