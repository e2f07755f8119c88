"""The ``device`` argument of the commands."""

import torch

from torchkf._support.errors import InputError


def resolve_device(name: str | torch.device) -> torch.device:
    """Return the device once it has shown that it can hold double-precision values."""
    try:
        device = torch.device(str(name).lower())
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"device '{name}' cannot be used: {reason}") from error
    return device
