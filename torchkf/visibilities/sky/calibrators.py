"""The standard flux calibrators with their published spectra, and the sky to assume when none is given."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchkf.visibilities.data import Field
from torchkf.visibilities.sky.model import SkyModel

_NEAR = math.radians(1 / 60)
# A polynomial is followed, with a warning, up to this factor beyond the frequencies that it was fitted to.
_FURTHEST = 2.0

# J2000 right ascension and declination in degrees, and other names.
_SOURCES = {
    "J0133-3629": (23.4904, -36.4933, ""),
    "3C48": (24.4221, 33.1597, "0134+329 0137+331 0137+3309"),
    "Fornax A": (50.6741, -37.2082, "ForA"),
    "3C123": (69.2682, 29.6705, "0433+295 0437+296 0437+2940"),
    "J0444-2809": (71.1571, -28.1653, ""),
    "3C138": (80.2913, 16.6394, "0518+165 0521+166 0521+1638"),
    "Pictor A": (79.9572, -45.7788, "PicA"),
    "Taurus A": (83.6332, 22.0145, "TauA 3C144 Crab"),
    "3C147": (85.6504, 49.8519, "0538+498 0542+498 0542+4951"),
    "3C196": (123.4000, 48.2175, "0809+483 0813+482 0813+4813"),
    "Hydra A": (139.5236, -12.0955, "HydA HyaA 3C218"),
    "Virgo A": (187.7059, 12.3911, "VirA 3C274 M87"),
    "3C286": (202.7845, 30.5091, "1328+307 1331+305 1331+3030"),
    "3C295": (212.8354, 52.2028, "1409+524 1411+522 1411+5212"),
    "Hercules A": (252.7839, 4.9926, "HerA 3C348"),
    "3C353": (260.1173, -0.9798, ""),
    "3C380": (277.3824, 48.7462, "1828+487 1829+487 1829+4844"),
    "Cygnus A": (299.8682, 40.7339, "CygA 3C405"),
    "3C444": (333.6073, -17.0267, ""),
    "Cassiopeia A": (350.8500, 58.8150, "CasA 3C461"),
    "1934-638": (294.8542, -63.7128, "1934-63 1939-6342"),
}
# Valid from and to, in GHz; and log10 of the flux in Jy as a polynomial in log10 of the frequency in GHz.
_PERLEY_BUTLER = {
    "J0133-3629": (0.2, 4.0, (1.044, -0.6619, -0.2252)),
    "3C48": (0.05, 50.0, (1.3253, -0.7553, -0.1914, 0.0498)),
    "Fornax A": (0.2, 0.5, (2.2175, -0.6606)),
    "3C123": (0.05, 50.0, (1.8017, -0.7884, -0.1035, -0.0248, 0.009)),
    "J0444-2809": (0.2, 2.0, (0.971, -0.8938, -0.1176)),
    "3C138": (0.2, 50.0, (1.0088, -0.4981, -0.1552, -0.0102, 0.0223)),
    "Pictor A": (0.2, 4.0, (1.938, -0.747, -0.0739)),
    "Taurus A": (0.05, 4.0, (2.9516, -0.2173, -0.0473, -0.0674)),
    "3C147": (0.05, 50.0, (1.4516, -0.6961, -0.2007, 0.064, -0.0464, 0.0289)),
    "3C196": (0.05, 50.0, (1.2872, -0.853, -0.1534, -0.02, 0.0201)),
    "Hydra A": (0.05, 12.0, (1.7795, -0.9176, -0.0843, -0.0139, 0.0295)),
    "Virgo A": (0.05, 3.0, (2.4466, -0.8116, -0.0483)),
    "3C286": (0.05, 50.0, (1.2481, -0.4507, -0.1798, 0.0357)),
    "3C295": (0.05, 50.0, (1.4701, -0.7658, -0.278, -0.0347, 0.0399)),
    "Hercules A": (0.2, 12.0, (1.8298, -1.0247, -0.0951)),
    "3C353": (0.2, 4.0, (1.8627, -0.6938, -0.0998, -0.0732)),
    "3C380": (0.05, 4.0, (1.232, -0.7909, 0.0947, 0.0976, -0.1794, -0.1566)),
    "Cygnus A": (0.05, 12.0, (3.3498, -1.0022, -0.2246, 0.0227, 0.0425)),
    "3C444": (0.2, 12.0, (1.1064, -1.0052, -0.075, -0.0767)),
    "Cassiopeia A": (0.2, 4.0, (3.3584, -0.7518, -0.0347, -0.0705)),
}
# The flux in Jy at 150 MHz, and the higher terms in log10 of the frequency over that. Valid from 30 to 300 MHz.
_SCAIFE_HEALD = {
    "3C48": (64.768, -0.387, -0.420, 0.181),
    "3C147": (66.738, -0.022, -1.012, 0.549),
    "3C196": (83.084, -0.699, -0.110),
    "3C286": (27.477, -0.158, 0.032, -0.180),
    "3C295": (97.763, -0.582, -0.298, 0.583, -0.363),
    "3C380": (77.352, -0.767),
}
# For 1934-638, in log10 of the frequency in MHz. Valid from 408 to 8640 MHz.
_REYNOLDS = (-30.7667, 26.4908, -7.0977, 0.605334)


class _Scale(NamedTuple):
    """Log10 of the flux is a polynomial in log10 of the frequency over ``reference``. Frequencies are in Hz."""

    paper: str
    low: float
    high: float
    reference: float
    coefficients: tuple[float, ...]

    def excess(self, low: float, high: float) -> float:
        """The factor by which a band reaches beyond the valid frequencies, or 1."""
        return max(1.0, self.low / low, high / self.high)


def default_sky(field: Field, frequencies: Tensor) -> tuple[SkyModel, str | None]:
    """An unpolarised point source at the phase centre: a standard calibrator's spectrum if it is one, else 1 Jy.

    A field is a standard calibrator if it has one of its names, or is centred within an arcminute of it. The scale
    is that of Scaife and Heald (2012) up to 300 MHz, Reynolds (1994) for 1934-638, and else Perley and Butler (2017).

    Returns:
        The sky, and the calibrator with its scale in words, or None.

    Example:
        >>> import torch
        >>> from torchkf.visibilities.data import Field
        >>> band = torch.tensor([1.4e9], dtype=torch.float64)
        >>> sky, standard = default_sky(Field(0, "1331+305", (3.53926, 0.53249)), band)
        >>> standard, round(float(sky.flux(band)[0, 0, 0]), 2)
        ('3C286 (Perley and Butler 2017)', 15.08)
    """
    sky = SkyModel.points([field.phase_centre[0]], [field.phase_centre[1]], [1.0], names=[field.name or "centre"])
    if (name := _identify(field)) is None:
        return sky, None
    low, high = float(frequencies.min()), float(frequencies.max())
    scale = min(_scales(name), key=lambda each: each.excess(low, high))
    known = scale.excess(low, high) <= _FURTHEST
    if scale.excess(low, high) > 1:
        warnings.warn(
            f"the spectrum of {name} by {scale.paper} holds from {scale.low / 1e9:g} to {scale.high / 1e9:g} GHz, and "
            f"the data run from {low / 1e9:.4g} to {high / 1e9:.4g}; "
            + ("it is extrapolated" if known else "1 Jy is assumed, so the gains have no flux scale"),
            stacklevel=2,
        )
    if not known:
        return sky, None
    # About the middle of the band, where the flux at the reference frequency is the one that a user expects.
    middle = math.sqrt(low * high)
    shift = np.polynomial.Polynomial([math.log10(middle / scale.reference), 1])
    level, *terms = np.polynomial.Polynomial(scale.coefficients)(shift).coef.tolist()
    spectrum = {"reference_frequency": sky.ra.new_tensor([middle]), "spectral_terms": sky.ra.new_tensor([terms])}
    return replace(sky, stokes=sky.stokes * 10**level, **spectrum), f"{name} ({scale.paper})"  # type: ignore[arg-type]


def _scales(name: str) -> Iterator[_Scale]:
    if name in _SCAIFE_HEALD:
        flux, *terms = _SCAIFE_HEALD[name]
        yield _Scale("Scaife and Heald 2012", 30e6, 300e6, 150e6, (math.log10(flux), *terms))
    if name in _PERLEY_BUTLER:
        low, high, coefficients = _PERLEY_BUTLER[name]
        yield _Scale("Perley and Butler 2017", low * 1e9, high * 1e9, 1e9, coefficients)
    else:
        yield _Scale("Reynolds 1994", 408e6, 8640e6, 1e6, _REYNOLDS)


def _identify(field: Field) -> str | None:
    offsets = {name: _offset(field, *map(math.radians, source[:2])) for name, source in _SOURCES.items()}
    if offsets[nearest := min(offsets, key=offsets.__getitem__)] < _NEAR:
        return nearest
    # The VLA's archive joins two names with an equals sign.
    given = {_bare(part) for part in field.name.split("=")}
    for name, (_, _, others) in _SOURCES.items():
        if given & set(map(_bare, [name, *others.split()])):
            warnings.warn(
                f"field {field.name!r} is taken for {name} by its name, although its centre is "
                f"{math.degrees(offsets[name]):.3g} deg from that source; give --sky if that is wrong",
                stacklevel=3,
            )
            return name
    return None


def _bare(name: str) -> str:
    """Without case, spacing, or the catalogue or equinox before a name made of coordinates."""
    return re.sub(r"^(PKS)?[BJ]?(?=\d{4})", "", re.sub(r"[\s_]|-(?=A$)", "", name.upper()))


def _offset(field: Field, ra: float, dec: float) -> float:
    own_ra, own_dec = field.phase_centre
    half = math.sin((dec - own_dec) / 2) ** 2 + math.cos(dec) * math.cos(own_dec) * math.sin((ra - own_ra) / 2) ** 2
    return 2 * math.asin(min(1.0, math.sqrt(half)))
