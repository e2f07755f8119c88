"""Checkpoints: an ``.npz`` archive of plain arrays and one JSON tree that says where each belongs.

Weights are named by their path of attributes. To rename an attribute that holds a tensor or a module with weights,
raise `VERSION` and translate the old names in `read_checkpoint`.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.models.learnable import RecurrentEvolution

FORMAT, VERSION = "torchkf.checkpoint", 1

# The weights lie under this prefix, where `FilterModule` keeps its filter.
_PREFIX = "filter."


def save_weights(module: nn.Module, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the state of a filter, or of any module, as a checkpoint that `torchkf fit` could have written."""
    content = {"state_dict": module.state_dict(prefix=_PREFIX), "evolutions": describe_evolutions(module)}
    write_checkpoint(path, content, overwrite=overwrite)


def load_weights(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Put a checkpoint's weights into a filter that was built as the trained one was.

    As with ``load_state_dict``, the model's fixed tensors are replaced too.
    """
    _restore(module, read_checkpoint(path), _PREFIX, path)


def load_evolution(path: str | os.PathLike[str]) -> RecurrentEvolution:
    """The trained `RecurrentEvolution` in a checkpoint, frozen and ready to attach to another model."""
    content = read_checkpoint(path)
    found = content.get("evolutions")
    if not isinstance(found, dict) or len(found) != 1:
        count = len(found) if isinstance(found, dict) else 0
        raise InputError(f"{path}: holds {count} recurrent evolution models; expected one")
    ((prefix, settings),) = found.items()
    try:
        with torch.random.fork_rng(devices=[]):  # the weights drawn here are replaced at once
            evolution = RecurrentEvolution(**settings)
    except (TypeError, InputError) as error:
        raise InputError(f"{path}: the evolution's settings are not valid: {error}") from error
    if any(value.dtype == torch.float64 for key, value in content["state_dict"].items() if key.startswith(str(prefix))):
        evolution.double()
    _restore(evolution, content, str(prefix), path)
    return evolution.requires_grad_(False)


def describe_evolutions(module: nn.Module) -> dict[str, dict[str, Any]]:
    """The settings of each recurrent evolution in a filter, by the prefix of its weights."""
    return {
        f"{name}.": part.settings()
        for name, part in module.named_modules(prefix=_PREFIX[:-1])
        if isinstance(part, RecurrentEvolution)
    }


def write_checkpoint(path: str | os.PathLike[str], content: Mapping[str, Any], *, overwrite: bool) -> None:
    """Store nested dictionaries, lists and tuples of tensors, numbers and text."""
    arrays: dict[str, np.ndarray] = {}
    tree = np.frombuffer(json.dumps(_encode(content, arrays)).encode(), dtype=np.uint8)
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as stream:
        np.savez(stream, allow_pickle=False, format=np.array(FORMAT), version=np.array(VERSION), tree=tree, **arrays)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The inverse of `write_checkpoint`. It builds plain data only: nothing is imported, unpickled or called."""
    arrays = read_arrays(path, "a torchkf checkpoint")
    if str(arrays.get("format")) != FORMAT:
        raise InputError(f"{path}: not a torchkf checkpoint")
    if str(arrays.get("version")) != str(VERSION):
        raise InputError(f"{path}: checkpoint version {arrays.get('version')}; this torchkf reads version {VERSION}")
    try:
        content = _decode(json.loads(arrays["tree"].tobytes()), arrays)
        if not all(isinstance(key, str) and isinstance(value, Tensor) for key, value in content["state_dict"].items()):
            raise TypeError("weights that are not named tensors")
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: the checkpoint is corrupt ({type(error).__name__}: {error})") from error
    return content


def _restore(module: nn.Module, content: Mapping[str, Any], prefix: str, path: str | os.PathLike[str]) -> None:
    stored = {key.removeprefix(prefix): value for key, value in content["state_dict"].items() if key.startswith(prefix)}
    wanted = module.state_dict()
    for key in sorted(stored.keys() | wanted.keys()):
        found, expected = (_layout(each.get(key)) for each in (stored, wanted))
        if found != expected:
            raise InputError(f"{path} does not fit this model: '{key}' is {found} there and {expected} here")
        if stored[key].isnan().any():
            raise InputError(f"{path}: '{key}' holds NaN")
    module.load_state_dict(stored)


def _layout(tensor: Tensor | None) -> str:
    return "absent" if tensor is None else f"{'complex' if tensor.is_complex() else 'real'} {tuple(tensor.shape)}"


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, Tensor):
        name = str(len(arrays))
        arrays[name] = value.numpy(force=True)
        return {"tensor": name}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays) for item in value]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(f"a checkpoint holds tensors, numbers and text; it cannot hold a {type(value).__name__}")


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "tensor":
        return torch.tensor(arrays.pop(content))  # each array serves once, so a small tree cannot multiply a large one
    if kind == "dict":
        return {_decode(key, arrays): _decode(item, arrays) for key, item in content}
    return {"list": list, "tuple": tuple}[kind](_decode(item, arrays) for item in content)
