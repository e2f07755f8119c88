"""Checkpoints: an ``.npz`` archive of plain arrays and one JSON tree that says where each belongs.

Weights are named by their path of attributes. To rename an attribute that holds a tensor or a module with weights,
raise `VERSION` and translate the old names in `read_checkpoint`.
"""

import json
import os
import pickle
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.outputs import atomic_output
from torchkf.models.learnable import RecurrentEvolution

FORMAT, VERSION = "torchkf.checkpoint", 1

# The weights lie under this prefix, where `FilterModule` keeps its filter.
_PREFIX = "filter."


def save_weights(module: nn.Module, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the state of a filter, or of any module, as a checkpoint that `torchkf fit` could have written.

    Raises:
        InputError: The file exists, and ``overwrite`` is false.

    Example:
        >>> import pathlib, tempfile
        >>> from torchkf.learn import load_weights, save_weights
        >>> from torchkf.models.learnable import LearnableScalarNoise
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_weights(LearnableScalarNoise(4.0), pathlib.Path(folder, "noise.ckpt"))
        ...     load_weights(noise := LearnableScalarNoise(1.0), pathlib.Path(folder, "noise.ckpt"))
        >>> noise.initial.item()
        4.0
    """
    content = {"state_dict": module.state_dict(prefix=_PREFIX), "evolutions": describe_evolutions(module)}
    write_checkpoint(path, content, overwrite=overwrite)


def load_weights(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Put a checkpoint's weights into a filter, or its `FilterModule`, that was built as the trained one was.

    The file may come from `fit`, `save_weights` or a Lightning `Trainer`; no code in it is run.
    As with ``load_state_dict``, the model's fixed tensors are replaced too.

    Raises:
        InputError: The file is no checkpoint, or its weights have other names or shapes than the module's.
    """
    _restore(module, weights_for(module, read_checkpoint(path)["state_dict"], (_PREFIX, "", 2 * _PREFIX)), path)


def load_evolution(path: str | os.PathLike[str]) -> RecurrentEvolution:
    """The trained `RecurrentEvolution` in a checkpoint, frozen and ready to attach to another model.

    Raises:
        InputError: The file is no checkpoint, or does not hold exactly one such evolution.
    """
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
    _restore(evolution, weights_for(evolution, content["state_dict"], [str(prefix)]), path)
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
    """The inverse of `write_checkpoint`; it also reads what a Lightning `Trainer` or ``torch.save`` wrote.

    It builds plain data only: nothing that the file names is imported or called.
    """
    if is_torch_file(path):
        return _read_torch_file(path)
    arrays = read_arrays(path, "a torchkf checkpoint")
    if str(arrays.get("format")) != FORMAT:
        raise InputError(f"{path}: not a torchkf checkpoint")
    if str(arrays.get("version")) != str(VERSION):
        raise InputError(f"{path}: checkpoint version {arrays.get('version')}; this torchkf reads version {VERSION}")
    try:
        content = _decode(json.loads(arrays["tree"].tobytes()), arrays)
        if not _are_weights(content["state_dict"]):
            raise TypeError("weights that are not named tensors")
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: the checkpoint is corrupt ({type(error).__name__}: {error})") from error
    return content


def is_torch_file(path: str | os.PathLike[str]) -> bool:
    """Whether ``torch.save`` wrote it."""
    return any(name.endswith("data.pkl") for name in _members(path))


def is_torchkf_file(path: str | os.PathLike[str]) -> bool:
    """Whether `write_checkpoint` wrote it."""
    return "tree.npy" in _members(path)


def _members(path: str | os.PathLike[str]) -> dict[str, int]:
    """The unpacked size of each member of a zip archive; none for any other file, whose reader then says why."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {member.filename: member.file_size for member in archive.infolist()}
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return {}


def _read_torch_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    check_memory(2 * sum(_members(path).values()), f"reading {path}", "use a smaller file")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(f"{path}: a pickle that holds more than tensors and plain data, and could run code") from error
    except Exception as error:  # a damaged pickle raises errors of nearly every kind
        raise InputError(f"{path}: the checkpoint is corrupt ({type(error).__name__})") from error
    if _are_weights(content):  # a filter's bare state_dict
        return {"state_dict": {_PREFIX + key: value for key, value in content.items()}}
    if not (isinstance(content, dict) and _are_weights(content.get("state_dict"))):
        raise InputError(f"{path}: not a checkpoint: it holds no state_dict")
    return content


def _are_weights(content: object) -> bool:
    return isinstance(content, dict) and all(
        isinstance(key, str) and isinstance(value, Tensor) for key, value in content.items()
    )


def weights_for(module: nn.Module, stored: Mapping[str, Tensor], prefixes: Sequence[str]) -> dict[str, Tensor]:
    """The weights under the first of ``prefixes`` that suits the module best: a filter, or the module around it."""
    names = module.state_dict().keys()
    prefix = max(prefixes, key=lambda prefix: sum(prefix + name in stored for name in names))
    return {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}


def _restore(module: nn.Module, stored: Mapping[str, Tensor], path: str | os.PathLike[str]) -> None:
    # Older files do not hold the parts of a model that are plain numbers. Those then stay as they are.
    wanted = {key: value for key, value in module.state_dict().items() if key in stored or not key.endswith("_number")}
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
