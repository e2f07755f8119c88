"""The default form: standard, except where that would lose the answer to round-off."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.filters.forms.form import Form
from torchkf.filters.stepper import Stepper
from torchkf.linalg.covariance import Covariance, Dense
from torchkf.linalg.tracing import has_values, readable
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian

# Adding R to H P H^H must leave it this share of its digits, and in double precision nine.
_DIGITS_KEPT, _WIDEST = 0.33, 1e7


def is_wide(stepper: Stepper, belief: Gaussian, y: object, step: int | None, *, look_ahead: bool) -> bool:
    """Whether the belief is so much wider than the noise that only factors can carry both.

    With ``look_ahead``, states that the next steps bring into view, such as a slope, count too, and the process
    noise stands in for that of an exact observation. Without validation a device is not asked.
    """
    if not isinstance(y, Tensor) or stepper.structured or not has_values(belief.mean):
        return False
    if not (y.is_cpu or stepper.schedule.validate):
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
    seen = _reached(_squares(H.at(step)), variance) / min(torch.finfo(y.dtype).eps ** (_DIGITS_KEPT - 1), _WIDEST)
    swamped = seen > noise
    if y.is_cpu and not swamped.any():
        return False
    kicks = stepper.evolution.noise if look_ahead else None
    if kicks is not None and kicks.track is not None:
        largest = _variance(kicks.kind(kicks.track.at(step))).sum(-1)[..., None]
        noise = noise + (noise == 0) * _reached(_squares(H.at(step)), largest + 0 * variance)
    return bool(((seen > noise) & (noise > 0)).any())


def starting_form(
    stepper: Stepper, form: Form | None, belief: Gaussian, y: object, step: int | None, *, look_ahead: bool
) -> tuple[Form, bool]:
    """The form for a step, and whether it is the default's answer to a wide belief. A ``form`` that is given stays."""
    if form is not None and (form.factored or not stepper.schedule.validate):
        return form, False
    wide = is_wide(stepper, belief, y, step, look_ahead=look_ahead)
    if form is None:
        return SQUARE_ROOT if wide else STANDARD, wide
    if wide:
        warnings.warn(
            f"the prior is so much wider than the noise that the {form.name} form loses most of its digits; "
            "leave form out, or use Gaussian.diffuse",
            RuntimeWarning,
            stacklevel=2,
        )
    return form, False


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
