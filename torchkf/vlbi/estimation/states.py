"""The state vector: corrections to the a priori, in ps, mm and mas (ms for UT1), and their rates per day."""

import math
from collections.abc import Sequence

import numpy as np

from torchkf.vlbi.model.delay import SIGNS
from torchkf.vlbi.model.reduction import Reduced


class ParameterLayout:
    """Where each parameter sits in the state, as arrays of indices.

    Every station has a clock. Only differences are observed, so one clock starts at zero; but each drifts and
    breaks by its own law, and the reference can be chosen once they are known.

    Telescopes side by side have one sky. ``leaders`` (S,) gives for each station the first of its site, and the others'
    wet delay, gradients and turbulence are differences from that one's. ``baselines`` are the pairs of stations with an
    offset of their own, and ``sources`` those with a free position.
    """

    def __init__(
        self,
        leaders: np.ndarray,
        *,
        baselines: Sequence[tuple[int, ...]] = (),
        sources: Sequence[int] = (),
        velocities: bool = False,
    ) -> None:
        self.size, self.leaders, stations = 0, leaders, len(leaders)
        self.twins = np.flatnonzero(leaders != np.arange(stations))
        self.baselines, self.sources = list(baselines), list(sources)
        # The state `integrals[i]` is the time integral of the state `rates[i]`. The core wants these first.
        rotation, self.clock = self._block(3), self._block(stations)
        moving = self._block(stations if velocities else 0, 3)
        self.integrals = np.arange(self.size)
        self.eop_rate, self.clock_rate = self._block(3), self._block(stations)
        self.velocity = self._block(stations if velocities else 0, 3)
        self.rates = self.integrals + len(self.integrals)
        self.eop = np.concatenate([rotation, self._block(2)])
        self.position = moving if velocities else self._block(stations, 3)
        self.wet = self._block(stations)
        self.gradient = self._block(stations, 2)
        self.baseline = self._block(len(baselines))
        self.source = self._block(len(sources), 2)
        self.lasting = self.size
        # What all of a station's delays in one scan share: an error of the instrument, and turbulence at the zenith.
        self.passing = self._block(stations, 2)

    def _block(self, *shape: int) -> np.ndarray:
        start, self.size = self.size, self.size + math.prod(shape)
        return np.arange(start, self.size).reshape(shape)

    def design(self, data: Reduced) -> np.ndarray:
        """The observation matrix of all scans, stacked (M, n): Karbon et al. (2014), eq. 3."""
        H = np.zeros((len(data.residual), self.size))
        rows, partials = np.arange(len(H))[:, None], data.partials
        H[:, self.eop] = partials.eop
        H[rows, self.clock[data.pair]] = SIGNS
        H[rows, self.wet[data.pair]] = partials.wet
        H[rows[..., None], self.gradient[data.pair]] = partials.gradient
        H[rows[..., None], self.position[data.pair]] = partials.position
        for twin in self.twins:
            for states in (self.wet, self.gradient):
                H[:, states[self.leaders[twin]]] += H[:, states[twin]]
        H[:, self.passing] = H[:, np.column_stack([self.clock, self.wet])]
        for state, pair in zip(self.baseline, self.baselines, strict=True):
            H[:, state] = baseline_partials(data, pair)
        for states, source in zip(self.source, self.sources, strict=True):
            H[:, states] = source_partials(data, source)
        return H


def station_signs(data: Reduced, station: int) -> np.ndarray:
    """The partial derivatives (M,) by a station's clock."""
    return (data.pair[:, 1] == station).astype(float) - (data.pair[:, 0] == station)


def baseline_partials(data: Reduced, pair: tuple[int, ...]) -> np.ndarray:
    """The partial derivatives (M,) by an offset of the delays from ``pair[0]`` to ``pair[1]``."""
    return station_signs(data, pair[1]) * np.abs(station_signs(data, pair[0]))


def source_partials(data: Reduced, source: int) -> np.ndarray:
    """The partial derivatives (M, 2) by a source's position."""
    return data.partials.source * (data.session.observations.source == source)[:, None]
