"""The format line of a makesourcedb sky model, which names its columns and their defaults."""

import difflib
import re
from dataclasses import dataclass, replace

from torchkf._support.errors import did_you_mean
from torchkf.visibilities.sky.fields import is_number, separator_of, shown, split_fields, tokens, unquote

MAX_SPECTRAL_TERMS = 32

_COLUMNS = (
    *("Name", "Type", "Patch", "Ra", "Dec", "I", "Q", "U", "V", "ReferenceFrequency", "SpectralIndex"),
    *("LogarithmicSI", "MajorAxis", "MinorAxis", "Orientation", "OrientationIsAbsolute", "RotationMeasure"),
    *("PolarizedFraction", "PolarizationAngle", "ReferenceWavelength", "RefType"),
    *("rah", "rad", "ram", "ras", "dech", "decd", "decm", "decs"),
    *("Category", "SpectralIndexDegree", "IShapelet", "QShapelet", "UShapelet", "VShapelet"),
    *(f"SpectralIndex:{term}" for term in range(MAX_SPECTRAL_TERMS)),
)
_SPELLING = {name.lower(): name for name in _COLUMNS}
_SPELLING |= {name + name[-1]: name for name in ("rah", "ram", "ras", "decd", "decm", "decs")}
# Semicolons between fields go with decimal commas. Between tabs, 1,234 might be a thousand, and is no number.
_DECIMAL_COMMA = {";": re.compile(r"[^.,\[]*\d,\d+[^.,]*"), "\t": re.compile(r"[^.,\[]*\d,(?!\d{3}$)\d+[^.,]*")}
_TEXT = ("Name", "Patch")
_LEADING = re.compile(r"(#[#\s]*)?format\s*=(.*)", re.IGNORECASE)
_TRAILING = re.compile(r"[#\s]*\((.*)\)\s*=\s*format[\s,;]*(?:#.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Format:
    """How to read a row.

    Attributes:
        columns: in the order of a row's fields, with None for one to skip.
        separators: what follows each of them.
        defaults: the values of empty fields.
        unknown: by their places, the names of skipped columns that are not understood.
        remarks: whether those may hold text, as a spreadsheet's do. DP3 allows only numbers.
    """

    columns: tuple[str | None, ...]
    separators: tuple[str, ...]
    defaults: dict[str, str]
    unknown: dict[int, str]
    remarks: bool = False

    def row(self, line: str) -> dict[str, str]:
        """The row's non-empty values by column name."""
        names = [place for place, name in enumerate(self.columns[:-1]) if name in _TEXT]
        fields = split_fields(line, self.separators, names=names)
        # A row that has none of the format's separators may have another throughout.
        if len(fields) < 2 or (set(self.separators) == {" "} and separator_of(line, ",;") != " "):
            fields = split_fields(line, [separator_of(line)], names=names)
        fields = list(map(unquote, fields))
        if any(fields[len(self.columns) :]):
            raise ValueError(f"{len(fields)} fields, but the format line has {len(self.columns)}")
        for place, name in () if self.remarks else self.unknown.items():
            if place < len(fields) and fields[place] and not is_number(fields[place]):
                hint = did_you_mean(name, _COLUMNS) or "; name it Dummy to skip it"
                raise ValueError(f"unknown column {shown(name)} holds {shown(fields[place])}, not a number{hint}")
        row = {name: value for name, value in zip(self.columns, fields, strict=False) if name and value}
        if decimal := _DECIMAL_COMMA.get(self.separators[0]):
            row |= {
                name: text.replace(",", ".")
                for name, text in row.items()
                if name not in _TEXT and decimal.fullmatch(text)
            }
        return row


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
    names = {unquote(field).lower() for field in split_fields(line, [separator_of(line)])}
    return (
        replace(_columns(line), remarks=True)
        if {"name", "i"} <= names and names & {"ra", "rah", "rad", "rahh"}
        else None
    )


def _columns(listing: str) -> Format:
    columns: list[str | None] = []
    defaults, unknown, separators, seen = {}, {}, [], set()
    for field, separator in _declarations("=".join(part.strip() for part in listing.split("="))):
        written, _, default = unquote(field).partition("=")
        name = None if not written or written.lower().startswith("dummy") else _spelled(written.strip())
        if name is not None and name in seen:
            raise ValueError(f"column {name} is named twice")
        seen.add(name)
        # A fixed value takes up no field in the rows.
        if default.lower().startswith("fixed"):
            default = default[len("fixed") :]
        else:
            if name is None and written and not written.lower().startswith("dummy"):
                unknown[len(columns)] = written
            columns.append(name)
            separators.append(separator)
        if name and (value := unquote(default.strip())):
            defaults[name] = value
    for needed in (("Name",), ("Ra", "rah", "rad"), ("Dec", "decd", "dech"), ("I",)):
        if not seen & set(needed):
            raise ValueError(f"the format has no {needed[0]} column")
    for whole, parts in (("Ra", {"rah", "rad"}), ("Dec", {"dech", "decd"})):
        if len(given := seen & {whole, *parts}) > 1:
            raise ValueError(f"the format gives {whole} twice, as {' and '.join(sorted(map(str, given)))}")
    return Format(tuple(columns), tuple(separators) or (",",), defaults, unknown)


def _declarations(listing: str) -> list[tuple[str, str]]:
    """Each column's text with the separator after it. As in DP3, a format may have blanks between some columns."""
    main, found = separator_of(listing), []
    for field in split_fields(listing, [main]):
        words = split_fields(field, [" "]) if main != "\t" and any(map(str.isspace, tokens(field))) else [field]
        # "Major axis" in a heading is one column, and not two that are unknown.
        if not all(word.partition("=")[0].lower() in (*_SPELLING, "dummy") for word in words[:-1]):
            words = [field]
        found += [*((word, " ") for word in words[:-1]), (words[-1], main)]
    return [*found[:-1], (found[-1][0], found[max(len(found) - 2, 0)][1])] if found else []


def _spelled(written: str) -> str | None:
    """None for a column that is not known. One that is nearly a known one is a slip that would lose its values."""
    if (joined := re.sub(r"[\s_]", "", written.lower())) in _SPELLING:
        return _SPELLING[joined]
    squeezed = re.sub(r"\(.*\)|\[.*\]", "", joined)
    if close := difflib.get_close_matches(squeezed[:100], _SPELLING, n=1, cutoff=0.88):
        raise ValueError(f"unknown column {shown(written)}; did you mean '{_SPELLING[close[0]]}'?")
    return None


# What DP3 assumes of a file with no format line.
DEFAULT_FORMAT = _columns("Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation")
