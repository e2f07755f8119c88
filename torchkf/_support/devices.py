"""The ``device`` argument of the commands."""

import torch

from torchkf._support.errors import InputError


def resolve_device(name: str | torch.device) -> torch.device:
    """Return the device once it has shown that it can hold double-precision values."""
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device '{name}' cannot be used: {str(error).splitlines()[0]}") from error
    return device
