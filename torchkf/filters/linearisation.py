"""Linear stand-ins for a map of an uncertain state: by its derivative, or by sample points."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.rows import real_parts
from torchkf.linalg.basics import beside, cut, negligible, with_batch
from torchkf.linalg.covariance import Covariance
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian
from torchkf.models.information import Information
from torchkf.models.manifold import Manifold, minus, plus


class Linearisation(NamedTuple):
    """``f(x) = value + jacobian @ u`` and ``x = mean + frame @ u``, with u ~ N(0, source).

    For a derivative, u is the state's own deviation and there is no frame. Sample points work in
    whitened coordinates, which is what lets one update serve every filter, singular priors included.
    """

    value: Tensor  # (..., m)
    jacobian: Tensor  # (..., m, k), or with no dimensions for a multiple of the identity
    source: Covariance
    frame: Tensor | None = None  # (..., n, k)


def round_off_of_points(linear: Linearisation, mean: Tensor, *, factored: bool) -> Tensor:
    """The variance (..., 1) that sample points may give to a value which is known exactly.

    They do not show the terms that have cancelled in it, so the largest state and the largest value stand in.
    """
    assert linear.frame is not None
    spread = torch.maximum(*(each.detach().abs().amax((-2, -1)) for each in (linear.frame, linear.jacobian)))
    size = spread + torch.maximum(*(each.detach().abs().amax(-1) for each in (mean, linear.value)))
    floor = (100 * torch.finfo(size.dtype).eps * size).square()
    return (floor if factored else floor + negligible(size) * spread.square()).unsqueeze(-1)


class PointRule(ABC):
    """Where to evaluate a map, and how to turn its values into a linearisation."""

    centred = False  # whether the first point is the mean

    def points(self, belief: Gaussian, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Points (p, *batch, n) and the frame (..., n, k)."""
        if belief.flat is not None:
            raise InputError(
                "sample points cannot cover a diffuse prior: give a finite one, or use ExtendedKalmanFilter"
            )
        offsets, frame = self.offsets(belief.spread.scale)
        return belief.plus(with_batch(offsets, batch, 2).movedim(-1, 0)), frame

    @abstractmethod
    def offsets(self, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The points' offsets from the mean (..., n, p), and the frame."""

    @abstractmethod
    def moments(self, values: Tensor, *, complex_state: bool) -> tuple[Tensor, Tensor]:
        """From values (p, ..., m) at the points, their mean (..., m) and Jacobian (..., m, k)."""

    def moments_on(self, manifold: Manifold | None, values: Tensor, *, complex_state: bool) -> tuple[Tensor, Tensor]:
        """`moments` of values that lie on a manifold, through their deviations from the first."""
        if manifold is None:
            return self.moments(values, complex_state=complex_state)
        mean = values.select(0, 0)
        for _ in range(1 if self.centred else 3):
            shift, jacobian = self.moments(minus(manifold, values, mean), complex_state=False)
            mean = plus(manifold, mean, shift)
        return mean, jacobian


def sum_residuals(rule: PointRule, chunks: Iterable[Tensor], frame: Tensor) -> Information:
    """The information about a frame's coordinates in whitened residuals (p, ..., m_chunk) at the rule's points."""
    size = frame.shape[-1]
    total = Information(frame.new_zeros(size, size), frame.new_zeros(size))
    for chunk in chunks:
        count = ((chunk.select(0, 0) != 0) | (chunk.select(0, -1) != 0)).sum(-1)
        if chunk.is_complex() and not frame.is_complex():
            chunk, count = real_parts(chunk, -1), 2 * count
        chunk = checks.conform("the residuals", chunk, frame, "the prior's mean")
        residual, slope = rule.moments(chunk, complex_state=frame.is_complex())
        total = total + Information.from_whitened(slope, -residual)._replace(count=count)
    return total


class SigmaPoints(PointRule):
    """The scaled unscented transform (Tasse 2014, eqs. 10 to 13), regrouped so that no weight is negative.

    The half differences of opposite points are the linear part. Their half sums, less the centre,
    are the curvature, and the centre's weight folds into those as one rank-one change. So the
    covariance is a product of factors, positive for any alpha.
    """

    centred = True

    def __init__(self, alpha: float, beta: float, kappa: float) -> None:
        self.alpha, self.beta, self.kappa = checks.check_positive("alpha", alpha), beta, kappa

    def constants(self, n: int) -> tuple[float, float]:
        """For n dimensions: the points' distance in standard deviations, and the stretch of the mean curvature."""
        if not (n + self.kappa > 0 and self.alpha**2 * self.kappa + n * self.beta >= 0):
            raise InputError(
                f"with {n} dimensions the sigma points need n + kappa > 0 and alpha^2 kappa + n beta >= 0; "
                f"got alpha={self.alpha}, beta={self.beta}, kappa={self.kappa}"
            )
        radius = self.alpha * math.sqrt(n + self.kappa)
        return radius, math.sqrt(self.alpha**2 * self.kappa + n * self.beta) / radius - 1

    def warn_if_folded(self, prior: Gaussian) -> None:
        """Points more than half a turn from the mean come back on its other side, and the variance is lost."""
        if prior.manifold is None or prior.flat is not None or not has_values(prior.mean):
            return
        with torch.no_grad():
            offsets = with_batch(self.offsets(prior.spread.scale)[0], prior.mean.shape[:-1], 2).movedim(-1, 0)
            if ((prior.minus(prior.plus(offsets)) - offsets).abs() > 1 + 0.01 * offsets.abs()).any():
                message = "the prior's sigma points lie over half a turn from its mean: lower alpha, or its variance"
                warnings.warn(message, RuntimeWarning, stacklevel=2)

    def offsets(self, scale: Tensor) -> tuple[Tensor, Tensor]:
        axes = beside(scale, 1j * scale) / math.sqrt(2) if scale.is_complex() else scale
        radius, _ = self.constants(axes.shape[-1])
        axes = axes * radius
        frame = torch.nn.functional.pad(scale, (0, 2 * axes.shape[-1] - scale.shape[-1]))
        return torch.nn.functional.pad(beside(axes, -axes), (1, 0)), frame

    def moments(self, values: Tensor, *, complex_state: bool) -> tuple[Tensor, Tensor]:
        n = values.shape[0] // 2
        radius, stretch = self.constants(n)
        centre, ahead, behind = values.split((1, n, n))
        slope = (ahead - behind) / (2 * radius)
        curvature = ((ahead - centre) + (behind - centre)) / (2 * radius)
        total = curvature.sum(0)
        if complex_state:  # the part linear in conj(u) is uncorrelated with a circular u, so it acts as noise
            along, across = cut(slope, n // 2, 0)
            slope = torch.cat([along - 1j * across, along + 1j * across]) / math.sqrt(2)
        jacobian = torch.cat([slope, curvature + total * (stretch / n)]).movedim(0, -1)
        return centre.squeeze(0) + total / radius, jacobian
