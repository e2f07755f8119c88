"""Sky models in the text format of makesourcedb, DP3, LSMTool and WSClean."""

import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.visibilities.sky.fields import MAX_LINE_CHARACTERS, is_comment, is_number, is_sheet_hint, number
from torchkf.visibilities.sky.format import DEFAULT_FORMAT, Format, parse_format, parse_heading
from torchkf.visibilities.sky.model import SkyModel, uvw_axes
from torchkf.visibilities.sky.rows import Component, Row, component, direction

MAX_SKY_BYTES = 256 << 20
MAX_COMPONENTS = 1_000_000
MAX_LINES = 4 * MAX_COMPONENTS
FORMAT_VERSION = 1
VERSION_LINE = "# torchkf sky model, format version"


def read_sky_model(path: str | os.PathLike[str]) -> SkyModel:
    """Read point and Gaussian components. Those with NaN in them are dropped, with a warning.

    Raises:
        InputError: A line cannot be read; the message gives its number and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> from torchkf.radio.io import read_sky_model
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "a.skymodel")
        ...     _ = path.write_text("FORMAT = Name, Ra, Dec, I\\n3C48, 01:37:41.3, +33.09.35.1, 64.8")
        ...     read_sky_model(path).stokes.tolist()
        [[64.8, 0.0, 0.0, 0.0]]
    """
    lines = read_text(path, max_bytes=MAX_SKY_BYTES).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_LINES:,} lines")
    parser = _SkyParser(path, lines, bare_unit="deg")
    if parser.bare_line and parser.could_be_radians:
        parser = _SkyParser(path, lines, bare_unit="rad")
    if not parser.components:
        raise InputError(f"{path}, line {len(lines)}: the file ends without a usable source")
    for line, doubt in parser.doubts():
        warnings.warn(f"{path}, line {line}: {doubt}", stacklevel=2)
    return _assemble(parser.components, parser.patches)


class _SkyParser:
    """Collects components line by line, and the first line of each doubt."""

    def __init__(self, path: str | os.PathLike[str], lines: Sequence[str], bare_unit: str) -> None:
        self.format: Format | None = None
        self.components: list[Component] = []
        self.patches: dict[str, tuple[float, float] | None] = {}
        self.dropped: list[int] = []
        self.bare_unit, self.could_be_radians = bare_unit, True
        self.bare_line = self.colon_line = self.untyped_line = 0
        self.unknown: dict[str, int] = {}
        for place, line in enumerate(lines, 1):
            try:
                self._line(line, place)
            except ValueError as error:
                raise InputError(f"{path}, line {place}: {error}") from error

    def doubts(self) -> Iterator[tuple[int, str]]:
        if self.unknown:
            yield min(self.unknown.values()), f"skipped the unknown columns {', '.join(self.unknown)}"
        if self.untyped_line:
            yield self.untyped_line, "a source with axes and no Type is a POINT, as in DP3; write GAUSSIAN if it is one"
        if self.dropped:
            yield self.dropped[0], f"dropped {len(self.dropped)} sources with NaN or infinite values"
        if self.colon_line:
            yield self.colon_line, "a Dec with colons is read as degrees; DP3 takes it for hours"
        if self.bare_line:
            yield self.bare_line, f"positions without a unit are read as '{self.bare_unit}'; add 'deg' or 'rad' to them"

    def _line(self, line: str, place: int) -> None:
        text = line.strip()
        if (version := re.match(rf"{VERSION_LINE} ([0-9]{{1,9}})", text)) and int(version[1]) > FORMAT_VERSION:
            raise ValueError(f"format version {version[1]} is newer than this torchkf reads; upgrade it")
        if len(text) <= MAX_LINE_CHARACTERS and (declared := parse_format(text)):
            # Joined files each bring their own format, but a commented-out one must not displace the one in force.
            if self.format is None or self.components or not text.startswith("#"):
                self.format = declared
        elif is_comment(text) or is_sheet_hint(text) or not text.strip(",; \t'\""):
            pass
        elif self.format is not None:
            self.unknown = dict.fromkeys(self.format.unknown.values(), place) | self.unknown
            self._row(self.format.row(line), self.format.defaults, place)
        elif heading := parse_heading(text):
            self.format = heading
        else:
            self.format = DEFAULT_FORMAT
            try:
                self._line(line, place)
            except ValueError as error:
                expected = "expected a line such as 'FORMAT = Name, Type, Ra, Dec, I' first"
                raise ValueError(
                    f"not a sky model: {expected}, or a source in DP3's default format ({error})"
                ) from error

    def _row(self, given: Row, defaults: Row, place: int) -> None:
        if not given:
            return
        row = defaults | given
        if row.get("RefType", "J2000").upper() != "J2000":
            raise ValueError(f"RefType {row['RefType'][:20]!r} is not supported; give J2000 positions")
        self._add_units(row, place)
        if "Name" in row:
            self._source(component(row), place)
            if "Type" not in row and is_number(row.get("MajorAxis", "")) and number(row["MajorAxis"]):
                self.untyped_line = self.untyped_line or place
        elif "Patch" in row:
            # LSMTool writes a position of zero for a patch that has none.
            centre = direction(row) if {"Ra", "Dec", "rah", "rad"} & set(given) else (0.0, 0.0)
            self.patches[row["Patch"]] = centre if any(centre) and math.isfinite(sum(centre)) else None
        else:
            raise ValueError("a source needs a Name, and a patch a Patch")

    def _add_units(self, row: Row, place: int) -> None:
        """DP3 reads a bare number as radians and LSMTool as degrees. The sizes in the whole file decide."""
        for name, largest in (("Ra", math.tau), ("Dec", math.pi / 2)):
            if is_number(row.get(name, "")):
                size = abs(number(row[name]))
                row[name] += self.bare_unit
                if size > 0:
                    self.bare_line = self.bare_line or place
                    self.could_be_radians = self.could_be_radians and size <= largest
        if ":" in row.get("Dec", ""):
            self.colon_line = self.colon_line or place

    def _source(self, source: Component, place: int) -> None:
        if len(self.components) == MAX_COMPONENTS:
            raise ValueError(f"more than the limit of {MAX_COMPONENTS:,} components")
        if source.finite:
            self.components.append(source)
            self.patches.setdefault(source.patch, None)
        else:
            self.dropped.append(place)


def _assemble(components: Sequence[Component], patches: dict[str, tuple[float, float] | None]) -> SkyModel:
    def column(name: str, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor([getattr(source, name) for source in components], dtype=dtype)

    filled = {source.patch for source in components}
    index = {name: row for row, name in enumerate(name for name in patches if name in filled)}
    patch = torch.tensor([index[source.patch] for source in components])
    ra, dec = column("direction").T.contiguous()
    stokes = column("stokes")
    centres = _centroids(ra, dec, stokes[:, 0], patch).tolist()
    terms = max(len(source.spectral_terms) for source in components)
    padded = [(*source.spectral_terms, *[0.0] * (terms - len(source.spectral_terms))) for source in components]
    return SkyModel(
        names=tuple(source.name for source in components),
        ra=ra,
        dec=dec,
        stokes=stokes,
        reference_frequency=column("reference_frequency"),
        spectral_terms=torch.tensor(padded, dtype=torch.float64),
        logarithmic=column("logarithmic", torch.bool),
        shape=column("shape"),
        absolute_orientation=column("absolute_orientation", torch.bool),
        faraday=column("faraday"),
        patch=patch,
        patch_names=tuple(index),
        patch_directions=torch.tensor([patches[name] or centres[i] for name, i in index.items()], dtype=torch.float64),
    )


def _centroids(ra: Tensor, dec: Tensor, flux: Tensor, patch: Tensor) -> Tensor:
    """(patch, 2) flux-weighted mean directions."""
    vectors = uvw_axes(ra, dec)[:, 2] * flux.abs().clamp(1e-30, 1e30)[:, None]
    x, y, z = vectors.new_zeros(int(patch.max()) + 1, 3).index_add(0, patch, vectors).T
    return torch.stack([y.atan2(x) % math.tau, z.atan2(x.hypot(y))], -1)
