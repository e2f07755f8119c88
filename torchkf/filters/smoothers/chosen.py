"""Which smoother gives the values, and which the derivatives."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchkf.filters.backward import Prediction, Reversal
from torchkf.filters.smoothers.adjoint import AdjointSmoother
from torchkf.filters.smoothers.orthogonal import OrthogonalSmoother
from torchkf.filters.smoothers.recursion import Recursion, Smoothed
from torchkf.filters.smoothers.regression import RegressionSmoother
from torchkf.filters.strain import faded, is_strained
from torchkf.linalg.basics import beside, derivative_of, diagonal, per_matrix, stack_steps
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.tracing import has_values, is_differentiated, on_host
from torchkf.models.gaussian import Gaussian

_POOR_GRADIENT = (
    "round-off limits this gradient of a smoother to {:.0e} of its size: the model is singular and its prior is very "
    "wide. Use a diffuse prior or a narrower one"
)
_FIXED_SPREAD = (
    "the gradient of these samples holds their spread fixed: the model is singular, and a draw has no derivative there"
)


class Smoother:
    """Takes the arguments of a `Recursion`. Only with ``wait`` does it ask a device which smoother is needed."""

    def __init__(
        self,
        beliefs: Sequence[Gaussian],
        predictions: Sequence[Prediction],
        later: Gaussian | None,
        reverse: Callable[[Prediction], Reversal],
        *,
        wait: bool,
    ) -> None:
        self._pass, self._reverse = (beliefs, predictions, later), reverse
        last = beliefs[-1] if later is None else later
        self._differentiated = has_derivative(last)
        self._readable = on_host(last.mean) or (wait and has_values(last.mean))
        # An ensemble's record has no linear models to go by, and its own backward step.
        self._recorded = later is not None or any(each.evidence is not None for each in predictions)
        self._regular = not self._recorded or (
            self._readable
            and all(each.belief.flat is None for each in predictions)
            and not is_strained([each.belief.spread for each in predictions])
        )

    def _regression(self) -> RegressionSmoother:
        if not self._recorded:
            return RegressionSmoother(*self._pass, self._reverse)
        return RegressionSmoother(*self._pass, lambda prediction: self._reverse(prediction).trusted())

    def _singular(self) -> Tensor:
        """(...): whether some prediction has a direction with neither a variance nor a flat part."""
        return stack_steps([_with_flat(each.belief).is_singular() for each in self._pass[1]], 0).any(-1)

    def _faded(self, smoothed: Sequence[Gaussian]) -> Tensor:
        """(...): whether the regression loses digits to a variance that dies away."""
        steps = list(zip(self._pass[1], smoothed, strict=False))
        lower = stack_steps([_with_flat(each.belief).map(Tensor.detach).lower for each, _ in steps], 2)
        return faded(lower, stack_steps([belief.spread.variance.detach() for _, belief in steps], 1))

    def run(self, walk: Callable[[Recursion], Smoothed]) -> Smoothed:
        if self._regular:
            smoothed = walk(self._regression())
            if not (self._recorded and self._faded(smoothed.beliefs).any()):
                return smoothed
        return self._differentiable(OrthogonalSmoother(*self._pass), walk)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Whole trajectories (count, ..., T, n)."""
        regular = self._regular or (self._differentiated and not (self._readable and self._singular().any()))
        if regular and not (self._recorded and self._readable and self._fades()):
            return stack_steps(self._regression().sample(count, generator), 1)
        smoother = OrthogonalSmoother(*self._pass)
        deviations = smoother.deviations(count, generator)
        beliefs = self._differentiable(smoother, partial(Recursion.whole, cross_cov=False)).beliefs
        steps = zip(self._pass[0], beliefs, deviations, strict=True)
        draws = [filtered.plus(filtered.minus(smoothed.mean) + deviation) for filtered, smoothed, deviation in steps]
        return _with_warning(stack_steps(draws, 1), _FIXED_SPREAD)

    def _fades(self) -> bool:
        """The filtered variances bound the smoothed ones, and mostly save working those out."""
        if not self._faded(self._pass[0]).any():
            return False
        return bool(self._faded(OrthogonalSmoother(*self._pass).whole(cross_cov=False).beliefs).any())

    def _differentiable(self, smoother: OrthogonalSmoother, walk: Callable[[Recursion], Smoothed]) -> Smoothed:
        return self.with_derivatives(walk(smoother), walk) if self._differentiated else walk(smoother)

    def with_derivatives(self, values: Smoothed, walk: Callable[[Recursion], Smoothed]) -> Smoothed:
        """Accurate ``values``, with the derivatives of whichever differentiable smoother comes nearer to them."""
        right, slopes = _stacked(values), _stacked(walk(AdjointSmoother(*self._pass)))
        tolerance = torch.finfo(right[0].dtype).eps ** 0.45
        errors = _errors(slopes, right)
        if not self._readable or bool((errors[1] > tolerance).any()):
            # Where a covariance is singular the regression may have the right values, and still the wrong slopes.
            singular = self._singular() | self._faded(values.beliefs)
            others = _stacked(walk(self._regression()))
            theirs = _errors(others, right)
            better = (errors[1] > tolerance) & (theirs[1] < errors[1]) & singular.logical_not()
            slopes = [torch.where(per_matrix(better).unsqueeze(-1), *pair) for pair in zip(others, slopes, strict=True)]
            errors = [torch.where(better, *pair) for pair in zip(theirs, errors, strict=True)]
        slopes = [derivative_of(each) for each in slopes]
        for index, error in enumerate(errors if self._readable else []):
            if not (worst := float(error.max())) <= 10 * tolerance:
                slopes[index] = _with_warning(slopes[index], _POOR_GRADIENT.format(worst))
        means, covs, *crosses = (each.unbind(-3) for each in slopes)
        return Smoothed(
            [_grafted(*each) for each in zip(values.beliefs, means, covs, strict=True)],
            [value + slope for value, slope in zip(values.cross_covs, crosses[0] if crosses else (), strict=True)],
        )


def has_derivative(belief: Gaussian) -> bool:
    return any(map(is_differentiated, (belief.mean, belief.spread.values, belief.spread.variance)))


def _with_flat(belief: Gaussian) -> Covariance:
    return belief.spread if belief.flat is None else Factor(beside(belief.spread.scale, belief.flat))


def _stacked(smoothed: Smoothed) -> list[Tensor]:
    """The means as columns, the covariances and any cross-covariances, each (..., T, n, k)."""
    means = [belief.mean.unsqueeze(-1) for belief in smoothed.beliefs]
    covs = [belief.spread.matrix for belief in smoothed.beliefs]
    return [stack_steps(each, 2) for each in (means, covs, smoothed.cross_covs) if each]


def _errors(moments: Sequence[Tensor], right: Sequence[Tensor]) -> list[Tensor]:
    """Of each kind of moment, relative to its size: (...), with the batch of the covariances."""
    axes, limits = (-3, -2, -1), torch.finfo(right[0].dtype)
    variance = diagonal(right[1]).amax(-2, keepdim=True).unsqueeze(-1)
    sigma = (variance + variance.amax(-2, keepdim=True) * limits.eps**0.5 + limits.tiny).sqrt()
    sizes = [right[0].abs().amax(axes, keepdim=True) + sigma, sigma * sigma.mT, sigma * sigma.mT]
    errors = [((a.detach() - b).abs() / size).amax(axes) for a, b, size in zip(moments, right, sizes, strict=False)]
    return [error.nan_to_num(torch.inf) for error in errors]


def _grafted(belief: Gaussian, mean: Tensor, cov: Tensor) -> Gaussian:
    """The belief with the derivatives of two zeros."""
    return Gaussian.of(belief.mean + mean.squeeze(-1), Dense(belief.spread.matrix + cov), belief.flat, belief.memory)


def _with_warning(tensor: Tensor, message: str) -> Tensor:
    """The same tensor, which warns when a gradient passes through it."""

    def warn(gradient: Tensor | None) -> None:
        if gradient is not None and (not has_values(gradient) or gradient.any()):
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    if tensor.requires_grad and has_values(tensor):
        tensor.register_hook(warn)
    return tensor
