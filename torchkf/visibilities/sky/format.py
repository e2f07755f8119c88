"""The format line of a makesourcedb sky model, which names its columns and their defaults."""

import re
from dataclasses import dataclass

from torchkf._support.errors import did_you_mean
from torchkf.visibilities.sky.fields import shown, split_fields, unquote

MAX_SPECTRAL_TERMS = 32

_COLUMNS = (
    *("Name", "Type", "Patch", "Ra", "Dec", "I", "Q", "U", "V", "ReferenceFrequency", "SpectralIndex"),
    *("LogarithmicSI", "MajorAxis", "MinorAxis", "Orientation", "OrientationIsAbsolute", "RotationMeasure"),
    *("PolarizedFraction", "PolarizationAngle", "ReferenceWavelength", "Rahh", "Ramm", "Rass", "Decdd", "Decmm"),
    *("Decss", "Category", "SpectralIndexDegree", "IShapelet", "QShapelet", "UShapelet", "VShapelet"),
    *(f"SpectralIndex:{term}" for term in range(MAX_SPECTRAL_TERMS)),
)
_SPELLING = {name.lower(): name for name in _COLUMNS}
_LEADING = re.compile(r"(#[#\s]*)?format\s*=(.*)", re.IGNORECASE)
_TRAILING = re.compile(r"[#\s]*\((.*)\)\s*=\s*format[\s,;]*(?:#.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Format:
    """``columns`` in the order of a row's fields, with None for one to skip; and the values of empty fields."""

    columns: tuple[str | None, ...]
    defaults: dict[str, str]

    def row(self, fields: list[str]) -> dict[str, str]:
        """The row's non-empty values by column name."""
        if any(map(unquote, fields[len(self.columns) :])):
            raise ValueError(f"{len(fields)} fields, but the format line has {len(self.columns)}")
        return {
            name: value for name, field in zip(self.columns, fields, strict=False) if name and (value := unquote(field))
        }


def parse_format(line: str) -> Format | None:
    """The format that this stripped line declares, or None if it is another kind of line."""
    if "format" not in line.lower():
        return None
    if match := _LEADING.fullmatch(line):
        listing = match[2].strip()
        # A comment may use the word too.
        if match[1] and not re.search(r"\b(name|ra)\b", listing, re.IGNORECASE):
            return None
        return _columns(listing[1:-1] if listing.startswith("(") and listing.endswith(")") else listing)
    match = _TRAILING.fullmatch(line)
    return _columns(match[1]) if match else None


def parse_heading(line: str) -> Format | None:
    """A bare row of column names, as a spreadsheet writes it."""
    names = {unquote(field).lower() for field in split_fields(line)}
    return _columns(line) if {"name", "ra", "dec", "i"} <= names else None


def _columns(listing: str) -> Format:
    columns: list[str | None] = []
    defaults, seen = {}, set()
    for field in split_fields("=".join(part.strip() for part in listing.split("="))):
        written, _, default = unquote(field).partition("=")
        if not written or written.lower().startswith("dummy"):
            columns.append(None)
            continue
        name = _spelled(written.strip())
        if name in seen:
            raise ValueError(f"column {name} is named twice")
        seen.add(name)
        # A fixed value takes up no field in the rows.
        if default.lower().startswith("fixed"):
            default = default[len("fixed") :]
        else:
            columns.append(name)
        if value := unquote(default.strip()):
            defaults[name] = value
    for needed in ({"Name"}, {"Ra", "Rahh"}, {"Dec", "Decdd"}, {"I"}):
        if not needed & seen:
            raise ValueError(f"the format has no {min(needed)} column")
    return Format(tuple(columns), defaults)


def _spelled(written: str) -> str:
    if written.lower() not in _SPELLING:
        raise ValueError(f"unknown column {shown(written)}{did_you_mean(written, _COLUMNS)}")
    return _SPELLING[written.lower()]
