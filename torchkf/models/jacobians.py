"""Jacobians of a function that acts on the last axis, each sequence of a batch by itself."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchkf.linalg.basics import cut, identity, joint_shape, with_batch

Function = Callable[[Tensor], Tensor]
# Told whether one sequence's result was seen to depend on another's state.
Mixing = Callable[[bool], None]

# torch keeps one level of forward-mode differentiation for the whole process.
_FORWARD_MODE = threading.RLock()


def by_rows(function: Function, state: Tensor, mixing: Mixing | None = None) -> tuple[Tensor, Tensor]:
    """The value (..., m) and the Jacobian (..., m, n), in reverse mode."""
    value, pull = torch.func.vjp(function, state)[:2]
    batch = joint_shape(value.shape[:-1], state.shape[:-1])
    if batch != state.shape[:-1]:  # the function has a batch of its own, over which a gradient would sum
        return by_rows(function, with_batch(state, batch, 1), mixing)
    if mixing is not None and value.shape[:-1] == batch:
        mixing(_leaks(lambda weights: pull(weights)[0], value))
    # vmap crashes on a negative out_dims when the function ignores its input, so the axis is moved afterwards.
    (rows,) = torch.func.vmap(pull, in_dims=-2)(with_batch(identity(value.shape[-1], value), batch, 2))
    return value, rows.movedim(0, -2)


def by_columns(function: Function, state: Tensor, mixing: Mixing | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The value, and the derivatives (..., m, n) along the real axes and along any imaginary ones, in forward mode."""
    n, state = state.shape[-1], state.clone(memory_format=torch.contiguous_format)
    directions = identity(n, state)
    if state.is_complex():
        directions = torch.cat([directions, 1j * directions])
    count, probes = len(directions), [] if mixing is None else _probes(state)
    if probes:
        directions = with_batch(directions, state.shape[:-1], 2).movedim(-2, 0)
        directions = torch.cat([directions, torch.stack(probes)])

    def push(direction: Tensor) -> tuple[Any, ...]:
        return torch.func.jvp(function, (state,), (direction.expand_as(state),))

    with nullcontext() if torch.compiler.is_compiling() else _FORWARD_MODE:
        if torch.compiler.is_exporting():  # which cannot follow vmap
            values, columns = map(torch.stack, zip(*map(push, directions.unbind()), strict=True))
        else:
            values, columns = torch.func.vmap(push)(directions)
    columns, answers = cut(columns, count, 0)
    if probes and mixing is not None and answers.shape[1:-1] == state.shape[:-1]:
        mixing(any(_strays(*pair) for pair in zip(probes, answers, strict=True)))
    return values.select(0, 0), *cut(columns.movedim(0, -1), n, -1)


def _probes(like: Tensor) -> list[Tensor]:
    """Uneven weights on the first sequence alone, and on the last alone; none if there is only one."""
    size = like.shape[-1]
    if like.numel() <= size:
        return []
    probes = like.new_zeros(2, like.numel() // size, size)
    probes[0, 0] = probes[1, -1] = torch.arange(2, size + 2, device=like.device).sqrt()
    return list(probes.reshape(2, *like.shape))


def _leaks(derivative: Function, like: Tensor) -> bool:
    with torch.no_grad():
        return any(_strays(probe, derivative(probe)) for probe in _probes(like))


def _strays(probe: Tensor, answer: Tensor) -> bool:
    return bool(((answer.abs() > 0).any(-1) & (probe == 0).all(-1)).any())
