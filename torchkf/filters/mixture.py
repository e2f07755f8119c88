"""The beliefs of several models about one state, of which each model may hold only a part."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.base import Filter
from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.linalg.basics import beside, identity, joint_shape, matvec, per_matrix, safe_sqrt, stack_steps, with_batch
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.models.belief_batch import combined
from torchkf.models.gaussian import Gaussian
from torchkf.models.manifold import Manifold, minus, plus


class Mixture(NamedTuple):
    """One belief for each model, over the whole state, and the logarithms (..., k) of the models' probabilities."""

    beliefs: tuple[Gaussian, ...]
    log_probabilities: Tensor

    @property
    def probabilities(self) -> Tensor:
        """(..., k)."""
        return self.log_probabilities.exp()

    @property
    def merged(self) -> Gaussian:
        """The Gaussian with the mixture's mean and covariance."""
        return moments_of(self.beliefs, self.probabilities)


class MemberFilter:
    """A filter, and the place of its state in the whole."""

    def __init__(self, kf: Filter, indices: tuple[int, ...], whole: Gaussian) -> None:
        self.filter, self.indices, self.manifold = kf, indices, whole.manifold
        n, self.rows = whole.mean.shape[-1], None
        if indices != tuple(range(n)):
            self.rows = torch.stack([identity(n, whole.mean).select(0, index) for index in indices])

    def own(self, belief: Gaussian) -> Gaussian:
        manifold = self.filter.model.state_manifold
        if self.rows is None:
            return belief.on(manifold)
        cov = _mapped(belief.spread, self.rows)
        return Gaussian.of(matvec(self.rows, belief.mean), cov, None, belief.memory, manifold)

    def whole(self, belief: Gaussian, before: Gaussian | None = None) -> Gaussian:
        """The other states are zero, or else follow from these as they did ``before`` an update."""
        if self.rows is None:
            return belief.on(self.manifold)
        if before is None:
            padded = _mapped(belief.spread, self.rows.mT)
            return Gaussian.of(matvec(self.rows.mT, belief.mean), padded, None, belief.memory, self.manifold)
        prior, cov = self.own(before), before.spread.matrix
        gain = solve_semidefinite(prior.spread.matrix, self.rows @ cov).mH
        rest = identity(cov.shape[-1], cov) - gain @ self.rows
        form = STANDARD if isinstance(belief.spread, Dense) else SQUARE_ROOT
        spread = form.combine([(rest, before.spread), (gain, belief.spread)])
        mean = plus(self.manifold, before.mean, matvec(gain, prior.minus(belief.mean)))
        return Gaussian.of(mean, spread, None, belief.memory, self.manifold)


def _mapped(spread: Covariance, matrix: Tensor) -> Covariance:
    return (STANDARD if isinstance(spread, Dense) else SQUARE_ROOT).combine([(matrix, spread)])


def joint_manifold(members: list[MemberFilter]) -> Manifold | None:
    manifolds = [member.filter.model.state_manifold for member in members]
    if all(member.rows is None for member in members) and all(each == manifolds[0] for each in manifolds):
        return manifolds[0]
    if not all(each is None or each.only_angles for each in manifolds):
        raise InputError("models whose states differ may hold angles, but no other manifold")
    pairs = zip(members, manifolds, strict=True)
    angles = {member.indices[angle] for member, each in pairs if each is not None for angle in each.angles}
    return Manifold(angles=sorted(angles)) if angles else None


def moments_of(beliefs: Sequence[Gaussian], weights: Tensor) -> Gaussian:
    manifold = beliefs[0].manifold
    means = stack_steps([each.mean for each in beliefs], 1)
    batch = joint_shape(means.shape[:-1], weights.shape)
    likeliest = with_batch(weights, batch, 0).argmax(-1, keepdim=True).unsqueeze(-1)
    centre = with_batch(means, batch, 1).take_along_dim(likeliest, -2)
    mean = plus(manifold, centre, (weights.unsqueeze(-1) * minus(manifold, means, centre)).sum(-2, keepdim=True))
    apart = minus(manifold, means, mean).unsqueeze(-1)
    spread: Covariance
    if any(isinstance(each.spread, Dense) for each in beliefs):
        covs = stack_steps([each.spread.matrix for each in beliefs], 2)
        spread = Dense((per_matrix(weights) * (covs + apart * apart.mH)).sum(-3))
    else:
        roots = per_matrix(safe_sqrt(weights)).unbind(-3)
        triples = zip(beliefs, apart.unbind(-3), roots, strict=True)
        spread = SQUARE_ROOT.combine(
            [(None, Factor(root * beside(each.spread.scale, gap))) for each, gap, root in triples]
        )
    return Gaussian.of(mean.squeeze(-2), spread, None, None, manifold)


def mixture_where(active: Tensor, new: Mixture, old: Mixture) -> Mixture:
    def chosen(tensors: list[Tensor], ndim: int) -> Tensor:
        return torch.where(active.reshape(*active.shape, *[1] * ndim), tensors[0], tensors[1])

    beliefs = tuple(combined(pair, chosen) for pair in zip(new.beliefs, old.beliefs, strict=True))
    return Mixture(beliefs, chosen([new.log_probabilities, old.log_probabilities], 1))
