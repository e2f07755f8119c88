"""The default form: standard, except where that would lose the answer to round-off."""

import torch
from torch import Tensor

from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import abs2, matvec
from torchkf.linalg.tracing import has_values
from torchkf.models.gaussian import Gaussian

# Adding R to H P H^H must leave it this share of its digits.
_DIGITS_KEPT = 0.33


def is_wide(stepper: Stepper, belief: Gaussian, y: object, step: int | None, *, look_ahead: bool) -> bool:
    """Whether the belief is so much wider than the observation noise that only factors can carry both.

    With ``look_ahead``, states that the next steps bring into view, such as a slope, count too.
    """
    if not isinstance(y, Tensor) or stepper.structured or not has_values(belief.mean):
        return False
    measurement = stepper.measurement(y)
    H, R = measurement.map.matrix, measurement.noise.track
    if H is None or R is None:
        return False
    variance = belief.spread.variance.detach()
    F = stepper.evolution.map.matrix if look_ahead else None
    if F is not None:
        reach = abs2(F.at(step).detach())
        variance = torch.maximum(variance, matvec(reach, variance + matvec(reach, variance)))
    noise = measurement.noise.kind(R.at(step).detach()).variance
    signal = matvec(abs2(H.at(step).detach()), variance)
    return bool(((signal * torch.finfo(noise.dtype).eps ** (1 - _DIGITS_KEPT) > noise) & (noise > 0)).any())


def is_sound(belief: Gaussian | None, log_likelihood: Tensor) -> bool:
    """Whether a result shows no breakdown, as far as can be seen."""
    if not has_values(log_likelihood):
        return True
    return bool(log_likelihood.isfinite().all()) and (belief is None or bool((belief.spread.variance >= 0).all()))
