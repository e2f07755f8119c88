"""Constant covariances that stay positive definite whatever their parameters.

Parameters are relative to the starting value and begin at zero, so one learning rate suits any units.
"""

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.basics import beside, diagonal, hermitian, identity, solve_lower
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.learnable.matrix import free_entries
from torchkf.models.noise import Noise


class LearnableScalarNoise(Noise):
    """A learned multiple of ``initial``: a variance for every entry, or matrices (..., n, n) with a level each."""

    initial: Tensor

    def __init__(self, initial: Tensor | float) -> None:
        super().__init__()
        self.register_buffer("initial", _start("initial", initial))
        checks.check_covariance("initial", self.initial)
        if has_values(self.initial) and not self.initial.any():
            raise InputError("initial is zero, and so would be any multiple of it; start from a positive value")
        self.log_scale = nn.Parameter(self.initial.real.new_zeros(self.initial.shape[:-2]))

    def forward(self) -> Covariance:
        level = (2 * self.log_scale).exp()
        if self.initial.ndim == 0:
            return Diagonal(level * self.initial)
        return Dense(level[..., None, None] * self.initial)


class LearnableDiagonalNoise(Noise):
    """Independent entries that start at ``variance`` (..., n). Only those where ``free`` is true are learned."""

    initial: Tensor
    free: Tensor

    def __init__(self, variance: Tensor, *, free: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("initial", _variances(variance))
        self.register_buffer("free", free_entries(free, self.initial))
        if has_values(self.initial) and (self.free & (self.initial == 0)).any():
            raise InputError("a variance that starts at zero cannot be learned: make it positive, or fix it with free=")
        self.log_scale = nn.Parameter(torch.zeros_like(self.initial))

    def forward(self) -> Covariance:
        return Diagonal(self.initial * (2 * self.free * self.log_scale).exp())


class LearnableLowRankNoise(Noise):
    """``D + U U^H`` with D diagonal and U (..., n, rank), starting as the diagonal matrix of ``variance`` (..., n).

    Give a complex ``variance`` to learn complex correlations.
    """

    deviation: Tensor

    def __init__(self, variance: Tensor, *, rank: int) -> None:
        super().__init__()
        self.register_buffer("deviation", _variances(variance).sqrt())
        if checks.check_count("rank", rank, 1) > variance.shape[-1]:
            raise InputError(f"rank is {rank}; expected at most {variance.shape[-1]}, the number of entries")
        if has_values(self.deviation) and not self.deviation.all():
            raise InputError("variance must be positive")
        self.log_scale = nn.Parameter(torch.zeros_like(self.deviation))
        self.loadings = nn.Parameter(variance.new_zeros(*variance.shape, rank))

    def forward(self) -> Covariance:
        # At U = 0 there is no gradient. So U starts with half of the first variances, and D with the rest.
        axes = identity(self.deviation.shape[-1], self.deviation)[:, : self.loadings.shape[-1]]
        own = torch.diag_embed((1 - axes.sum(-1) / 2).sqrt()).to(self.loadings.dtype)
        return Factor((self.deviation * self.log_scale.exp())[..., None] * beside(own, axes * 0.5**0.5 + self.loadings))


class LearnableFullNoise(Noise):
    """A full covariance that starts at ``cov`` (..., n, n), which must be positive definite.

    Entries where the symmetric mask ``free`` is false keep exactly their starting value; the others can
    reach any values that leave the matrix positive definite.
    """

    initial: Tensor
    free: Tensor | None

    def __init__(self, cov: Tensor, *, free: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("initial", _start("cov", cov))
        checks.check_shape("cov", self.initial, "n", "n")
        checks.check_covariance("cov", self.initial)
        if has_values(self.initial) and torch.linalg.cholesky_ex(self.initial).info.any():
            raise InputError("cov is singular; a learnable full covariance must start positive definite")
        self.register_buffer("free", None if free is None else free_entries(free, self.initial))
        if self.free is not None and has_values(self.free) and (self.free != self.free.mT).any():
            raise InputError("free must be symmetric")
        self.log_scale = nn.Parameter(torch.zeros_like(diagonal(self.initial)))
        self.coupling = nn.Parameter(self.initial.new_zeros(self.initial.shape))

    def forward(self) -> Covariance:
        lower = Dense(self.initial).lower
        if self.free is not None:
            return Dense(self._with_fixed_entries(lower, self.free))
        unit = self.coupling.tril(-1) + identity(lower.shape[-1], lower)
        return Factor(lower @ (self.log_scale.exp()[..., None] * unit))

    def _with_fixed_entries(self, lower: Tensor, free: Tensor) -> Tensor:
        # A row whose fixed entries are all zero can be scaled, which covers orders of magnitude; others are added to.
        scalable = (free | (self.initial == 0)).all(-1)
        change = hermitian(self.coupling) + torch.diag_embed(self.log_scale * ~scalable)
        change = change * (free & ~torch.diag_embed(scalable)) * _outer(diagonal(self.initial).sqrt())
        # Shorten the change, smoothly, so that it ends inside the cone of positive definite matrices.
        lowest = torch.linalg.eigvalsh(solve_lower(lower, solve_lower(lower, change).mH))[..., :1, None]
        inside = self.initial + change * (1 + lowest.clamp_max(0).square()).rsqrt()
        return inside * _outer((self.log_scale * scalable).exp())


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def _start(name: str, value: Tensor | float) -> Tensor:
    if isinstance(value, int | float):
        return torch.tensor(value, dtype=torch.float64)
    return checks.as_tensor(name, value).detach().clone()


def _variances(variance: Tensor) -> Tensor:
    values = _start("variance", variance)
    checks.check_shape("variance", values, "n")
    checks.check_variance("variance", values)
    return values.real.clone()
