"""The default form: standard, except where that would lose the answer to round-off."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.limits import largest_collapse, widest_signal
from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.filters.forms.form import Form
from torchkf.filters.rows import Rows
from torchkf.filters.stepper import Stepper
from torchkf.linalg.constants import constant
from torchkf.linalg.covariance import Covariance, Dense, Diagonal
from torchkf.linalg.elimination import regression
from torchkf.linalg.tracing import has_values, on_host, readable
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian
from torchkf.models.update import Update

# For this many steps a transition that is a function may still bring any state into view.
_STEPS_TO_APPEAR = 3


class Clues(NamedTuple):
    """What stands in for the model's functions, which must not be called an extra time: the last update.

    Before any, each observation is taken to see every state whole, and to have unit noise.
    """

    update: Update | None = None

    def design(self, size: int, belief: Gaussian) -> Tensor:
        """The Jacobian in the state's deviations, for an observation of this many entries."""
        equations = None if self.update is None else self.update.equations
        if equations is None or equations[0].jacobian.shape[-2] != size:
            return constant(1, belief.mean.real).expand(1, belief.spread.size)
        _, jacobian, _, frame = equations[0]
        return jacobian if frame is None else regression(jacobian.detach(), frame.detach().to(jacobian.dtype))

    def noise(self, y: Tensor) -> Covariance:
        expected = None if self.update is None else self.update.expected
        fits = expected is not None and expected.noise.size == y.shape[-1]
        return expected.noise if expected is not None and fits else Diagonal(constant(1, y.real).expand(1))


def is_wide(
    stepper: Stepper, belief: Gaussian, y: object, step: int | None, *, look_ahead: bool, clues: Clues | None = None
) -> bool:
    """Whether the belief is so much wider than the noise that only factors can carry both.

    With ``look_ahead``, states that the next steps bring into view, such as a slope, count too, and the process
    noise stands in for that of an exact observation. Without validation a device is not asked, and without
    ``clues`` nor is a function.
    """
    if not isinstance(y, Tensor) or stepper.structured or not has_values(belief.mean):
        return False
    if not (y.is_cpu or stepper.schedule.validate):
        return False
    measurement = stepper.measurement(y)
    H, track = _matrix(measurement.map, step), measurement.noise.track
    R = None if track is None else measurement.noise.kind(track.at(step))
    if H is None or R is None:
        if clues is None:
            return False
        R = clues.noise(y) if R is None else R
        H = clues.design(R.size, belief) if H is None else H
    F, Q = (_matrix(stepper.evolution.map, step), stepper.evolution.noise) if look_ahead else (None, None)
    hidden = look_ahead and F is None and clues is not None and (step or 0) < _STEPS_TO_APPEAR
    kicks = None if Q is None or (stored := Q.track) is None else lambda: Q.kind(stored.at(step))
    return outweighs_noise(belief.spread, R, H, F, kicks, hidden=hidden)


def outweighs_noise(
    spread: Covariance,
    R: Covariance,
    H: Tensor,
    F: Tensor | None,
    kicks: Callable[[], Covariance] | None,
    *,
    hidden: bool = False,
) -> bool:
    """The test of `is_wide`. ``kicks`` gives the process noise, and with ``hidden`` any state may come into view."""
    variance, noise, design, *move = _on_host([spread, R, H] if F is None else [spread, R, H, F])
    if hidden:
        variance = variance.max(-1, keepdims=True) + 0 * variance
    if move:
        reach = move[0] * move[0]
        variance = np.maximum(_reached(reach, variance + _reached(reach, variance)), variance)
    seen = _reached(design * design, variance) * _least_noise(variance.dtype)
    if not np.count_nonzero(seen > noise):
        return False
    if kicks is not None and not noise.all():
        total = _on_host([kicks()])[0].sum(-1)[..., None]
        noise = noise + (noise == 0) * _reached(design * design, total + 0 * variance)
    return bool(((seen > noise) & (noise > 0)).any())


def _matrix(function: Any, step: int | None) -> Tensor | None:
    """The matrix that maps deviations, if the model holds one."""
    plain = function.matrix is not None and all(each is None or each.only_angles for each in function.manifolds)
    return function.matrix.at(step) if plain else None


@functools.cache
def _least_noise(dtype: np.dtype) -> float:
    """As a share of the variance that an observation sees."""
    return 1 / widest_signal(float(np.finfo(dtype).eps))


def _on_host(parts: Sequence[Tensor | Covariance]) -> list[Any]:
    """As arrays: a covariance's variances, and the modulus of a complex number. A device sends them in one copy."""
    given = [_real(x) if isinstance(x, Tensor) else _variance(x) for x in parts]
    if isinstance(given[0], np.ndarray):
        return given
    pieces = torch.cat([x.flatten() for x in given]).cpu().split([x.numel() for x in given])
    return [piece.view(x.shape).numpy() for piece, x in zip(pieces, given, strict=True)]


def _real(tensor: Tensor) -> Any:
    return abs(readable(tensor)) if tensor.is_complex() else readable(tensor)


def form_of_update(stepper: Stepper, belief: Gaussian, y: object, step: int | None) -> Form:
    """The default for a lone update. It has no second try over the earlier steps, so exact data take factors too."""
    if isinstance(y, Tensor) and not stepper.structured and stepper.schedule.may_read(y):
        noise = stepper.measurement(y).noise
        if noise.track is not None and not noise.is_regular:
            return SQUARE_ROOT
    return SQUARE_ROOT if is_wide(stepper, belief, y, step, look_ahead=False, clues=Clues()) else STANDARD


def starting_form(
    stepper: Stepper,
    form: Form | None,
    belief: Gaussian,
    y: object,
    step: int | None,
    *,
    look_ahead: bool,
    last: Update | None = None,
) -> tuple[Form, bool]:
    """The form for a step, and whether it is the default's answer to a wide belief. A ``form`` that is given stays."""
    if form is not None and (form.factored or not stepper.schedule.validate):
        return form, False
    wide = is_wide(stepper, belief, y, step, look_ahead=look_ahead, clues=Clues(last) if form is None else None)
    if form is None:
        return SQUARE_ROOT if wide else STANDARD, wide
    if wide:
        warn_of_width(form)
    return form, False


def has_collapsed(update: Update) -> bool:
    """Whether noisy data have shrunk a matrix's variance so far that few digits are left. A device is not asked.

    That happens long after the start too: at the end of a gap, or when a wide state first comes into view.
    """
    before, after = update.prior.spread, update.belief.spread
    if update.expected is None or not isinstance(after, Dense) or not on_host(after.values):
        return False
    wide, narrow = _variance(before), _variance(after)
    lost = (narrow * _largest_collapse(narrow.dtype) < wide) & (wide > 0)
    if not lost.any() or update.evidence is None or not isinstance(update.evidence.terms, Rows):
        return False  # the Woodbury update subtracts nothing
    return bool((lost.any(-1) & readable(update.expected.noise.variance).all(-1)).any())


def worst_collapse(update: Update, so_far: Tensor | None) -> Tensor | None:
    """`has_collapsed` with no wait: (..., n), positive where it holds of this update or of those ``so_far``."""
    terms, after = None if update.evidence is None else update.evidence.terms, update.belief.spread
    if not (isinstance(after, Dense) and isinstance(terms, Rows) and terms.noisy and has_values(after.values)):
        return so_far
    wide, narrow = update.prior.spread.variance.detach(), after.variance.detach()
    excess = torch.sub(wide, narrow, alpha=largest_collapse(torch.finfo(narrow.dtype).eps))
    return excess if so_far is None else torch.maximum(so_far, excess)


@functools.cache
def _largest_collapse(dtype: np.dtype) -> float:
    return largest_collapse(float(np.finfo(dtype).eps))


def warn_of_width(form: Form) -> None:
    warnings.warn(
        f"the prior is so much wider than the noise that the {form.name} form loses most of its digits; "
        "leave form out, or use Gaussian.diffuse",
        RuntimeWarning,
        stacklevel=3,
    )


def _variance(spread: Covariance) -> Any:
    return readable(spread.values).diagonal(0, -2, -1).real if isinstance(spread, Dense) else readable(spread.variance)


def _reached(squares: Any, variance: Any) -> Any:
    if squares.ndim == 2 and variance.ndim == 1:
        return squares.dot(variance)
    return (squares @ variance[..., None])[..., 0] if squares.ndim else squares * variance


def is_sound(belief: Gaussian | None, log_likelihood: Tensor) -> bool:
    """Whether a result shows no breakdown, as far as can be seen."""
    if not has_values(log_likelihood):
        return True
    return is_finite(log_likelihood) and (belief is None or bool((_variance(belief.spread) >= 0).all()))
