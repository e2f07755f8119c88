"""Sky models: point and Gaussian components with spectra and polarisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.geodesy import SPEED_OF_LIGHT


def uvw_axes(ra: Tensor, dec: Tensor) -> Tensor:
    """Rows east, north and toward (ra, dec), in equatorial axes: (..., 3, 3). Angles in radians."""
    east = torch.stack([-ra.sin(), ra.cos(), torch.zeros_like(ra)], -1)
    north = torch.stack([-dec.sin() * ra.cos(), -dec.sin() * ra.sin(), dec.cos()], -1)
    toward = torch.stack([dec.cos() * ra.cos(), dec.cos() * ra.sin(), dec.sin()], -1)
    return torch.stack([east, north, toward], -2)


def spectrum(flux: Tensor, terms: Tensor, logarithmic: Tensor, ratio: Tensor) -> Tensor:
    """Stokes I (source, channel) at ``ratio`` times the reference frequency; see `SkyModel.spectral_terms`."""
    logarithmic = logarithmic[:, None]
    x = torch.where(logarithmic, ratio.log10(), ratio - 1)
    series = torch.zeros_like(x)
    for term in reversed(terms.unbind(-1)):
        series = (series + term[:, None]) * x
    return flux[:, None] * 10 ** torch.where(logarithmic, series, 0) + torch.where(logarithmic, 0, series)


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyModel:
    """A list of components. Real tensors are float64, angles are radians, and directions are J2000.

    Attributes:
        names: one a component.
        ra, dec: (source,).
        stokes: (source, 4) I, Q, U and V in Jy at the reference frequency.
        reference_frequency: (source,) Hz.
        spectral_terms: (source, term) padded with zeros. With x the frequency over the reference, a
            logarithmic spectrum is I x^(a0 + a1 log10 x + ...) and the other kind I + a0 (x - 1) + a1 (x - 1)^2 + ...
        logarithmic: (source,) bool.
        shape: (source, 3) major and minor full width at half maximum, and position angle; zeros for a point.
        absolute_orientation: (source,) bool. Whether the position angle counts from north at the source,
            and not from north at the phase centre.
        faraday: (source, 3) polarised fraction, polarisation angle at zero wavelength, and rotation measure in
            rad/m^2. Where the fraction is not zero they give Q and U.
        patch: (source,) index into ``patch_names``. Every component is in a patch.
        patch_names: one a patch.
        patch_directions: (patch, 2) right ascension and declination.

    Example:
        >>> import torch
        >>> from torchkf.radio import SkyModel
        >>> sky = SkyModel.points(ra=[0.43, 0.44], dec=[0.58, 0.58], flux=[10.0, 2.0])
        >>> sky.flux(torch.tensor([150e6]))[:, 0, 0].tolist()
        [10.0, 2.0]
    """

    names: tuple[str, ...]
    ra: Tensor
    dec: Tensor
    stokes: Tensor
    reference_frequency: Tensor
    spectral_terms: Tensor
    logarithmic: Tensor
    shape: Tensor
    absolute_orientation: Tensor
    faraday: Tensor
    patch: Tensor
    patch_names: tuple[str, ...]
    patch_directions: Tensor

    @classmethod
    def points(
        cls,
        ra: Tensor | Sequence[float],
        dec: Tensor | Sequence[float],
        flux: Tensor | Sequence[float],
        *,
        names: Sequence[str] | None = None,
    ) -> "SkyModel":
        """Unpolarised point sources with flat spectra, each a patch of its own name."""
        ra, dec, flux = (torch.as_tensor(values, dtype=torch.float64) for values in (ra, dec, flux))
        if ra.ndim != 1 or not ra.shape == dec.shape == flux.shape or (names is not None and len(names) != len(ra)):
            raise InputError("ra, dec, flux and names must each hold one value a source")
        count = len(ra)
        labels = tuple(names or (f"source{index}" for index in range(count)))
        return cls(
            names=labels,
            ra=ra,
            dec=dec,
            stokes=torch.nn.functional.pad(flux[:, None], (0, 3)),
            reference_frequency=torch.full_like(ra, 150e6),
            spectral_terms=ra.new_zeros(count, 0),
            logarithmic=torch.ones_like(ra, dtype=torch.bool),
            shape=ra.new_zeros(count, 3),
            absolute_orientation=torch.zeros_like(ra, dtype=torch.bool),
            faraday=ra.new_zeros(count, 3),
            patch=torch.arange(count, device=ra.device),
            patch_names=labels,
            patch_directions=torch.stack([ra, dec], -1),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def gaussian(self) -> Tensor:
        """(source,) whether the component has a size."""
        return (self.shape[:, :2] != 0).any(-1)

    @property
    def polarised(self) -> bool:
        """Whether any component has Q, U or V."""
        return bool((self.stokes[:, 1:] != 0).any() or (self.faraday[:, 0] != 0).any())

    def lmn(self, phase_centre: tuple[float, float]) -> Tensor:
        """Direction cosines (source, 3). The third is n, not n - 1, and is negative beyond 90 degrees."""
        return uvw_axes(self.ra, self.dec)[:, 2] @ self._axes(phase_centre).mT

    def patch_lmn(self, phase_centre: tuple[float, float]) -> Tensor:
        """Direction cosines (patch, 3) of the patches."""
        return uvw_axes(*self.patch_directions.unbind(-1))[:, 2] @ self._axes(phase_centre).mT

    def flux(self, frequencies: Tensor) -> Tensor:
        """I, Q, U and V in Jy, (source, channel, 4), at ``frequencies`` (channel,) in Hz.

        As in DP3, the spectral terms change I alone.
        """
        ratio = frequencies / self.reference_frequency[:, None]
        i = spectrum(self.stokes[:, 0], self.spectral_terms, self.logarithmic, ratio)
        q, u, v = self.stokes[:, None, 1:].expand(-1, len(frequencies), -1).unbind(-1)
        fraction, angle, measure = self.faraday[:, None].unbind(-1)
        twist = 2 * (angle + measure * (SPEED_OF_LIGHT / frequencies) ** 2)
        q = torch.where(fraction != 0, i * fraction * twist.cos(), q)
        u = torch.where(fraction != 0, i * fraction * twist.sin(), u)
        return torch.stack([i, q, u, v], -1)

    def coherency(self, frequencies: Tensor, *, circular: bool = False) -> Tensor:
        """(source, channel, 2, 2) in Jy: XX = I + Q and XY = U + iV, or RR = I + V and RL = Q + iU."""
        i, q, u, v = self.flux(frequencies).unbind(-1)
        split, cross = (v, torch.complex(q, u)) if circular else (q, torch.complex(u, v))
        return torch.stack([i + split + 0j, cross, cross.conj(), i - split + 0j], -1).unflatten(-1, (2, 2))

    def taper(self, phase_centre: tuple[float, float]) -> Tensor:
        """Matrices A (source, 2, 3) such that a component's visibility falls as exp(-|A uvw|^2), uvw in wavelengths."""
        major, minor, angle = self.shape.unbind(-1)
        along = major[:, None] * torch.stack([angle.sin(), angle.cos()], -1)
        across = minor[:, None] * torch.stack([angle.cos(), -angle.sin()], -1)
        # An absolute orientation is measured in the source's own tangent plane, so the baseline is projected there.
        own = uvw_axes(self.ra, self.dec)[:, :2] @ self._axes(phase_centre).mT
        centre = torch.eye(2, 3, dtype=own.dtype, device=own.device)
        plane = torch.where(self.absolute_orientation[:, None, None], own, centre)
        return math.pi / math.sqrt(4 * math.log(2)) * torch.stack([along, across], -2) @ plane

    def select(self, index: Tensor | Sequence[int]) -> "SkyModel":
        """The components at these indices, or where this mask is true. Patches left empty are dropped."""
        index = torch.arange(len(self), device=self.ra.device)[torch.as_tensor(index, device=self.ra.device)]
        kept, patch = self.patch[index].unique(return_inverse=True)
        values = {name: tensor[index] for name, tensor in self._tensors().items() if not name.startswith("patch")}
        return SkyModel(
            names=tuple(self.names[i] for i in index.tolist()),
            patch=patch,
            patch_names=tuple(self.patch_names[i] for i in kept.tolist()),
            patch_directions=self.patch_directions[kept],
            **values,
        )

    def to(self, device: torch.device | str) -> "SkyModel":
        """A copy on ``device``."""
        return replace(self, **{name: tensor.to(device) for name, tensor in self._tensors().items()})  # type: ignore[arg-type]

    def _tensors(self) -> dict[str, Tensor]:
        return {field.name: value for field in fields(self) if isinstance(value := getattr(self, field.name), Tensor)}

    def _axes(self, phase_centre: tuple[float, float]) -> Tensor:
        return uvw_axes(*(self.ra.new_full((), angle) for angle in phase_centre))
