"""The default form: standard, except where that would lose the answer to round-off."""

from typing import Any

import torch
from torch import Tensor

from torchkf.filters.stepper import Stepper
from torchkf.linalg.tracing import has_values
from torchkf.models.checks import is_finite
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
    variance, noise = _plain(belief.spread.variance), _plain(measurement.noise.kind(R.at(step)).variance)
    F = stepper.evolution.map.matrix if look_ahead else None
    if F is not None:
        reach = abs(_plain(F.at(step))) ** 2
        variance = _reached(reach, variance + _reached(reach, variance)).clip(min=variance)
    signal = _reached(abs(_plain(H.at(step))) ** 2, variance)
    return bool(((signal * torch.finfo(y.dtype).eps ** (1 - _DIGITS_KEPT) > noise) & (noise > 0)).any())


def _plain(tensor: Tensor) -> Any:
    """A NumPy view where there is one: on small arrays it costs a tenth of torch's time."""
    return tensor.numpy(force=True) if tensor.is_cpu else tensor.detach()


def _reached(squares: Any, variance: Any) -> Any:
    return (squares @ variance[..., None])[..., 0] if squares.ndim else squares * variance


def is_sound(belief: Gaussian | None, log_likelihood: Tensor) -> bool:
    """Whether a result shows no breakdown, as far as can be seen."""
    if not has_values(log_likelihood):
        return True
    return is_finite(log_likelihood) and (belief is None or bool((_plain(belief.spread.variance) >= 0).all()))
