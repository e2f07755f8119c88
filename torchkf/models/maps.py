"""One step's transition or observation as a map of the state, with its Jacobian."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import cut, identity, joint_shape, matvec, with_batch
from torchkf.linalg.tracing import on_host
from torchkf.models import checks
from torchkf.models.calls import named_inputs, needs


class AffineMap(NamedTuple):
    """``matrix @ x + offset``. A matrix with no dimensions is a multiple of the identity."""

    matrix: Tensor
    offset: Tensor | None

    def __call__(self, state: Tensor) -> Tensor:
        value = matvec(self.matrix, state.to(self.matrix.dtype))
        return value if self.offset is None else value + self.offset

    def linearise(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return self(state), self.matrix


class FunctionMap(NamedTuple):
    """A user's function of the state, with this step's other inputs filled in, plus an offset."""

    name: str
    function: Callable[..., Tensor]
    inputs: Mapping[str, Any]
    offset: Tensor | None
    like: Tensor  # has the dtype of the result
    size: int | None

    def __call__(self, state: Tensor) -> Tensor:
        value = self.function(state, **named_inputs(self.name, needs(self.function), self.inputs))
        label = f"the result of {self.name}"
        value = checks.conform(label, checks.as_tensor(label, value), self.like, "its data")
        checks.check_shape(label, value, "m" if self.size is None else self.size)
        if value.ndim < state.ndim:
            raise InputError(
                f"{self.name} turned shape {tuple(state.shape)} into {tuple(value.shape)}; "
                "it must act on the last axis alone"
            )
        return value if self.offset is None else value + self.offset

    def linearise(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The value (..., m) and Jacobian (..., m, n): the function's own ``jacobian`` if it has one."""
        own = getattr(self.function, "jacobian", None)
        if own is not None:
            value, label = self(state), f"the Jacobian of {self.name}"
            jacobian = own(state, **named_inputs(label, needs(own), self.inputs))
            checks.check_shape(label, jacobian, value.shape[-1], state.shape[-1])
            return value, checks.conform(label, jacobian, self.like, "its data")
        # Reverse mode is the quicker on a CPU while the rows are few. A device takes all columns at once.
        if self.like.is_complex() or state.device.type != "cpu" or (self.size or 0) > 2 * state.shape[-1]:
            return self._by_columns(state)
        return self._by_rows(state)

    def _by_rows(self, state: Tensor) -> tuple[Tensor, Tensor]:
        value, pull = torch.func.vjp(self.__call__, state)[:2]
        batch = joint_shape(value.shape[:-1], state.shape[:-1])
        if batch != state.shape[:-1]:  # the function has a batch of its own, over which a gradient would sum
            return self._by_rows(with_batch(state, batch, 1))
        # vmap crashes on a negative out_dims when the function ignores its input, so the axis is moved afterwards.
        (rows,) = torch.func.vmap(pull, in_dims=-2)(with_batch(identity(value.shape[-1], value), batch, 2))
        return value, rows.movedim(0, -2)

    def _by_columns(self, state: Tensor) -> tuple[Tensor, Tensor]:
        n, state = state.shape[-1], state.clone(memory_format=torch.contiguous_format)
        directions = identity(n, state)
        if state.is_complex():
            directions = torch.cat([directions, 1j * directions])

        def push(direction: Tensor) -> tuple[Any, ...]:
            return torch.func.jvp(self.__call__, (state,), (direction.expand_as(state),))

        values, columns = torch.func.vmap(push)(directions)
        value, (along_real, along_imaginary) = values.select(0, 0), cut(columns.movedim(0, -1), n, -1)
        if state.is_complex():
            self._check_holomorphic(along_real, along_imaginary)
        return value, along_real

    def _check_holomorphic(self, along_real: Tensor, along_imaginary: Tensor) -> None:
        if on_host(along_real):
            mismatch = (along_imaginary - 1j * along_real).abs().max()
            if mismatch > torch.finfo(along_real.dtype).eps ** 0.5 * along_real.abs().max():
                raise InputError(
                    f"{self.name} has no complex derivative (it uses abs, conj or real): "
                    "hold the real and imaginary parts in a real state"
                )


Map = AffineMap | FunctionMap
