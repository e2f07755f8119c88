"""Tensors whose entries are expressions. A torch function called on one leaves its formula behind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchkf.kernels.tracing import operations
from torchkf.kernels.tracing.expressions import Expression, expression, leaves

_FILLING = {"empty_like": 0.0, "new_empty": 0.0, "ones_like": 1.0, "new_ones": 1.0, "full_like": None, "new_full": None}


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


class Recorder:
    """Records calls in one ``dtype``, and raises on anything it cannot follow, or after ``limit`` entries.

    Every number and tensor that a function brings in becomes entries of the input "constants". So a formula stays the
    same, and compiled, while its parameters change, and gradients find their way back to them.
    """

    def __init__(self, dtype: torch.dtype, limit: int) -> None:
        self.dtype, self._limit = dtype, limit
        self._entries = [expression(0.0)]
        self._constants: list[tuple[Tensor, int]] = []
        self._count = 0
        self._known: dict[int, np.ndarray] = {}

    def constants(self) -> Tensor:
        """Their values, and a zero so that there is always one."""
        if any(_version(value) != version for value, version in self._constants):
            raise NotImplementedError("the function changed a tensor after using it")
        parts = [value.to(self.dtype).flatten() for value, _ in self._constants]
        return torch.cat([*parts, torch.zeros(1, dtype=self.dtype, device="cpu")])

    def tensor(self, entries: Any, dtype: torch.dtype | None = None) -> Symbolic:
        entries, first = np.asarray(entries, dtype=object), len(self._entries)
        self._entries += [operations.as_number(expression(entry)) for entry in entries.flat]
        self._spend(0)
        serials = torch.arange(first, len(self._entries), device="cpu").view(entries.shape)
        return Symbolic(self, serials, dtype or self.dtype)

    def entries(self, value: Tensor | float) -> np.ndarray:
        if not isinstance(value, Symbolic):
            return self._constant(value)
        if value.recorder is not self:
            raise NotImplementedError("the function kept a tensor from an earlier call")
        return np.array([self._entries[i] for i in value.serials.flatten().tolist()], dtype=object).reshape(value.shape)

    def _constant(self, value: Tensor | float) -> np.ndarray:
        if not isinstance(value, Tensor):
            return self._new_constant(torch.tensor(float(value), dtype=self.dtype, device="cpu"))
        promotes = value.is_floating_point() and value.ndim > 0 and value.dtype != self.dtype
        if promotes or value.is_complex() or not value.is_cpu:
            raise NotImplementedError("the function mixes precisions or devices")
        if id(value) not in self._known:
            self._known[id(value)] = self._new_constant(value)
        return self._known[id(value)]

    def _new_constant(self, value: Tensor) -> np.ndarray:
        self._spend(value.numel())
        self._constants.append((value, _version(value)))
        self._count += value.numel()
        return np.array(leaves("constants", value.numel(), self._count - value.numel())).reshape(value.shape)

    def _spend(self, count: int) -> None:
        if len(self._entries) + self._count + count > self._limit:
            raise NotImplementedError("the function is too large to unroll")

    def record(self, name: str, operator: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not torch.is_grad_enabled():
            raise NotImplementedError("the function has a derivative of its own making")
        if name in operations.REARRANGING or name in _FILLING or name == "_to_copy":
            return self._rearrange(name, operator, args, kwargs)
        if name.endswith("_"):
            target, result = args[0], self.record(name[:-1], operator, args, kwargs)
            target.serials.copy_(result.serials)
            return target
        if name in operations.CONTRACTING:
            arrays = tree_map_only(Tensor, self.entries, list(args))
            if name.endswith("mm"):
                self._spend(arrays[-2].size * arrays[-1].shape[-1])
            return self.tensor(operations.CONTRACTING[name](*arrays, **kwargs))
        if name == "pow" and isinstance(args[1], int | float) and args[1] in range(-8, 9):
            return self._elementwise(lambda x: operations.whole_power(x, int(args[1])), args[:1], {}, self.dtype)
        if name in operations.COMPARING:
            return self._elementwise(operations.COMPARING[name], args, kwargs, torch.bool)
        if all(x.dtype == torch.bool for x in args if isinstance(x, Tensor)) and name in ("add", "sub"):
            raise NotImplementedError("arithmetic on flags")
        return self._elementwise(operations.ELEMENTWISE[name], args, kwargs, self.dtype)

    def _elementwise(
        self, function: Callable, args: Sequence[Any], kwargs: dict[str, Any], dtype: torch.dtype
    ) -> Tensor:
        arrays = [self.entries(x) if isinstance(x, Tensor | int | float) else x for x in [*args, *kwargs.values()]]

        def entry(*values: Any) -> Expression:
            return function(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))

        return self.tensor(np.frompyfunc(entry, len(arrays), 1)(*arrays), dtype)

    def _rearrange(self, name: str, operator: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        source = next(x for x in tree_leaves(args) if isinstance(x, Symbolic))
        dtype = kwargs.pop("dtype", None) or (self.dtype if name in ("cat", "stack") else source.dtype)
        if dtype not in (self.dtype, source.dtype) or any(isinstance(x, torch.dtype) for x in args):
            raise NotImplementedError("the function changes precision")
        if name in _FILLING:
            shape = args[1] if name.startswith("new") else source.shape
            value = self.entries(args[-1]).item() if _FILLING[name] is None else _FILLING[name]
            return self.tensor(np.full(tuple(shape), value, dtype=object), dtype)
        # Only the first argument is data. Any other tensor is an index.
        first = tree_map_only(Tensor, self._serials, args[0])
        if any(isinstance(x, Symbolic) for x in tree_leaves(args[1:])):
            raise NotImplementedError("an index depends on the state")
        return tree_map_only(
            Tensor, lambda serials: Symbolic(self, serials, dtype), operator(first, *args[1:], **kwargs)
        )

    def _serials(self, tensor: Tensor) -> Tensor:
        return (tensor if isinstance(tensor, Symbolic) else self.tensor(self.entries(tensor))).serials


class Symbolic(Tensor):
    """Holds its entries' serial numbers, so that views and writes behave as in torch. It has no values to read."""

    recorder: Recorder
    serials: Tensor

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, recorder: Recorder, serials: Tensor, dtype: torch.dtype) -> Symbolic:
        tensor = Tensor._make_wrapper_subclass(
            cls, serials.shape, serials.stride(), serials.storage_offset(), dtype=dtype, device=serials.device
        )
        tensor.recorder, tensor.serials = recorder, serials
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        recorder = next(x for x in tree_leaves((args, kwargs)) if isinstance(x, Symbolic)).recorder
        return recorder.record(operator.overloadpacket.__name__, operator, args, dict(kwargs or {}))
