"""Outlier rules: each entry of an observation gets a weight that divides its noise variance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchkf.filters.conditioning import condition
from torchkf.filters.forms.form import Form
from torchkf.filters.linearisation import Linearisation
from torchkf.filters.rows import make_rows
from torchkf.linalg.basics import abs2, matvec, safe_reciprocal
from torchkf.linalg.covariance import Covariance
from torchkf.linalg.elimination import product_without_noise
from torchkf.models import checks

# From weights (..., m), the updated fit's squared residuals and its variances, both in units of the noise variance.
Refit = Callable[[Tensor], tuple[Tensor, Tensor]]


class OutlierRule(ABC):
    """``dims`` is 1 for real data and 2 for complex. Squared residuals are standardised: they average 1."""

    @abstractmethod
    def weight(self, squared: Tensor, dims: int = 1) -> Tensor:
        """The weight of entries with these squared residuals."""

    @abstractmethod
    def weights(self, squared: Tensor, refit: Refit, dims: int, *, redundant: bool) -> Tensor:
        """The weights of one update, from its squared innovations. ``redundant``: more entries than states."""

    def log_prior(self, weights: Tensor, dims: int) -> Tensor:
        """What each weight adds to the log-likelihood of the reweighted data."""
        return torch.zeros_like(weights)


class StudentT(OutlierRule):
    """Student-t noise with ``dof`` degrees of freedom on each entry, by ``iterations`` variational passes.

    The observation noise is then the distribution's squared scale, and the log-likelihood is the
    variational lower bound on that of the Student-t model.

    Example:
        >>> import torchkf
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1, 1, 1, 1), robust=torchkf.StudentT(dof=4))
        >>> bool(kf.update(torchkf.Gaussian(0, 1), 100).mean < 0.1)
        True
    """

    def __init__(self, dof: float = 4.0, *, iterations: int = 5) -> None:
        self.dof = checks.check_positive("dof", dof)
        self.iterations = checks.check_count("iterations", iterations, 0)

    def weight(self, squared: Tensor, dims: int = 1) -> Tensor:
        return (self.dof + dims) / (self.dof + dims * squared)

    def weights(self, squared: Tensor, refit: Refit, dims: int, *, redundant: bool) -> Tensor:
        weights = self.weight(squared, dims)
        for _ in range(self.iterations):
            residual, variance = refit(weights)
            weights = self.weight(residual + variance, dims)
        return weights

    def log_prior(self, weights: Tensor, dims: int) -> Tensor:
        half, both = self.dof / 2, (self.dof + dims) / 2
        constant = math.lgamma(both) - math.lgamma(half) + half * math.log(half) + both * (1 - math.log(both))
        return half * (weights.log() - weights) + constant


class Gate(OutlierRule):
    """Treats an entry as missing when it lies more than ``threshold`` standard deviations from what was expected.

    With more entries than states, the expectation also draws on the step's other entries, through a
    Student-t fit. So an outlier stands out even while the prior is wide.

    Example:
        >>> import torchkf
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1, 1, 1, 1), robust=torchkf.Gate(4))
        >>> kf.update(torchkf.Gaussian([0, 0], 1), [1, 100]).mean
        tensor([0.5000, 0.0000], dtype=torch.float64)
    """

    def __init__(self, threshold: float = 4.0) -> None:
        self.threshold = checks.check_positive("threshold", threshold)

    def weight(self, squared: Tensor, dims: int = 1) -> Tensor:
        return (squared <= self.threshold**2).to(squared.dtype)

    def weights(self, squared: Tensor, refit: Refit, dims: int, *, redundant: bool) -> Tensor:
        if not redundant:
            return self.weight(squared)
        trial = StudentT().weights(squared, refit, dims, redundant=True)
        residual, variance = refit(trial)
        # Leaving an entry out of the fit divides its residual, and the fit's variance there, by 1 - leverage.
        free = (1 - trial * variance).clamp_min(torch.finfo(variance.dtype).eps ** 0.5)
        return self.weight(residual / (free * (free + variance)))


def weigh(
    rule: OutlierRule,
    form: Form,
    linear: Linearisation,
    flat: Tensor | None,
    residual: Tensor,
    noise: Covariance,
    present: Tensor | None,
) -> Tensor:
    """The rule's weights (..., m) for one update. Only variances are needed, so nothing m x m is formed."""
    H, real = linear.jacobian, not linear.source.values.is_complex()
    precision = safe_reciprocal(noise.variance, noise.variance > 0)

    def refit(weights: Tensor) -> tuple[Tensor, Tensor]:
        fit = condition(form, linear.source, flat, make_rows(H, residual, noise, present, weights, real=real))
        left = abs2(residual - matvec(H, fit.shift.to(H.dtype)))
        return left * precision, fit.spread.like(H).mapped_variance(H) * precision

    variance = linear.source.like(H).mapped_variance(H) + noise.variance
    squared = abs2(residual) * safe_reciprocal(variance, variance > 0)
    if flat is not None:
        squared = squared * (product_without_noise(H, flat.to(H.dtype)) == 0).all(-1)
    states = H.shape[-1] if linear.frame is None else linear.frame.shape[-2]
    return rule.weights(squared, refit, 1 + H.is_complex(), redundant=H.shape[-2] > states)
