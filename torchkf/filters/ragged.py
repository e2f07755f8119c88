"""Batches whose sequences differ in length. Past its end a sequence has no data, and its state stands still."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.linearisation import Linearisation
from torchkf.linalg.basics import as_matrix, identity, joint_shape, per_matrix, with_batch
from torchkf.linalg.covariance import Covariance
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.belief_batch import combined
from torchkf.models.gaussian import Gaussian, without_spent_flat
from torchkf.models.linear_system import LinearSystem


def active_steps(lengths: Any, steps: int | None, like: Tensor) -> Tensor:
    """Which steps (..., T) lie within ``lengths`` (...)."""
    if steps is None:
        raise InputError("lengths needs a tensor or a list as y, not a stream")
    counts = checks.as_tensor("lengths", lengths)
    if counts.is_complex() or (
        has_values(counts) and not ((counts == counts.round()) & (counts >= 1) & (counts <= steps)).all()
    ):
        raise InputError(f"lengths must be whole numbers from 1 to {steps}, the number of steps in y")
    return torch.arange(steps, device=like.device) < counts.to(like.device).unsqueeze(-1)


def standing(
    moving: Tensor, belief: Gaussian, linear: Linearisation, noise: Covariance
) -> tuple[Linearisation, Covariance]:
    """A step's transition and noise, which are the identity and none for sequences that are not ``moving`` (...)."""
    n = belief.spread.size
    still = identity(n, belief.mean) if linear.frame is None else linear.frame
    value = torch.where(moving.unsqueeze(-1), linear.value, belief.mean)
    jacobian = torch.where(per_matrix(moving), as_matrix(linear.jacobian, n), still)
    moving = moving.reshape(*moving.shape, *[1] * noise.event_ndim)
    return linear._replace(value=value, jacobian=jacobian), noise.map(lambda values: torch.where(moving, values, 0))


def standing_system(system: LinearSystem, moving: Tensor) -> LinearSystem:
    """`standing`, for all the steps (..., S) of a linear model at once."""
    F, offset, Q = system[:3]
    return system._replace(
        transition=torch.where(per_matrix(moving), F, identity(F.shape[-1], F)),
        transition_offset=None if offset is None else torch.where(moving.unsqueeze(-1), offset, 0),
        process_noise=torch.where(per_matrix(moving), Q, 0),
    )


def vectors_at_ends(vectors: Tensor, active: Tensor) -> Tensor:
    """From (..., T, k), each sequence's own last one. Every sequence must have a step."""
    return _taken(vectors, active.sum(-1, keepdim=True) - 1, 1).squeeze(-2)


def _last(active: Tensor) -> Tensor:
    """For each step (..., T), itself or the last of its sequence."""
    return active.cumsum(-1) - 1


def _taken(tensor: Tensor, index: Tensor, event_ndim: int) -> Tensor:
    """The steps ``index`` (..., S) of a tensor (..., T, *event)."""
    batch = joint_shape(tensor.shape[: -1 - event_ndim], index.shape[:-1])
    index = index.reshape(*index.shape, *[1] * event_ndim).expand(*batch, -1, *tensor.shape[tensor.ndim - event_ndim :])
    return with_batch(tensor, batch, event_ndim + 1).gather(-1 - event_ndim, index)


def held(states: Gaussian, active: Tensor) -> Gaussian:
    """Beliefs (..., T, n), with each sequence's last in place of all that follow it."""
    index = _last(active)
    return combined([states.with_memory({})], lambda tensors, ndim: _taken(tensors[0], index, ndim))


def at_ends(belief_at: Callable[[int], Gaussian], active: Tensor) -> Gaussian:
    """Each sequence's belief at its own last step, from the beliefs of the steps at which any ends."""
    ends = active.sum(-1) - 1
    steps = ends.unique().tolist() if has_values(ends) else list(range(active.shape[-1]))

    def chosen(tensors: list[Tensor], ndim: int) -> Tensor:
        result = tensors[0]
        for step, tensor in zip(steps, tensors, strict=True):
            result = torch.where((ends == step).reshape(*ends.shape, *[1] * ndim), tensor, result)
        return result

    return without_spent_flat(combined([belief_at(step) for step in steps], chosen))
