"""Taking from a learned evolution only as much as the data show to be an improvement on the classical dynamics.

The learned model is trusted for the TEC given the other quantities, never for those. Its priors would otherwise move
TEC into the clocks and back, where the data can hardly object. What is left is a change to the classical TEC, and
Stein's (1981) unbiased estimate of the squared error says which share of that change gives the least error.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchkf.linalg.basics import matvec
from torchkf.radio.solver.refining.record import StepEvidence
from torchkf.radio.solver.refining.smoothing import Estimates
from torchkf.radio.state import StateLayout

_MEMORY_STEPS = 40  # the evidence of a step fades by 1/e over this many steps, forwards and backwards
_DOUBT = 1.0  # standard errors by which the best share is lowered
# Three quarters of the best share give 94 % of its gain, and do no harm at a station that deserves half as much.
_CAUTION = 0.75
_GRID = 64  # shares are multiples of one over this, so that the gradient at fixed shares is the true one
_JITTER = 1e-10


class Amendment(NamedTuple):
    """What to add to the classical ``mean`` and ``variance`` (..., step, n), and to each step's ``misfit`` and
    ``log_likelihood``; and the ``share`` (..., step) of the learned model that this amounts to."""

    mean: Tensor
    variance: Tensor
    misfit: Tensor
    log_likelihood: Tensor
    share: Tensor


class _Change(NamedTuple):
    """From the classical estimates to the learned ones. J and b are the evidence at the classical mean."""

    shift: Tensor  # d, (..., step, n)
    variance: Tensor
    size: Tensor  # d^T J d, (..., step)
    pull: Tensor  # d^T b
    chance: Tensor  # the mean of the pull that comes of d having seen the same noise as b


class Fallback:
    """Follows a classical and a learned second pass over the same evidence, and says how to amend the classical one.

    Args:
        layout: Of the solved state, whose first ``spatial`` quantity is the learned one.
        reference: The station to which that quantity is relative.
    """

    def __init__(self, layout: StateLayout, reference: int) -> None:
        own = next(layout.slices[name] for name, quantity in layout.quantities.items() if quantity.spatial)
        self._own, self._reference = own, reference
        self._others = layout.indices([*range(own.start), *range(own.stop, layout.size)])
        self._changes: dict[bool, dict[int, _Change]] = {False: {}, True: {}}
        self._leads: list[Tensor] = []

    def follow(
        self, classical: Iterable[Estimates], learned: Iterable[Estimates], evidence: Callable[[slice], StepEvidence]
    ) -> Iterator[Estimates]:
        """Yield the ``classical`` estimates, and note how the ``learned`` ones differ."""
        for plain, other in zip(classical, learned, strict=True):
            self._changes[plain.smoothed][plain.steps.start] = self._change(plain, other, evidence(plain.steps))
            if plain.log_likelihood is not None and other.log_likelihood is not None:
                self._leads.append(other.log_likelihood - plain.log_likelihood)
            yield plain

    def amendment(self, *, smoothed: bool) -> Amendment:
        """For the filtered or the smoothed estimates, once `follow` has ended. It is finite whatever was learned."""
        runs, lead = [change for _, change in sorted(self._changes[smoothed].items())], torch.cat(self._leads, -1)
        shift, variance, size, pull, chance = (torch.cat(parts, lead.ndim - 1) for parts in zip(*runs, strict=True))
        share = learned_share((pull - chance + 0 * (lead + variance.sum(-1))).detach(), size.detach())
        shift, variance = (torch.where(share[..., None] > 0, each, 0) for each in (shift, variance))
        size, pull, lead = (torch.where(share > 0, each, 0) for each in (size, pull, lead))
        weight = share[..., None]
        mixed = weight * (variance + (1 - weight) * shift.square())
        return Amendment(weight * shift, mixed, share * (share * size - 2 * pull), share * lead, share)

    def _change(self, classical: Estimates, learned: Estimates, evidence: StepEvidence) -> _Change:
        own, others, reference = self._own, self._others, self._reference
        shift, spread = learned.mean - classical.mean, learned.cov - classical.cov
        # The regression of the learned TEC on the other quantities carries it to their classical distribution.
        among = learned.cov[..., others[:, None], others]
        factor, failed = torch.linalg.cholesky_ex(among + _JITTER * among.diagonal(dim1=-2, dim2=-1).diag_embed())
        slope = torch.cholesky_solve(learned.cov[..., others, own], factor).mT
        slope = torch.where(failed[..., None, None] > 0, torch.nan, slope)
        shift = shift[..., own] - matvec(slope, shift[..., others])
        # A covariance is also the response of its mean to the evidence, so this is the response of the shift.
        response = spread[..., own, :] - slope @ spread[..., others, :]
        conditional = learned.cov[..., own, own] - slope @ learned.cov[..., others, own]
        cov = (
            conditional + slope @ classical.cov[..., others[:, None], others] @ slope.mT - classical.cov[..., own, own]
        )
        variance = cov.diagonal(dim1=-2, dim2=-1) - 2 * cov[..., reference] + cov[..., reference, reference, None]
        terms = evidence.information.shifted(classical.mean - evidence.state)
        around = own.start, classical.mean.shape[-1] - own.stop
        return _Change(
            torch.nn.functional.pad(shift - shift[..., reference, None], around),
            torch.nn.functional.pad(variance, around),
            (shift * matvec(terms.matrix[..., own, own], shift)).sum(-1),
            (shift * terms.vector[..., own]).sum(-1),
            (response * terms.matrix[..., own, :]).sum((-2, -1)),
        )


def learned_share(benefit: Tensor, size: Tensor) -> Tensor:
    """How much of a change to take at each step (..., step), from 0 to 1.

    A share w lowers a step's squared error by 2 w ``benefit`` - w^2 ``size``, where the benefit is known only up to a
    noise whose variance is the size. The share is zero around a step where either is not finite.
    """
    broken = ~(benefit + size).isfinite()
    reach = 5 * _MEMORY_STEPS
    fading = torch.exp(-torch.arange(-reach, reach + 1, device=size.device, dtype=size.dtype).abs() / _MEMORY_STEPS)

    def nearby(values: Tensor, weights: Tensor) -> Tensor:
        return conv1d(values.reshape(-1, 1, size.shape[-1]), weights[None, None], padding=reach).view(size.shape)

    benefit, size = torch.where(broken, 0, benefit), torch.where(broken, 0, size.clamp_min(0))
    best = (nearby(benefit, fading) - _DOUBT * nearby(size, fading.square()).sqrt()) / nearby(size, fading)
    share = (_CAUTION * best).nan_to_num(0.0).clamp(0, 1) * (nearby(broken.to(size), fading) == 0)
    return (share * _GRID).round() / _GRID
