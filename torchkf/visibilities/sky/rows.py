"""The meaning of one row of a makesourcedb sky model. Errors are `ValueError`, without a place."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.visibilities.sky.fields import angle, number, separator_of, shown, split_fields, truth, unquote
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
    row = {name: _joined(row, name.lower()) for name in ("Ra", "Dec") if name not in row} | row
    row = {name: text for name, text in row.items() if text}
    ra = _value(row, "Ra", lambda text: angle(text, hours=True))
    dec = _value(row, "Dec", lambda text: angle(text, hours=False))
    if abs(ra) > math.tau + 1e-9:
        raise ValueError(f"Ra {shown(row['Ra'])} is beyond 24 hours")
    if abs(dec) > math.pi / 2 + 1e-9:
        raise ValueError(f"Dec {shown(row['Dec'])} is beyond 90 degrees")
    return ra % math.tau, dec


def _joined(row: Row, prefix: str) -> str:
    """An angle in degrees from its columns of hours or degrees, minutes and seconds; nothing if the first is empty."""
    if (lead := next((prefix + unit for unit in "hd" if prefix + unit in row), None)) is None:
        return ""
    whole, minutes, seconds = (_value(row, name, number, 0.0) for name in (lead, prefix + "m", prefix + "s"))
    # The sign is that of the first part, even if it is -0; or of the minutes or seconds where the first is 0.
    size = whole + math.copysign(1, whole) * (minutes / 60 + seconds / 3600)
    return f"{size * (15 if lead.endswith('h') else 1)!r}deg"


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
    terms = text[1:-1].strip().rstrip(",")
    return tuple(number(unquote(field)) for field in split_fields(terms, [separator_of(terms)]))


def _shape(row: Row) -> tuple[float, float, float]:
    kind = row.get("Type", "").upper()
    if kind in ("POINT", ""):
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
    frequency = _value(row, "ReferenceFrequency", number, 0.0)
    wavelength = _value(row, "ReferenceWavelength", number, SPEED_OF_LIGHT / frequency if frequency > 0 else 0.0)
    if not 0 < wavelength < math.inf:
        raise ValueError("Q and U with a RotationMeasure need a positive ReferenceWavelength or ReferenceFrequency")
    # The fraction is taken of I at that wavelength.
    ratio = torch.tensor([[SPEED_OF_LIGHT / wavelength / source.reference_frequency]], dtype=torch.float64)
    terms = ratio.new_tensor([source.spectral_terms])
    intensity = spectrum(ratio.new_tensor([i]), terms, torch.tensor([source.logarithmic]), ratio)
    return float(math.hypot(q, u) / intensity), math.atan2(u, q) / 2 - measure * wavelength * wavelength, measure
