"""The meaning of one row of a makesourcedb sky model. Errors are `ValueError`, without a place."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.visibilities.sky.fields import angle, number, shown, split_fields, truth, unquote
from torchkf.visibilities.sky.format import MAX_SPECTRAL_TERMS
from torchkf.visibilities.sky.model import spectrum

ARCSECOND = math.radians(1 / 3600)
# A flat spectrum needs no reference frequency, but every component must have one.
_ANY_FREQUENCY = 150e6

T = TypeVar("T")
Row = dict[str, str]


@dataclass(frozen=True)
class Component:
    """One source, in the units of `SkyModel`."""

    name: str
    patch: str
    direction: tuple[float, float]
    stokes: tuple[float, ...]
    reference_frequency: float
    spectral_terms: tuple[float, ...]
    logarithmic: bool
    shape: tuple[float, float, float]
    absolute_orientation: bool
    faraday: tuple[float, float, float]

    @property
    def finite(self) -> bool:
        values = (
            *self.direction,
            *self.stokes,
            self.reference_frequency,
            *self.spectral_terms,
            *self.shape,
            *self.faraday,
        )
        return all(map(math.isfinite, values))


def component(row: Row) -> Component:
    stokes = (_value(row, "I", number), *(_value(row, name, number, 0.0) for name in "QUV"))
    terms = _spectral_terms(row)
    reference = _value(row, "ReferenceFrequency", number, 0.0)
    if reference <= 0 and any(terms):
        raise ValueError("a spectral index needs a positive ReferenceFrequency")
    source = Component(
        name=row["Name"],
        patch=row.get("Patch", row["Name"]),
        direction=direction(row),
        stokes=stokes,
        reference_frequency=reference if reference > 0 or any(terms) else _ANY_FREQUENCY,
        spectral_terms=terms,
        logarithmic=_value(row, "LogarithmicSI", truth, True),
        shape=_shape(row),
        absolute_orientation=_value(row, "OrientationIsAbsolute", truth, False),
        faraday=(0.0, 0.0, 0.0),
    )
    return (
        replace(source, faraday=_faraday(row, source))
        if {"RotationMeasure", "PolarizedFraction"} & set(row)
        else source
    )


def direction(row: Row) -> tuple[float, float]:
    """Right ascension from 0 to 2 pi, and declination."""
    if "Rahh" in row and "Decdd" in row:
        parts = {"Ra": ("Rahh", "Ramm", "Rass"), "Dec": ("Decdd", "Decmm", "Decss")}
        row = {name: ":".join(row.get(part, "0") for part in three) for name, three in parts.items()}
    ra = _value(row, "Ra", lambda text: angle(text, hours=True))
    dec = _value(row, "Dec", lambda text: angle(text, hours=False))
    if abs(ra) > math.tau + 1e-9:
        raise ValueError(f"Ra {shown(row['Ra'])} is beyond 24 hours")
    if abs(dec) > math.pi / 2 + 1e-9:
        raise ValueError(f"Dec {shown(row['Dec'])} is beyond 90 degrees")
    return ra % math.tau, dec


def _value(row: Row, name: str, parse: Callable[[str], T], default: T | None = None) -> T:
    if name not in row:
        if default is None:
            raise ValueError(f"{name} is missing")
        return default
    try:
        return parse(row[name])
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _spectral_terms(row: Row) -> tuple[float, ...]:
    if numbered := [int(name.partition(":")[2]) for name in row if ":" in name]:
        return tuple(_value(row, f"SpectralIndex:{term}", number, 0.0) for term in range(max(numbered) + 1))
    terms = _value(row, "SpectralIndex", _numbers) if "SpectralIndex" in row else ()
    if len(terms) > MAX_SPECTRAL_TERMS:
        raise ValueError(f"SpectralIndex has {len(terms)} terms; the limit is {MAX_SPECTRAL_TERMS}")
    return terms


def _numbers(text: str) -> tuple[float, ...]:
    if not text.startswith("[") or not text.endswith("]"):
        return (number(text),)
    return tuple(number(unquote(field)) for field in split_fields(text[1:-1].strip().rstrip(",")))


def _shape(row: Row) -> tuple[float, float, float]:
    kind = row.get("Type", "").upper()
    if kind == "POINT" or (not kind and not _value(row, "MajorAxis", number, 0.0)):
        return 0.0, 0.0, 0.0
    if kind != "GAUSSIAN":
        raise ValueError(f"Type {shown(row.get('Type', ''))} is not supported; use POINT or GAUSSIAN")
    major, minor = (_value(row, name, number) * ARCSECOND for name in ("MajorAxis", "MinorAxis"))
    if major < 0 or minor < 0:
        raise ValueError("a Gaussian's axes cannot be negative")
    return major, minor, math.radians(_value(row, "Orientation", number, 0.0))


def _faraday(row: Row, source: Component) -> tuple[float, float, float]:
    """Polarised fraction, angle at zero wavelength and rotation measure; given, or from Q and U at a wavelength."""
    measure = _value(row, "RotationMeasure", number, 0.0)
    if fraction := _value(row, "PolarizedFraction", number, 0.0):
        return fraction, _value(row, "PolarizationAngle", number, 0.0), measure
    i, q, u, _ = source.stokes
    if not measure or not (q or u):
        return 0.0, 0.0, 0.0
    if not (wavelength := _value(row, "ReferenceWavelength", number, 0.0)) > 0:
        raise ValueError("Q and U with a RotationMeasure need a positive ReferenceWavelength")
    # The fraction is taken of I at that wavelength.
    ratio = torch.tensor([[SPEED_OF_LIGHT / wavelength / source.reference_frequency]], dtype=torch.float64)
    terms = ratio.new_tensor([source.spectral_terms])
    intensity = spectrum(ratio.new_tensor([i]), terms, torch.tensor([source.logarithmic]), ratio)
    return float(math.hypot(q, u) / intensity), math.atan2(u, q) / 2 - measure * wavelength * wavelength, measure
