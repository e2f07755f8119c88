"""Calling a user's function or module with the inputs that its signature names."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torchkf._support.errors import InputError

_SOURCES = {
    "dt": "pass times= (or dt= to predict); only transition parts have it",
    "time": "pass times= (or time= to a single step)",
    "control": "pass controls= (or control= to a single step)",
    "step": "pass step=",
    "memory": "",
    "innovation": "only the observation noise has it",
    "belief": "only a structured observation has it",
    "robust": "give the filter a robust= rule",
}


class Needs(NamedTuple):
    """What a callable takes."""

    state: bool  # whether it has a positional argument of its own
    named: tuple[str, ...]
    required: tuple[str, ...]


_KNOWN: WeakKeyDictionary[Callable[..., Any], Needs] = WeakKeyDictionary()


def needs(function: Callable[..., Any]) -> Needs:
    target = function.forward if isinstance(function, nn.Module) else function
    key = getattr(target, "__func__", target)
    if torch.compiler.is_compiling() or type(key) is not FunctionType:
        return _inspect(target)
    if (known := _KNOWN.get(key)) is None:
        known = _KNOWN[key] = _inspect(target)
    return known


def _inspect(function: Callable[..., Any]) -> Needs:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # built-ins such as torch.sin have no signature
        return Needs(True, (), ())
    named = [each for each in parameters if each.name in _SOURCES and not _is_step_size(each)]
    state = (
        bool(parameters) and parameters[0].name not in _SOURCES and parameters[0].kind < inspect.Parameter.KEYWORD_ONLY
    )
    return Needs(
        state, tuple(each.name for each in named), tuple(each.name for each in named if each.default is each.empty)
    )


def _is_step_size(parameter: inspect.Parameter) -> bool:
    """In ``def rk4(x, step=0.01)``, or with ``step=1``, the word does not ask for the index of the time step."""
    default = parameter.default
    return (
        parameter.name == "step" and isinstance(default, numbers.Real) and (default != 0 or isinstance(default, float))
    )


def named_inputs(name: str, wanted: Needs, available: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords to pass. One that is not available is left to its default."""
    if not wanted.named:
        return {}
    for key in wanted.required:
        if available.get(key) is None:
            raise InputError(f"{name} needs '{key}': {_SOURCES[key]}")
    return {key: available[key] for key in wanted.named if available.get(key) is not None}
