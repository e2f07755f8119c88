"""Everything that a function can read or change, found without calling it.

A formula may stand for a function only if that has no state. So before any call, the objects that its code can name
are walked. One whose state cannot be seen (an iterator, a random generator, a file, a clock) ends the attempt. The
others are copied, so that a change shows afterwards and can be undone.
"""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import numbers
import operator
import types
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchkf.kernels.tracing import Untraceable

MOST_OBJECTS = 20_000
MOST_NUMBERS = 1 << 22

# Their functions keep no state, except those that `_REFUSED_NAMES` lists, and torch's random numbers.
_LIBRARIES = frozenset(
    """_functools _operator abc cmath collections dataclasses einops enum functools itertools math numbers numpy
    operator torch torchkf typing""".split()  # noqa: SIM905
)
_REFUSED_NAMES = {
    **dict.fromkeys(["random", "seed", "manual_seed"], "may draw random numbers"),
    **dict.fromkeys(["register_hook", "retain_grad", "backward"], "hooks into autograd"),
    **dict.fromkeys(["requires_grad", "grad", "grad_fn", "is_leaf", "is_grad_enabled"], "looks at autograd's state"),
    **dict.fromkeys(["save", "savez", "savetxt", "tofile", "load", "loadtxt", "fromfile"], "may use a file"),
    **dict.fromkeys(["__dict__", "__globals__", "attrgetter", "methodcaller"], "looks names up as it runs"),
}
_REFUSED_BUILTINS = frozenset(
    """__import__ breakpoint compile delattr eval exec getattr globals hash id input locals open print setattr
    vars""".split()  # noqa: SIM905
)
_INERT = (
    *(numbers.Number, str, bytes, range, slice, enum.Enum, types.NoneType, types.EllipsisType, types.UnionType),
    *(types.GenericAlias, np.generic, np.dtype, np.ufunc, torch.dtype, torch.device, torch.finfo, torch.layout),
    *(torch.memory_format, torch._ops.OpOverload, torch._ops.OpOverloadPacket, types.MethodDescriptorType),
    *(types.WrapperDescriptorType, types.GetSetDescriptorType, types.MemberDescriptorType),
)
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
_MODULE_OWN = frozenset(vars(nn.Module()))
_UNCALLED = frozenset("__init__ __post_init__ __new__ __repr__ __str__ __eq__ __hash__ __setattr__ __delattr__".split())  # noqa: SIM905
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8
_ABSENT = object()


class _Names(NamedTuple):
    globals: frozenset[str]
    attributes: frozenset[str]
    refusal: str | None


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    """Those that the code uses, with the functions defined inside it."""
    inner = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    found = {name for each in inner for name in each.globals}
    attributes = {name for each in inner for name in each.attributes}
    refusal, handlers = next((each.refusal for each in inner if each.refusal), None), 0
    for step in dis.get_instructions(code):
        if step.opname.endswith("_GLOBAL"):
            found.add(step.argval)
        elif step.opname.endswith(("_ATTR", "_METHOD", "IMPORT_FROM")):
            attributes.add(step.argval)
        elif step.opname == "IMPORT_NAME" and not _is_library(step.argval):
            refusal = f"imports {step.argval}"
        handlers += (step.opname == "PUSH_EXC_INFO") - (step.opname == "WITH_EXCEPT_START")
    for name in attributes & _REFUSED_NAMES.keys():
        refusal = f"{_REFUSED_NAMES[name]} ({name})"
    # It could catch the error that stops a recording, and go on along another branch.
    return _Names(frozenset(found), frozenset(attributes), "catches exceptions" if handlers > 0 else refusal)


def _is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES and "random" not in module


class Reach:
    """A copy of the state that ``function`` can reach, through its ``methods`` too. Raises `Untraceable`."""

    def __init__(self, function: object, *methods: str) -> None:
        self.tensors: list[Tensor] = []
        self.not_copied: list[Tensor] = []  # those on a device, which the caller must keep from being written to
        self._watched: list[tuple[Callable[[], bool], Callable[[], object]]] = []
        self._attributes = {"forward", *methods}
        self._namespaces: list[tuple[Mapping[str, Any], set[str]]] = []
        self._pending: list[Any] = [function]
        self._numbers = 0
        seen: dict[int, object] = {}
        while self._pending:
            while self._pending:
                value = self._pending.pop()
                if not isinstance(value, _INERT) and id(value) not in seen:
                    seen[id(value)] = value
                    self._visit(value)
                if len(seen) + len(self._pending) > MOST_OBJECTS:
                    raise Untraceable("reaches too many objects to check them for state")
            for namespace, followed in self._namespaces:
                new = (namespace.keys() & self._attributes) - followed
                followed |= new
                self._pending += [namespace[name] for name in new]
        self._namespaces.clear()

    def is_unchanged(self) -> bool:
        return all(same() for same, _ in self._watched)

    def restore(self) -> None:
        for same, put_back in self._watched:
            if not same():
                put_back()

    def _visit(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self._visit_tensor(value)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            self._count(value.size)
            saved = value.copy()
            self._watched.append((lambda: value.tobytes() == saved.tobytes(), lambda: np.copyto(value, saved)))
        elif isinstance(value, tuple | frozenset):
            self._pending += value
            self._visit_class(type(value))
        elif type(value) in (dict, OrderedDict, defaultdict):
            self._watch_dict(value)
            self._pending += [*value, *value.values(), getattr(value, "default_factory", None)]
        elif type(value) in (list, set, deque):
            self._watch_items(value)
            self._pending += value
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.MethodType):
            self._pending += [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            self._pending += [value.func, value.args, value.keywords, vars(value)]
        elif isinstance(value, staticmethod | classmethod):
            self._pending.append(value.__func__)
        elif isinstance(value, property):
            self._pending += [value.fget, value.fset]
        elif isinstance(value, types.ModuleType):
            if not _is_library(value.__name__):
                self._follow(value)
        elif isinstance(value, type):
            self._visit_class(value)
            if _is_own(value):
                self._pending += [getattr(value, name, None) for name in ("__init__", "__post_init__")]
            elif not (_is_library(value.__module__) or value.__module__ == "builtins"):
                raise Untraceable(f"uses {value.__name__}, whose state cannot be seen")
        elif _is_written_in_python(type(value)) or type(value) is types.SimpleNamespace:
            self._visit_instance(value)
        else:
            self._visit_compiled(value)

    def _visit_compiled(self, value: Any) -> None:
        name, owner = getattr(value, "__name__", type(value).__name__), getattr(value, "__self__", None)
        module = getattr(value, "__module__", None)
        if type(value).__name__ == "_tuplegetter":  # a field of a named tuple
            return
        if owner is not None and not isinstance(owner, types.ModuleType):
            self._pending.append(owner)
        elif not callable(value) or hasattr(value, "cache_info") or not (_is_library(module) or owner is builtins):
            raise Untraceable(f"uses {name}, whose state cannot be seen")
        elif name in _REFUSED_NAMES or (owner is builtins and name in _REFUSED_BUILTINS):
            raise Untraceable(f"calls {name}")

    def _visit_function(self, function: types.FunctionType) -> None:
        self._follow(function)
        for cell in function.__closure__ or ():
            self._watch_attribute(cell, "cell_contents")
        self._pending += [*_contents(function), function.__defaults__, function.__kwdefaults__]
        if _is_library(function.__globals__.get("__name__")):
            if function.__name__ in _REFUSED_NAMES:
                raise Untraceable(f"calls {function.__name__}")
            return
        names, space = _names(function.__code__), function.__globals__
        if names.refusal:
            raise Untraceable(names.refusal)
        self._attributes |= names.attributes
        for name in names.globals:
            self._watch_slot(functools.partial(space.get, name, _ABSENT), functools.partial(_put, space, name))
            self._pending.append(space.get(name, getattr(builtins, name, None)))
        for name in "__code__", "__defaults__":  # a copy that is kept for a function must not keep that alive
            self._watch_attribute(weakref.proxy(function), name)

    def _visit_class(self, kind: type) -> None:
        for base in filter(_is_own, kind.__mro__):
            self._follow(base)
            special = [name for name in vars(base) if name.startswith("__") and name not in _UNCALLED]
            self._pending += [x for x in map(vars(base).get, special) if isinstance(x, types.FunctionType)]

    def _visit_instance(self, value: Any) -> None:
        kind = type(value)
        self._visit_class(kind)
        for base in kind.__mro__:
            for name, member in vars(base).items() if "__slots__" in vars(base) else ():
                if isinstance(member, types.MemberDescriptorType):
                    self._watch_attribute(value, name)
                    self._pending.append(getattr(value, name, None))
        if not hasattr(value, "__dict__"):
            return
        self._follow(value)
        if isinstance(value, nn.Module):
            self._visit_module(value)
        # A library's methods are not read, so they may use any attribute.
        if any(_is_library(base.__module__) and base is not nn.Module for base in kind.__mro__):
            self._pending += [each for name, each in vars(value).items() if name not in _MODULE_OWN]

    def _visit_module(self, module: nn.Module) -> None:
        hooks = [getattr(module, name) for name in _HOOKS]
        hooks += [getattr(nn.modules.module, f"_global{name}") for name in _HOOKS]
        if any(hooks):
            raise Untraceable("has hooks")
        self._watched.append((lambda: not any(hooks), lambda: [each.clear() for each in hooks]))
        self._pending += [module._parameters, module._buffers, module._modules]

    def _visit_tensor(self, tensor: Tensor) -> None:
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided or tensor.is_meta:
            raise Untraceable(f"uses a {type(tensor).__name__} that is not an ordinary tensor")
        self._count(tensor.numel())
        self.tensors.append(tensor)
        saved, signature = tensor.detach(), _signature(tensor)
        if copied := tensor.is_cpu:
            saved = saved.clone()
        else:
            self.not_copied.append(tensor)

        def put_back() -> None:
            tensor.data = tensor.data.copy_(saved) if copied and tensor.shape == saved.shape else saved

        self._watched.append((lambda: _signature(tensor) == signature, put_back))

    def _count(self, numbers: int) -> None:
        self._numbers += numbers
        if self._numbers > MOST_NUMBERS:
            raise Untraceable("reaches too many numbers to check them for changes")

    def _follow(self, owner: Any) -> None:
        """Watch an object's attributes, and visit those that any of the code names."""
        namespace = vars(owner)
        self._namespaces.append((namespace, set()))
        self._watch_dict(namespace, owner if isinstance(owner, type) else None)

    def _watch_dict(self, mapping: Any, kind: type | None = None) -> None:
        saved = dict(mapping)

        def same() -> bool:
            return list(mapping) == list(saved) and all(map(operator.is_, mapping.values(), saved.values()))

        def put_back() -> None:
            if kind is None:
                mapping.clear()
                mapping.update(saved)
            for name in {*mapping, *saved} if kind is not None else ():
                if mapping.get(name, _ABSENT) is not saved.get(name, _ABSENT):
                    _set(kind, name, saved.get(name, _ABSENT))

        self._watched.append((same, put_back))

    def _watch_items(self, items: Any) -> None:
        saved = list(items)

        def put_back() -> None:
            items.clear()
            (items.update if isinstance(items, set) else items.extend)(saved)

        self._watched.append((lambda: len(items) == len(saved) and all(map(operator.is_, items, saved)), put_back))

    def _watch_attribute(self, owner: object, name: str) -> None:
        self._watch_slot(functools.partial(_get, owner, name), functools.partial(_set, owner, name))

    def _watch_slot(self, read: Callable[[], object], write: Callable[[object], None]) -> None:
        saved = read()
        self._watched.append((lambda: read() is saved, lambda: write(saved)))


def _signature(tensor: Tensor) -> tuple[Any, ...]:
    """On a CPU the values themselves, since writes through ``.data`` or NumPy leave no other mark."""
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        content: object = tensor.numpy(force=True).tobytes()
    else:
        content = 0 if tensor.is_inference() else tensor._version
    return content, tensor.shape, tensor.dtype, tensor.data_ptr(), tensor.requires_grad


def _is_written_in_python(kind: type) -> bool:
    """Whether all that an instance holds is in its attributes."""
    return all(
        base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE
        and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        for base in kind.__mro__[:-1]
        if base.__module__ != "typing"
    )


def _is_own(kind: type) -> bool:
    """Whether a class is the user's, and so must be read."""
    return kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE and not _is_library(kind.__module__)


def _contents(function: types.FunctionType) -> Iterator[object]:
    cells = (_get(cell, "cell_contents") for cell in function.__closure__ or ())
    return (content for content in cells if content is not _ABSENT)


def _get(owner: object, name: str) -> object:
    try:
        return getattr(owner, name)
    except (AttributeError, ValueError, ReferenceError):  # an empty slot or cell, or a function that is gone
        return _ABSENT


def _set(owner: object, name: str, value: object) -> None:
    if value is _ABSENT:
        delattr(owner, name)
    else:
        setattr(owner, name, value)


def _put(namespace: dict[str, object], name: str, value: object) -> None:
    if value is _ABSENT:
        del namespace[name]
    else:
        namespace[name] = value
