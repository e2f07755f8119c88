"""Indexing and joining batches of beliefs, however each holds its covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import with_batch
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.models import checks

if TYPE_CHECKING:
    from torchkf.models.gaussian import Gaussian

# Entries of a belief's memory that begin so are zero until there is something to remember.
CORRELATION = "noise_cross_cov/"

# From each belief's tensor, which has that belief's whole batch, and the number of dimensions after the batch.
Join = Callable[[list[Tensor], int], Tensor]


def combined(beliefs: Sequence[Gaussian], join: Join) -> Gaussian:
    """The belief whose every tensor is ``join`` of the beliefs' own."""
    first, batches = beliefs[0], [tuple(belief.mean.shape[:-1]) for belief in beliefs]
    for other in beliefs[1:]:
        checks.check_shape("a belief's mean", other.mean, first.mean.shape[-1], why=" to match the first")
        checks.conform("a belief's mean", other.mean, first.mean, "the first")
        if other.spread.size != first.spread.size:
            raise InputError(f"the beliefs' covariances have {first.spread.size} and {other.spread.size} rows")

    def joined(tensors: Sequence[Tensor], event_ndim: int) -> Tensor:
        return join([with_batch(*pair, event_ndim) for pair in zip(tensors, batches, strict=True)], event_ndim)

    spreads = _alike([belief.spread for belief in beliefs])
    ndims = (spreads[0].event_ndim, 1)
    parts = zip(zip(*[spread.tensors for spread in spreads], strict=True), ndims, strict=False)
    spread = type(spreads[0])(*[joined(tensors, ndim) for tensors, ndim in parts])
    flat = None
    if any(belief.flat is not None for belief in beliefs):
        nowhere = first.mean.new_zeros(spread.size, 1)
        flat = joined(_padded([nowhere if belief.flat is None else belief.flat for belief in beliefs]), 2)
    memory = _memory([belief.memory for belief in beliefs], batches, join)
    manifold = next((belief.manifold for belief in beliefs if belief.manifold is not None), None)
    return first.of(joined([belief.mean for belief in beliefs], 1), spread, flat, memory, manifold)


def is_per_sequence(remembered: Tensor, batch: Sequence[int]) -> bool:
    """An entry of the memory belongs to the sequences if it begins with their batch, and otherwise to all of them."""
    return tuple(remembered.shape[: len(batch)]) == tuple(batch)


def _memory(memories: list[Mapping[str, Tensor]], batches: list[tuple[int, ...]], join: Join) -> dict[str, Tensor]:
    joined = {}
    for key in dict.fromkeys(key for memory in memories for key in memory):
        held, batch = next(
            (memory[key], batch) for memory, batch in zip(memories, batches, strict=True) if key in memory
        )
        if not key.startswith(CORRELATION) and any(key not in memory for memory in memories):
            raise InputError(f"only some of the beliefs remember '{key}': update the new ones once before joining them")
        if not is_per_sequence(held, batch):
            joined[key] = held
            continue
        event = held.shape[len(batch) :]
        pairs = zip(memories, batches, strict=True)
        joined[key] = join(
            [memory.get(key, held.new_zeros(())).expand(*own, *event) for memory, own in pairs], len(event)
        )
    return joined


def _alike(spreads: list[Covariance]) -> list[Covariance]:
    first = spreads[0]
    if any(isinstance(each, Factor) and each.slack is not None for each in spreads):  # only a matrix has its derivative
        return [Dense(each.matrix) for each in spreads]
    if all(type(each) is type(first) and each.values.shape[-1] == first.values.shape[-1] for each in spreads):
        return spreads
    if any(isinstance(each, Dense) for each in spreads):
        return [Dense(each.matrix) for each in spreads]
    return [Factor(scale) for scale in _padded([each.scale for each in spreads])]


def _padded(matrices: list[Tensor]) -> list[Tensor]:
    width = max(matrix.shape[-1] for matrix in matrices)
    return [torch.nn.functional.pad(matrix, (0, width - matrix.shape[-1])) for matrix in matrices]
