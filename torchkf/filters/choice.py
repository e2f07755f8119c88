"""The default form: standard, except where that would lose the answer to round-off."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.stepper import Stepper
from torchkf.linalg.covariance import Covariance, Dense
from torchkf.linalg.tracing import has_values, readable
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
    if H is None or R is None or not all(each is None or each.only_angles for each in measurement.map.manifolds):
        return False
    variance, noise = _variance(belief.spread), _variance(measurement.noise.kind(R.at(step)))
    F = stepper.evolution.map.matrix if look_ahead else None
    if F is not None:
        reach = _squares(F.at(step))
        later = _reached(reach, variance + _reached(reach, variance))
        variance = torch.maximum(later, variance) if isinstance(later, Tensor) else np.maximum(later, variance)
    swamped = _reached(_squares(H.at(step)), variance) * torch.finfo(y.dtype).eps ** (1 - _DIGITS_KEPT) > noise
    return bool(swamped.any() and (swamped & (noise > 0)).any())


def _variance(spread: Covariance) -> Any:
    return readable(spread.values).diagonal(0, -2, -1).real if isinstance(spread, Dense) else readable(spread.variance)


def _squares(matrix: Tensor) -> Any:
    values = abs(readable(matrix)) if matrix.is_complex() else readable(matrix)
    return values * values


def _reached(squares: Any, variance: Any) -> Any:
    return (squares @ variance[..., None])[..., 0] if squares.ndim else squares * variance


def is_sound(belief: Gaussian | None, log_likelihood: Tensor) -> bool:
    """Whether a result shows no breakdown, as far as can be seen."""
    if not has_values(log_likelihood):
        return True
    return is_finite(log_likelihood) and (belief is None or bool((_variance(belief.spread) >= 0).all()))
