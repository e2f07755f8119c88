"""The data representations of Tasse 2014, section 3 and Appendix A.

Visibilities are (..., channel). ``precision`` (..., channel) is the inverse noise variance of a real or
an imaginary part, and 0 for a missing datum.
"""

import math

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import phasor


def noncentral_chi_moments(centre: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of |centre + a + ib| for standard normal a and b (eqs. A.8 and A.9)."""
    mean = _noncentral_chi_mean(centre)
    # Far out, eq. A.9 is a small difference of large numbers, and its series is the more exact.
    far = 1 / centre.square().clamp_min(100)
    series = 1 - far / 2 - far**2 / 2 - 11 / 8 * far**3
    return mean, torch.where(centre > 10, series, 2 + centre.square() - mean.square())


def _noncentral_chi_mean(centre: Tensor) -> Tensor:
    """The Laguerre function L_1/2 by scaled Bessel functions, which do not overflow."""
    z = centre.square() / 4
    return math.sqrt(math.pi / 2) * ((1 + 2 * z) * torch.special.i0e(z) + 2 * z * torch.special.i1e(z))


class Representation:
    """The complex visibilities as they are. Subclasses are the paper's four operators R."""

    def __init__(self, frequencies: Tensor) -> None:
        self.frequencies = frequencies

    def measure(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        """R(y): real numbers (..., k)."""
        return torch.cat([visibilities.real, visibilities.imag], -1)

    def mean(self, model: Tensor, precision: Tensor) -> Tensor:
        """The expected `measure` of ``model`` plus noise."""
        return self.measure(model, precision)

    def precision(self, model: Tensor, precision: Tensor) -> Tensor:
        """The inverse of its variance."""
        return torch.cat([precision, precision], -1)

    def subtract(self, left: Tensor, right: Tensor) -> Tensor:
        """The difference of two measures."""
        return left - right


class RealPart(Representation):
    """The visibilities' real parts."""

    def measure(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        return visibilities.real

    def precision(self, model: Tensor, precision: Tensor) -> Tensor:
        return precision


class Argument(Representation):
    """Their phases. The variance is that for a strong signal, up to the pi^2 / 3 of pure noise."""

    def measure(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        return visibilities.angle()

    def precision(self, model: Tensor, precision: Tensor) -> Tensor:
        return (precision * model.abs().square()).clamp_min(3 / math.pi**2) * (precision > 0)

    def subtract(self, left: Tensor, right: Tensor) -> Tensor:
        return (left - right + math.pi) % math.tau - math.pi


class ImageRealPart(Representation):
    """The real part of each baseline's one-dimensional image (eq. A.1).

    There are as many pixels as channels, one resolution element apart in delay, with zero delay in the
    middle. For evenly spaced channels of equal weight their noise is independent.
    """

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__(frequencies)
        count = len(frequencies)
        band = (frequencies[-1] - frequencies[0]) * count / (count - 1) if count > 1 else frequencies[0]
        self.delays = (torch.arange(count, device=frequencies.device) - count // 2) / band
        self._kernel = phasor(-frequencies[:, None] * self.delays, torch.complex128)

    def image(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        """Complex pixels (..., pixel), in the visibilities' unit."""
        total = precision.sum(-1, keepdim=True)
        return (visibilities * (precision / total.where(total > 0, 1))) @ self._kernel.to(visibilities.dtype)

    def measure(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        return self.image(visibilities, precision).real

    def precision(self, model: Tensor, precision: Tensor) -> Tensor:
        return precision.sum(-1, keepdim=True).expand_as(precision)


class ImageAmplitude(ImageRealPart):
    """The image's modulus, which is free of the fast fringe, and whose noise is non-central chi."""

    def measure(self, visibilities: Tensor, precision: Tensor) -> Tensor:
        return self.image(visibilities, precision).abs()

    def mean(self, model: Tensor, precision: Tensor) -> Tensor:
        root = precision.sum(-1, keepdim=True).sqrt()
        return _noncentral_chi_mean(self.measure(model, precision) * root) / root.where(root > 0, 1)

    def precision(self, model: Tensor, precision: Tensor) -> Tensor:
        total = precision.sum(-1, keepdim=True)
        return total / noncentral_chi_moments(self.measure(model, precision) * total.sqrt())[1]


REPRESENTATIONS: dict[str, type[Representation]] = {
    "visibility": Representation,
    "real": RealPart,
    "phase": Argument,
    "image-real": ImageRealPart,
    "image-amplitude": ImageAmplitude,
}
