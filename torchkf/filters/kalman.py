"""The linear, extended and unscented filters."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import correlated
from torchkf.filters.base import Filter
from torchkf.filters.compiled.usual import usual_pass
from torchkf.filters.explain import announce
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.loop import Mode, Shortcut, Tail
from torchkf.filters.robust import OutlierRule
from torchkf.filters.shortcuts import through_kernel, through_scan
from torchkf.filters.stepper import Method, Stepper, check_linear
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian
from torchkf.models.state_space import StateSpaceModel


def _reduced(
    path: Callable[..., Tail | None], y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int
) -> Tail | None:
    """Offer a path the rest of a sequence, as that of a model which has nothing that the path does not know."""
    model, reason = stepper.model, None
    manifolds = model.state_manifold, model.observation_manifold
    if model.state_bounds is not None:
        reason = "the state is moved within its bounds at each step"
    elif any(manifolds) and not (path is through_kernel and all(each.only_angles for each in manifolds if each)):
        reason = "of the manifolds, only angles have a kernel, and none has a scan"
    elif correlated.is_pending(belief):
        reason = "the prior has been updated with correlated noise, and not yet predicted"
    elif stepper.schedule.active is not None and stepper.wanted is not None and model.noise_cross_cov is not None:
        reason = "with correlated noise, no kernel for lag, cross_cov or samples holds a sequence still past its end"
    elif model.noise_cross_cov is None:
        return _unless_overflowed(path(y, mode, stepper, belief, start), stepper)
    elif (plain := correlated.decorrelated(stepper, y)) is not None:
        return _unless_overflowed(path(y, mode, plain, belief, start), stepper)
    announce("plain", start, reason or "this model's correlated noise cannot be folded into its transition")
    return None


def _unless_overflowed(tail: Tail | None, stepper: Stepper) -> Tail | None:
    """Past a sequence's end these paths go on predicting, where the loop holds the state still."""
    if tail is None or tail.states is None or stepper.schedule.active is None or not has_values(tail.states.mean):
        return tail
    return tail if checks.is_finite(tail.states.mean) and checks.is_finite(tail.states.spread.variance) else None


class _GaussianFilter(Filter):
    parallel = False

    def __init__(
        self, model: StateSpaceModel, method: Method, form: str | None, compiled: bool, validate: bool
    ) -> None:
        super().__init__(model, method, form, validate)
        self.compiled = compiled

    def _usual_pass(self, y: Any, prior: Gaussian, mode: Mode) -> Any:
        return None if self.parallel else usual_pass(self, y, prior, mode)

    def _shortcut(self, y: Tensor, mode: Mode) -> Shortcut | None:
        return partial(_reduced, through_kernel, y, mode) if self.compiled else None

    def extra_repr(self) -> str:
        return f"form={self.form!r}"


class KalmanFilter(_GaussianFilter):
    """The exact filter and smoother of a linear Gaussian model.

    Args:
        model: linear. A module counts as linear if it is ``nn.Linear`` or has the attribute ``affine = True``.
        form: "standard", "joseph", "sqrt", "ud", "svd" or "information". The default is the standard
            form, with square roots wherever a wide prior or a breakdown calls for them.
        robust: a `Gate` or `StudentT` rule against outliers.
        compiled: use the compiled CPU kernels where they apply. False keeps to plain torch.
        parallel: take a sequence by an associative scan in O(log T) rounds, which suits a GPU.
        validate: look at the inputs and the result once a call, and raise on bad values. False spares
            a device that wait, and leaves NaN in a sequence that breaks down.

    Raises:
        InputError: The model holds a function, or the settings do not go together.

    Example:
        >>> import torchkf
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1, 1, process_noise=1, observation_noise=1))
        >>> kf([1, 2, 3], torchkf.Gaussian(0, 1)).mean.flatten()
        tensor([0.5000, 1.4000, 2.3846], dtype=torch.float64)
    """

    def __init__(
        self,
        model: StateSpaceModel,
        form: str | None = None,
        *,
        robust: OutlierRule | None = None,
        compiled: bool = True,
        parallel: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(model, Method(robust=robust, linear=True), form, compiled, validate)
        check_linear(model.parts())
        if parallel and (form not in (None, "standard") or robust is not None):
            raise InputError("parallel=True works in the standard form and without an outlier rule")
        self.parallel = parallel

    def _shortcut(self, y: Tensor, mode: Mode) -> Shortcut | None:
        return partial(_reduced, through_scan, y, mode) if self.parallel else super()._shortcut(y, mode)


class ExtendedKalmanFilter(_GaussianFilter):
    """Linearises functions at the mean, by automatic differentiation or their own ``jacobian`` method.

    With more than one of ``iterations`` each update is Gauss-Newton: it starts from the same
    prediction, with the observation linearised at the latest estimate. Other arguments: `KalmanFilter`.

    Example:
        >>> import torch, torchkf
        >>> squared = torchkf.StateSpaceModel(1, torch.square, process_noise=0, observation_noise=1e-6)
        >>> torchkf.ExtendedKalmanFilter(squared, iterations=5).update(torchkf.Gaussian(1, 1), 4).mean
        tensor([2.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        model: StateSpaceModel,
        iterations: int = 1,
        *,
        form: str | None = None,
        robust: OutlierRule | None = None,
        compiled: bool = True,
        validate: bool = True,
    ) -> None:
        method = Method(iterations=checks.check_count("iterations", iterations, 1), robust=robust)
        super().__init__(model, method, form, compiled, validate)


class UnscentedKalmanFilter(_GaussianFilter):
    """Carries 2n + 1 sigma points through functions, in one call with the points as a leading dimension.

    The points lie ``alpha sqrt(n + kappa)`` standard deviations out; ``beta`` = 2 suits a Gaussian.
    Parts that are matrices need no points, and are treated exactly. Other arguments: `KalmanFilter`.

    Example:
        >>> import torch, torchkf
        >>> squared = torchkf.StateSpaceModel(torch.square, 1, process_noise=0, observation_noise=1)
        >>> torchkf.UnscentedKalmanFilter(squared).predict(torchkf.Gaussian(1, 4)).mean
        tensor([5.], dtype=torch.float64)
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        form: str | None = None,
        robust: OutlierRule | None = None,
        compiled: bool = True,
        validate: bool = True,
    ) -> None:
        super().__init__(model, Method(SigmaPoints(alpha, beta, kappa), robust=robust), form, compiled, validate)
