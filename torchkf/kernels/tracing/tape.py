"""Lists the operators that a function applies to its inputs. That is cheap, so it can be done at every call."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchkf.kernels.tracing import Untraceable
from torchkf.kernels.tracing.operations import COMPARING, ELEMENTWISE

MOST_OPERATORS = 5000
CHANGES_ITSELF = "changes its own state when it is called"


@dataclass(frozen=True)
class Slot:
    """The tensor of this number: the inputs and the operators' results are counted as they arise."""

    number: int


@dataclass(frozen=True)
class Constant:
    """The real number or tensor at this place among those that the function brought in itself.

    It has the shape ``whole``, and only repeats its first part of the shape ``shape``. A matrix that lies in memory
    ``by_columns`` is read so, and needs no copy.
    """

    place: int
    shape: tuple[int, ...] = ()
    whole: tuple[int, ...] = ()
    by_columns: bool = False


@dataclass(frozen=True)
class Integers:
    """A tensor of indices or flags. Unlike real numbers, they are part of the formula."""

    values: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype


class TapeInput(NamedTuple):
    """An input, of shape ``lead + event``."""

    name: str
    lead: tuple[int, ...]
    event: tuple[int, ...]


class Applied(NamedTuple):
    operator: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]


class _Look(NamedTuple):
    """All that the tape knows of a tensor that was made from its inputs."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


def _look(tensor: Tensor) -> _Look:
    return _Look(tensor.shape, tensor.stride(), int(tensor.storage_offset()), tensor.dtype)


_looks: dict[Hashable, _Look | list[_Look]] = {}  # of the results of operators that have been applied before


class Tape(TorchDispatchMode):
    """Records inside a ``with`` block. Its ``lines`` hold no real number, so they stay while parameters change.

    An operator runs only the first time that it meets such arguments, to show the shapes of its results, so a repeated
    recording launches nothing. It refuses a write to the memory of any of the ``guarded`` tensors.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # no tape runs under the compiler, which would take a second to import

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded in operator.tags:
            raise Untraceable("draws random numbers")
        if Taped in types:
            return self._record(operator, args, kwargs or {})
        if self._guarded and operator._schema.is_mutable:
            given = dict(zip((each.name for each in operator._schema.arguments), args, strict=False)) | (kwargs or {})
            names = [each.name for each in operator._schema.arguments if each.alias_info and each.alias_info.is_write]
            if any(_memory(x) in self._guarded for x in tree_leaves([*map(given.get, names)]) if x is not None):
                raise Untraceable(CHANGES_ITSELF)
        return operator(*args, **kwargs or {})

    def __init__(self, like: Tensor, guarded: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self._guarded = {*map(_memory, guarded)}
        self.like = like
        self.lines: list[TapeInput | Applied] = []
        self.constants: list[Tensor | float] = []
        self._known: dict[Hashable, Constant] = {}
        self._versions: list[tuple[Tensor, int]] = []
        self._count = 0

    def source(self, name: str, lead: Sequence[int], *event: int) -> Tensor:
        self.lines.append(TapeInput(name, tuple(lead), event))
        return self._new(_look(torch.empty((*lead, *event), dtype=self.like.dtype, device="meta")))

    def finish(self, results: Sequence[Tensor]) -> tuple[Any, ...]:
        """What stands for the results in the lines."""
        if any(_version(tensor) != version for tensor, version in self._versions):
            raise Untraceable("changes a tensor after using it")
        return tuple(map(self._described, results))

    def _record(self, operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name = operator.overloadpacket.__name__
        if not torch.is_grad_enabled():
            raise Untraceable("has a derivative of its own making")
        if name in ("_local_scalar_dense", "equal", "allclose", "nonzero", "is_nonzero"):
            raise Untraceable("reads a value, or branches on one")
        if len(self.lines) > MOST_OPERATORS:
            raise Untraceable("is too large to unroll")
        in_place = name.endswith("_")
        if "out" in kwargs or (in_place and not isinstance(args[0], Taped)):
            raise Untraceable("writes into a tensor that was not made from the state (use x.new_zeros)")
        given = list(args)
        if name in ("pow", "pow_", "linalg_vector_norm"):  # a whole exponent is part of the formula
            given[1:2] = [int(x) if isinstance(x, float) and x.is_integer() else x for x in args[1:2]]
        elif name.rstrip("_") in ELEMENTWISE or name in COMPARING:  # another number must not need another kernel
            given = [float(x) if type(x) is int else x for x in args]
        described = tuple((key, self._described(value)) for key, value in kwargs.items() if key != "device")
        self.lines.append(line := Applied(operator, self._described(given), described))
        key = line, _kinds([*args, *kwargs.values()]), self.like.dtype, torch.get_default_dtype()
        if (looks := _looks.get(key)) is None:
            if len(_looks) >= 4 * MOST_OPERATORS:
                _looks.clear()
            looks = _looks[key] = self._tried(operator, args, kwargs)
        if name in ("add", "add_", "sub", "sub_") and isinstance(looks, _Look) and looks.dtype == torch.bool:
            raise Untraceable("does arithmetic on flags")
        if torch.Tag.inplace_view in operator.tags:  # as in the product of a vector and a matrix
            with torch._C._DisableTorchDispatch():
                operator(*args, **kwargs)
        if in_place:
            return args[0]
        return self._new(looks) if isinstance(looks, _Look) else [*map(self._new, looks)]

    def _tried(self, operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> _Look | list[_Look]:
        def look(value: Tensor) -> _Look:
            if value.dtype not in (self.like.dtype, torch.bool) or value.device != self.like.device:
                raise Untraceable(f"turns {self.like.dtype} into {value.dtype}, or changes the device")
            return _look(value if operator.is_view else value.contiguous())

        result = operator(*self._stand_in(args), **{key: self._stand_in(value) for key, value in kwargs.items()})
        return look(result) if isinstance(result, Tensor) else [*map(look, result)]

    def _stand_in(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [*map(self._stand_in, value)]
        if not isinstance(value, Taped):
            return value
        shape, strides, offset, dtype = _look(value)
        extent = offset + 1 + sum(max(size - 1, 0) * stride for size, stride in zip(shape, strides, strict=True))
        return self.like.new_ones(extent, dtype=dtype).as_strided(shape, strides, offset)

    def _new(self, look: _Look) -> Tensor:
        self._count += 1
        return Taped(self, self._count - 1, look)

    def _described(self, value: Any) -> Any:
        if isinstance(value, Taped):
            if value.tape is not self:
                raise Untraceable("keeps a tensor from an earlier call")
            return Slot(value.number)
        if isinstance(value, list | tuple):
            return tuple(map(self._described, value))
        if isinstance(value, float):
            self.constants.append(value)
            return Constant(len(self.constants) - 1)
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            raise Untraceable("uses complex numbers")
        if not isinstance(value, Tensor):
            return value
        if not value.is_floating_point():
            return Integers(tuple(value.flatten().tolist()), tuple(value.shape), value.dtype)
        # Each call of a layer makes a new view of the same weights.
        base = value if value._base is None else value._base
        key = id(base), value.storage_offset(), value.shape, value.stride(), value.requires_grad
        if key not in self._known:
            by_columns = value.ndim > 1 and value.stride(-2) == 1 < value.stride(-1)
            self._known[key] = Constant(len(self.constants), _distinct(value), tuple(value.shape), by_columns)
            self.constants.append(value)
            self._versions.append((value, _version(value)))
        return self._known[key]


def _distinct(tensor: Tensor) -> tuple[int, ...]:
    """The shape without the copies that a function makes of a constant for the two sequences of its batch."""
    shape = [1 if stride == 0 else size for size, stride in zip(tensor.shape, tensor.stride(), strict=True)]
    unread = tensor.requires_grad or (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    for axis, size in enumerate(() if unread else shape):
        if size > 2 or (size == 2 and not torch.equal(tensor.select(axis, 0), tensor.select(axis, 1))):
            break
        shape[axis] = 1
    return tuple(shape)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _kinds(value: Any) -> Any:
    """What a line leaves out of its arguments, and the results' shapes and types depend on."""
    if isinstance(value, list | tuple):
        return tuple(map(_kinds, value))
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.storage_offset(), value.dtype, value.device
    return value if isinstance(value, torch.device) else type(value)


class Taped(Tensor):
    """A tensor that the function cannot read."""

    tape: Tape
    number: int

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, tape: Tape, number: int, look: _Look) -> Taped:
        tensor = Tensor._make_wrapper_subclass(cls, *look[:3], dtype=look.dtype, device=tape.like.device)
        tensor.tape, tensor.number = tape, number
        return tensor

    def _unreadable(self, *_: Any, **__: Any) -> Any:
        raise Untraceable("reads a value, or leaves torch")

    numpy = tolist = __array__ = __dlpack__ = _unreadable

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise Untraceable("uses the state outside the call, or in another thread")
