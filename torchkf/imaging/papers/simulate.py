"""Sample covariance matrices made from drawn signals, so that they owe nothing to a filter's model of their noise."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchkf._support.errors import InputError

Distribution = Literal["gaussian", "laplace", "uniform"]

# rho of Cano et al. (2024), eq. 20, for independent real and imaginary parts.
KURTOSIS = {"gaussian": 0.0, "laplace": 1.5, "uniform": -0.6}
_CHUNK_SAMPLES = 4096


def simulate_covariances(
    steering: Tensor,
    powers: Tensor,
    samples: int,
    *,
    receiver_noise: float = 1.0,
    signals: Distribution = "gaussian",
    noise: Distribution = "gaussian",
    generator: torch.Generator | None = None,
) -> Tensor:
    """The mean of ``z z^H`` (..., M, M) over ``samples`` draws of ``z = A s + n`` (Cano et al. 2024, eqs. 1 and 2).

    ``steering`` is A (..., M, pixel), and ``powers`` (..., pixel) those of the independent signals s. Samples are drawn
    in single precision, on the generator's device, and only for pixels that are not empty.

    Raises:
        InputError: A distribution is unknown, there is no sample, or a power is negative.

    Example:
        >>> import torch
        >>> from torchkf.imaging import simulate_covariances
        >>> steering, seed = torch.ones(2, 1, dtype=torch.complex128), torch.Generator().manual_seed(0)
        >>> simulate_covariances(steering, torch.tensor([3.0]), 10_000, generator=seed).real.round().tolist()
        [[4.0, 3.0], [3.0, 4.0]]
    """
    if signals not in KURTOSIS or noise not in KURTOSIS:
        raise InputError(f"signals and noise must be one of {', '.join(KURTOSIS)}, not {signals!r} and {noise!r}")
    if samples < 1 or not receiver_noise >= 0 or not (powers >= 0).all():
        raise InputError("samples must be at least 1, and no power may be negative")
    device = steering.device if generator is None else generator.device
    mixing, antennas = (steering * powers.sqrt()[..., None, :]).to(device, torch.complex64), steering.shape[-2]
    total = torch.zeros(*mixing.shape[:-1], antennas, dtype=torch.complex128, device=device)
    for columns, matrix in zip(mixing.reshape(-1, *mixing.shape[-2:]), total.view(-1, antennas, antennas), strict=True):
        columns = columns[:, (columns != 0).any(0)]
        for start in range(0, samples, _CHUNK_SAMPLES):
            count = min(_CHUNK_SAMPLES, samples - start)
            voltages = _draw(noise, antennas, count, generator, device)
            voltages.addmm_(
                columns, _draw(signals, columns.shape[1], count, generator, device), beta=receiver_noise**0.5
            )
            matrix += voltages @ voltages.mH
    return ((total + total.mH) / (2 * samples)).to(steering)


def _draw(kind: Distribution, rows: int, count: int, generator: torch.Generator | None, device: torch.device) -> Tensor:
    """Centred complex values (rows, count) of unit power."""
    parts = torch.empty(rows, count, 2, dtype=torch.float32, device=device)
    if kind == "gaussian":
        parts.normal_(std=math.sqrt(0.5), generator=generator)
    elif kind == "uniform":
        parts.uniform_(-math.sqrt(1.5), math.sqrt(1.5), generator=generator)
    else:
        parts.uniform_(-1, 1, generator=generator)
        parts = parts.abs().clamp_(min=2**-24).log_().mul_(0.5).copysign_(parts)
    return torch.view_as_complex(parts)
