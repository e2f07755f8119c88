"""The ways in which a flux may vary, as state-space models for the core's filter.

The state is a level, a fluctuation of unit variance with its rate, and a flare. The flux is the level, plus the
fluctuation times an amplitude, plus the flare, which is zero until it jumps, and then decays or is cut off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.filters import KalmanFilter
from torchkf.models import Gaussian, PerStep, StateSpaceModel

FLARE = 3
# The decay times of a flare, in steps: from a flash to a source that stays on.
DECAYS = (0.1, 1.5, 4.0, 12.0, math.inf)
_AMPLITUDES, _ROUGH, _SMOOTH, _PERIODS = 7, 4, 6, 14
# The shape that is nearest to a random walk.
SLOW_WALK = _ROUGH - 1
_RINGING_DAMPING = 0.04
_STEADY_PRIOR = 0.8
# Of the rest, the rough, smooth and ringing shapes get these shares. Noise hides roughness, and a rough curve that is
# taken for a smooth one gets errors that are too small, so the doubt goes to the rough.
_SHARES = (0.5, 0.25, 0.25)
# Keeps every covariance positive definite, and is far below the noise, whose variance is near 1.
_FLOOR = 1e-8


class Variations(NamedTuple):
    """Indices (...) into a `Bank`'s shapes and `DECAYS`, the fluctuation's amplitude, and the log of the prior."""

    shape: Tensor
    decay: Tensor
    amplitude: Tensor
    log_prior: Tensor

    def take(self, index: Tensor) -> "Variations":
        return Variations(*(field[index] for field in self))


class Bank:
    """Rough (Ornstein-Uhlenbeck), smooth (Matérn 3/2) and ringing fluctuations on all the time scales of ``times``."""

    def __init__(self, times: Tensor) -> None:
        gaps = times.diff()
        step = float(gaps[gaps > 0].median()) if (gaps > 0).any() else 1.0
        gaps, span = gaps.clamp(min=0) / step, max(float(times[-1] - times[0]) / step, 4.0)

        def scales(low: float, high: float, count: int) -> list[float]:
            return [low * (high / low) ** (k / (count - 1)) for k in range(count)]

        def oscillator(rate: float, damping: float) -> list[list[float]]:
            return [[0.0, rate], [-rate, -2 * damping * rate]]

        drifts = [[[-1 / scale, 0.0], [0.0, -1 / scale]] for scale in scales(0.3, span, _ROUGH)]
        drifts += [oscillator(1 / scale, 1.0) for scale in scales(1.0, span, _SMOOTH)]
        drifts += [oscillator(math.tau / period, _RINGING_DAMPING) for period in scales(4.0, 2 * span, _PERIODS)]
        distinct, which = gaps.unique(return_inverse=True)
        self.moves = torch.linalg.matrix_exp(times.new_tensor(drifts)[:, None] * distinct[:, None, None])[:, which]
        self.kicks = torch.eye(2, dtype=times.dtype) - self.moves @ self.moves.mT
        self.kept = (-gaps / times.new_tensor(DECAYS)[:, None]).exp()
        families = zip((_ROUGH, _SMOOTH, _PERIODS), _SHARES, strict=True)
        self.shares = torch.cat([times.new_full((count,), share / count) for count, share in families])

    def hypotheses(self, spread: float, *, flaring: bool) -> Variations:
        """A steady flux, which comes first, and every shape at amplitudes up to a few times ``spread``."""
        top = max(4 * spread, 3.0)
        amplitudes = torch.logspace(math.log10(0.4), math.log10(top), _AMPLITUDES, dtype=torch.float64)
        shape = torch.arange(len(self.shares)).repeat_interleave(_AMPLITUDES)
        prior = (1 - _STEADY_PRIOR) * self.shares[shape] / _AMPLITUDES
        quiet = Variations(
            torch.cat([shape.new_zeros(1), shape]),
            shape.new_zeros(len(shape) + 1),
            torch.cat([prior.new_zeros(1), amplitudes.repeat(len(self.shares))]),
            torch.cat([prior.new_tensor([_STEADY_PRIOR]), prior]).log(),
        )
        if not flaring:
            return quiet
        count = len(quiet.shape)
        each = quiet.take(torch.arange(count).repeat_interleave(len(DECAYS)))
        decay = torch.arange(len(DECAYS)).repeat(count)
        return each._replace(decay=decay, log_prior=each.log_prior - math.log(len(DECAYS)))

    def parts(self, chosen: Variations, jumps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """F and Q (hypothesis, step - 1, 4, 4) and H (hypothesis, 1, 4), for these ``jumps`` (step,).

        A positive entry is the variance of a jump of the flare, and a negative one puts the flare back to zero.
        """
        F = jumps.new_zeros(len(chosen.shape), len(jumps) - 1, 4, 4)
        Q = torch.zeros_like(F)
        F[..., 0, 0], F[..., 1:3, 1:3] = 1, self.moves[chosen.shape]
        F[..., FLARE, FLARE] = self.kept[chosen.decay] * (jumps[1:] >= 0)
        Q[..., 1:3, 1:3], Q[..., FLARE, FLARE] = self.kicks[chosen.shape], jumps[1:].clamp(min=0) + _FLOOR
        Q.diagonal(dim1=-2, dim2=-1).add_(1e-14)
        H = jumps.new_tensor([1.0, 0.0, 0.0, 1.0]).repeat(len(F), 1, 1)
        H[:, 0, 1] = chosen.amplitude
        return F, Q, H

    def filter(
        self, chosen: Variations, jumps: Tensor, variance: Tensor, reach: float
    ) -> tuple[KalmanFilter, Gaussian]:
        """The batch of filters for measurements of ``variance`` (step,) within ``reach`` of zero, and its prior."""
        F, Q, H = self.parts(chosen, jumps)
        model = StateSpaceModel(PerStep(F), H, PerStep(Q), PerStep(variance[:, None, None]))
        widths = jumps.new_tensor([(3 * reach + 10) ** 2, 1.0, 1.0, float(jumps[0]) + _FLOOR])
        return KalmanFilter(model, "standard", validate=False), Gaussian(jumps.new_zeros(4), widths.diag())
