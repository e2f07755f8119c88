"""The variances of the random walks and of the noise added to the formal errors, and their maximum likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.reduction import Reduced

# Typical variances, a day for the random walks. The last three are white: two that a station's delays in one scan
# share, and one that each has to itself.
TYPICAL_EOP = {"pole": 0.1**2, "ut1": 0.007**2}  # mas^2, ms^2
TYPICAL_STATION = {
    "clock": 250.0**2,  # ps^2
    "clock_rate": 1000.0**2,  # (ps/day)^2
    "wet": 40.0**2,  # mm^2
    "gradient": 0.7**2,  # mm^2
    "jitter": 8.0**2,  # ps^2
    "turbulence": 1.0**2,  # mm^2 at the zenith
    "added": 6.0**2,  # ps^2
}
# A twin's weather is its difference from its neighbour's, with typically this share of the variance.
_TWIN_SHARE = 0.01
WEATHER = ("wet", "gradient", "turbulence")
# How far a logarithm may stray from the typical one. It decides only what the data leave open, as in an Intensive.
_LOG_SPREAD = 1.5
_LONGEST_STEP = 1.2


@dataclass(frozen=True)
class NoiseLevels:
    """K variances: those of `TYPICAL_EOP`, then each of `TYPICAL_STATION` for every station."""

    values: np.ndarray
    leaders: np.ndarray  # (S,) as in `ParameterLayout`

    @classmethod
    def typical(cls, leaders: np.ndarray) -> "NoiseLevels":
        share = np.where(leaders == np.arange(len(leaders)), 1, _TWIN_SHARE)
        stations = [level * share ** (name in WEATHER) for name, level in TYPICAL_STATION.items()]
        return cls(np.concatenate([list(TYPICAL_EOP.values()), *stations]), leaders)

    @property
    def stations(self) -> int:
        return len(self.leaders)

    def index(self, name: str) -> np.ndarray:
        """Where a kind of station noise sits in ``values`` (S,)."""
        return len(TYPICAL_EOP) + list(TYPICAL_STATION).index(name) * self.stations + np.arange(self.stations)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[self.index(name)]

    def whole(self, name: str) -> np.ndarray:
        """Each station's variance (S,) of a kind, where a twin's weather includes what it shares."""
        shared = (self.leaders != np.arange(self.stations)) & (name in WEATHER)
        return self[name] + shared * self[name][self.leaders]

    def process_shares(self, layout: ParameterLayout) -> np.ndarray:
        """What each variance adds to each state (n, K), in a day or, if white, at a scan. Row sums are Q's diagonal."""
        shares = np.zeros((layout.size, len(self.values)))
        shares[layout.eop[:3], [0, 0, 1]] = 1
        shares[layout.clock, self.index("clock")] = 1
        shares[layout.clock_rate, self.index("clock_rate")] = 1
        shares[layout.wet, self.index("wet")] = 1
        shares[layout.gradient, self.index("gradient")[:, None]] = 1
        shares[layout.passing, np.column_stack([self.index("jitter"), self.index("turbulence")])] = 1
        return shares * self.values

    def observation_shares(self, data: Reduced) -> np.ndarray:
        """What each variance adds to each observation's (M, K)."""
        shares = np.zeros((len(data.residual), len(self.values)))
        rows = np.arange(len(shares))[:, None]
        shares[rows, self.index("added")[data.pair]] = 1
        return shares * self.values

    def observation_variance(self, data: Reduced) -> np.ndarray:
        """The diagonal of R (M,) in ps^2."""
        return data.variance + self["added"][data.pair].sum(axis=1)

    def scatter_variance(self, data: Reduced) -> np.ndarray:
        """All the white noise in each delay (M,) in ps^2, shared or not."""
        wet, site = data.partials.wet, self.leaders[data.pair]
        shared = self["jitter"][data.pair] + self.whole("turbulence")[data.pair] * wet**2
        common = 2 * (site[:, 0] == site[:, 1]) * self["turbulence"][site[:, 0]] * wet.prod(axis=1)
        return self.observation_variance(data) + shared.sum(axis=1) + common

    def improved(self, score: np.ndarray, information: np.ndarray) -> tuple["NoiseLevels", float]:
        """One Newton step up the likelihood, and the gain in log-likelihood that it promises.

        ``score`` (K,) and ``information`` (K, K) are by the logarithms of the variances.
        """
        slope = score - np.log(self.values / self.typical(self.leaders).values) / _LOG_SPREAD**2
        # The logarithm adds -score to the curvature. It counts only where it steadies the step.
        curvature = information + np.diag(np.maximum(-score, 0) + 1 / _LOG_SPREAD**2)
        step, scale = np.linalg.solve(curvature, slope), np.diag(np.diag(curvature))
        # Variances trade against each other, so a long step is damped as a whole and not cut short entry by entry.
        for damping in (0.01, 0.03, 0.1, 0.3, 1.0):
            if np.abs(step).max() > _LONGEST_STEP:
                step = np.linalg.solve(curvature + damping * scale, slope)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        # A variance that is far too small asks for a step of 1, however far it has to go.
        far = slope / np.diag(curvature) > 0.8
        return replace(self, values=self.values * np.exp(step * (1 + (far & (step > 0))))), float(slope @ step) / 2
