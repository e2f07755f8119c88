"""From sums on baselines to factors of stations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf.radio.solver.evidence.snapshot import power

_CHUNK_ELEMENTS = 1 << 19  # of the station-by-station matrices, so that they stay in the processor's cache
_MOST_ITERATIONS = 60
_SETTLED = 1e-3  # the chi-square of a step that is too small to matter, for each factor


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and 0 where the real ``bottom`` is 0."""
    return top * bottom.reciprocal().nan_to_num_(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class BaselineSums:
    """All that data y with weights w say about a factor on their model m: sums (baseline, ...) over what it shares.

    Attributes:
        cross, weight: the sums of w y conj(m) and of w |m|^2.
    """

    cross: Tensor
    weight: Tensor

    def __add__(self, other: "BaselineSums") -> "BaselineSums":
        return BaselineSums(self.cross + other.cross, self.weight + other.weight)

    def explained(self, factors: Tensor) -> Tensor:
        """(baseline, ...) how far the model times these ``factors`` lowers the misfit from that of no model."""
        return 2 * (self.cross * factors.conj()).real - self.weight * power(factors)


@dataclass(frozen=True)
class Baselines:
    """The two ends (baseline,) of each baseline, among this many ``stations``."""

    first: Tensor
    second: Tensor
    stations: int

    def product(self, factors: Tensor) -> Tensor:
        """g_p conj(g_q), (baseline, ...), for factors (station, ...)."""
        return factors[self.first] * factors.conj_physical()[self.second]

    def gather(self, values: Tensor) -> Tensor:
        """(station, ...) the sum over each station's baselines, conjugated where it is the second."""
        total = values.new_zeros(self.stations, *values.shape[1:])
        return total.index_add(0, self.first, values) + total.index_add_(0, self.second, values).conj()

    def freedom(self, weight: Tensor) -> Tensor:
        """(...) how many complex numbers the factors take from baselines of this ``weight`` (baseline, ...)."""
        seen = weight.sign()
        # The stations' common phase takes nothing.
        return torch.minimum(self.gather(seen).sign().sum(0) - 0.5, seen.sum(0)).clamp_min(0)

    def leverage(self, weight: Tensor) -> Tensor:
        """(baseline, hand) how much of its own noise each baseline of this ``weight`` gives to the factors."""
        weight, total = weight.double(), 0
        unit = quotient(torch.ones_like(own := self.gather(weight)), own.sqrt())
        weight = weight * self.product(unit)
        one, other = unit[self.first], unit[self.second]
        for sign in (1, -1):  # amplitudes add on a baseline, and phases subtract
            normal = sign * self._square(weight.T) + (1 + 1e-6) * torch.eye(self.stations).to(weight)
            cov = torch.linalg.inv(normal).permute(1, 2, 0)
            ends = cov[self.first, self.first] * one**2 + cov[self.second, self.second] * other**2
            total = total + weight * (quotient(ends, one * other) + 2 * sign * cov[self.first, self.second]) / 2
        return torch.as_tensor(total).float()

    def factorise(
        self, sums: BaselineSums, start: Tensor | None = None, stiffness: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit g_p conj(g_q) to each of many independent sets of sums, by StefCal (Salvini and Wijnholds 2014).

        Args:
            start: (station, ...) where to begin.
            stiffness: like it, the precision of a prior that is centred there. With it, the weights must be inverse
                variances.

        Returns:
            The factors (station, ...); then what the data alone say of each when the others are held at theirs, as a
            precision times an estimate, and that precision.
        """
        shape = (self.stations, *sums.cross.shape[1:])
        cross, weight = sums.cross.flatten(1).T, sums.weight.flatten(1).T
        if start is None:
            size = quotient(cross.abs().sum(1), weight.sum(1)).sqrt()
            start = size.expand(self.stations, -1).to(cross.dtype)
        centre = start.reshape(self.stations, -1).T
        pull = torch.zeros_like(centre.real) if stiffness is None else stiffness.expand(shape).flatten(1).T
        run = max(1, _CHUNK_ELEMENTS // self.stations**2)
        chunks = zip(*(values.split(run) for values in (cross, weight, centre, pull)), strict=True)
        results = zip(*(self._iterate(*chunk) for chunk in chunks), strict=True)
        factors, weighted, precision = (torch.cat(parts).T.reshape(shape) for parts in results)
        return factors, weighted, precision

    def _iterate(self, cross: Tensor, weight: Tensor, centre: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross, weight, factors, anchor = self._square(cross), self._square(weight), centre, centre * pull
        settled = _SETTLED * pull.count_nonzero()
        for iteration in range(_MOST_ITERATIONS):
            weighted, precision = (factors[:, None] @ cross)[:, 0], (power(factors)[:, None] @ weight)[:, 0]
            fitted = quotient(weighted + anchor, precision + pull)
            if iteration % 2 == 0:
                factors = fitted
                continue
            if (precision * power(fitted - factors)).sum() <= settled + 1e-10 * (precision * power(factors)).sum():
                break
            factors = (factors + fitted) / 2
        return factors, weighted, precision

    def _square(self, values: Tensor) -> Tensor:
        """Matrices with a baseline's value in the column of its first station."""
        matrices = values.new_zeros(len(values), self.stations, self.stations)
        matrices[:, self.first, self.second], matrices[:, self.second, self.first] = values.conj(), values
        return matrices
