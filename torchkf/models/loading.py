"""What a model adds to torch's ``state_dict``: parts that are numbers, and loading that spoils no shared tensor."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_NUMBER = "_number"


def save_numbers(module: nn.Module, names: Iterable[str], destination: dict[str, Any], prefix: str) -> None:
    for name in names:
        if isinstance(part := getattr(module, name), int | float):
            destination[prefix + name + _NUMBER] = torch.tensor(part, dtype=torch.float64, device="cpu")


def load_numbers(module: nn.Module, names: Iterable[str], state: dict[str, Any], prefix: str) -> list[str]:
    """Take the numbers out of ``state``, and say what is wrong. A state that has none leaves them as they are."""
    errors = []
    for name in names:
        if (number := state.pop(prefix + name + _NUMBER, None)) is None:
            continue
        if isinstance(getattr(module, name), int | float):
            setattr(module, name, float(number))
        else:
            errors.append(f"{prefix}{name} was saved as a number, but is not one in this model")
    return errors


def make_room(module: nn.Module, state: dict[str, Any], prefix: str) -> list[str]:
    """Give each fixed tensor memory of its own, and say what is wrong.

    torch loads in place, and a fixed tensor is the caller's own, which may also serve as another part.
    """
    errors: list[str] = []
    trained: dict[int, str] = {}
    for path, owner in module.named_modules(remove_duplicate=False):
        for name, tensor in (*owner._buffers.items(), *owner._parameters.items()):
            key = f"{prefix}{path}.{name}" if path else prefix + name
            if tensor is None or not isinstance(state.get(key), Tensor):
                continue
            if name in owner._buffers and not (tensor.requires_grad and tensor.is_leaf):
                owner._buffers[name] = tensor.detach().clone()
                owner._buffers[name].__dict__.update(tensor.__dict__)
            elif (twin := trained.setdefault(id(tensor), key)) != key and not torch.equal(state[twin], state[key]):
                errors.append(f"{twin} and {key} are one tensor in this model, but were saved with different values")
    return errors
