"""A model's functions as formulas that a kernel can hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.tracing.expressions import Program, leaves
from torchkf.kernels.tracing.recorder import Recorder
from torchkf.models.calls import named_inputs, needs


class Function(NamedTuple):
    """A user's function, and the inputs besides the state that it names, each as (..., S, k)."""

    name: str
    call: Callable[..., Tensor]
    size: int
    inputs: Mapping[str, Tensor]
    scalars: frozenset[str]
    """The inputs that the function is given with no dimensions."""

    def packed_inputs(self) -> dict[str, Tensor]:
        return {f"{self.name}_{key}_inputs": value for key, value in self.inputs.items()}

    def evaluate(self, state: Tensor, inputs: Mapping[str, Tensor], *, with_jacobian: bool) -> Tensor:
        """The values, then any Jacobian that the function gives itself, along one last axis."""
        named = {key: value.reshape(()) if key in self.scalars else value for key, value in inputs.items()}
        value = self.call(state, **named_inputs(self.name, needs(self.call), named))
        if value.shape != (*state.shape[:-1], self.size) or value.dtype != state.dtype:
            raise NotImplementedError("the function has a batch or a precision of its own")
        own = getattr(self.call, "jacobian", None) if with_jacobian else None
        if own is None:
            return value
        jacobian = own(state, **named_inputs(self.name, needs(own), named))
        if jacobian.shape[-2:] != (self.size, state.shape[-1]):
            raise NotImplementedError("the Jacobian has the wrong shape")
        return torch.cat([value, jacobian.expand(*value.shape, -1).flatten(-2)], -1)


def trace(function: Function, recorder: Recorder, shape: tuple[int, ...], *, with_jacobian: bool) -> Program:
    """The formula for a state of ``shape``, whose leading sizes are 1."""

    def symbolic(name: str, *shape: int) -> Tensor:
        return recorder.tensor(np.array(leaves(name, math.prod(shape))).reshape(shape))

    inputs = {key: symbolic(f"{function.name}_{key}_inputs", x.shape[-1]) for key, x in function.inputs.items()}
    result = function.evaluate(symbolic("x", *shape), inputs, with_jacobian=with_jacobian)
    return Program.of(list(recorder.entries(result).flat))


def run_in_torch(formula: Program, state: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
    """The formula's results (..., results) for a state (..., n) and its other inputs (..., k)."""
    columns = {name: tensor.unbind(-1) for name, tensor in {**inputs, "x": state}.items()}
    results = formula.run(columns, lambda number: state.new_full((), number), _apply)
    return torch.stack(torch.broadcast_tensors(state[..., 0], *results)[1:], -1)


def _apply(operation: str, *operands: Any) -> Tensor:
    return getattr(torch, {"select": "where", "equal": "eq", "fabs": "abs"}.get(operation, operation))(*operands)


def agrees(function: Function, formula: Program, constants: Tensor, state: Tensor) -> bool:
    """Whether the function, called as usual on a batch of states, gives what its formula gives.

    A recording cannot see a function that draws random numbers, counts its calls, or mixes the sequences of a batch.
    """
    inputs = {key: value[..., -1, :] for key, value in function.inputs.items()}
    packed = {f"{function.name}_{key}_inputs": value for key, value in inputs.items()}
    expected = run_in_torch(formula, state, {**packed, "constants": constants})
    actual = function.evaluate(state, inputs, with_jacobian=expected.shape[-1] > function.size)
    scale = actual.abs().nan_to_num(0.0).reshape(-1, actual.shape[-1]).amax(0) + 1e-3 * state.abs().amax()
    close = (actual - expected).abs() <= torch.finfo(state.dtype).eps ** 0.6 * scale
    return bool((close | (actual.isnan() & expected.isnan())).all())
