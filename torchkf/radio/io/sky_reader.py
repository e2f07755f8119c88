"""Sky models in the text format of makesourcedb, DP3, LSMTool and WSClean."""

import math
import os
import re
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.radio.io.fields import MAX_LINE_CHARACTERS, split_fields, unquote
from torchkf.radio.io.sky_format import Format, parse_format, parse_heading
from torchkf.radio.io.sky_rows import Component, Row, component, direction, unit_is_open
from torchkf.radio.sky import SkyModel, uvw_axes

MAX_SKY_BYTES = 256 << 20
MAX_COMPONENTS = 1_000_000
FORMAT_VERSION = 1
VERSION_LINE = "# torchkf sky model, format version"


def read_sky_model(path: str | os.PathLike[str]) -> SkyModel:
    """Read point and Gaussian components. Those with NaN in them are dropped, with a warning."""
    parser = _Parser()
    for number, line in enumerate(read_text(path, max_bytes=MAX_SKY_BYTES).split("\n"), 1):
        try:
            parser.read(line, number)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    if parser.open_unit and not parser.degrees:
        raise InputError(
            f"{path}, line {parser.open_unit}: the position could be degrees or radians; add 'deg' or 'rad'"
        )
    if not parser.components:
        raise InputError(f"{path}, line {number}: the file ends without a usable source")
    if parser.dropped:
        warnings.warn(
            f"{path}, line {parser.dropped[0]}: dropped {len(parser.dropped)} sources with NaN or infinite values",
            stacklevel=2,
        )
    if parser.colon_declination:
        warnings.warn(
            f"{path}, line {parser.colon_declination}: a Dec with colons is read as degrees; DP3 takes it for hours",
            stacklevel=2,
        )
    return _assemble(parser.components, parser.patches)


class _Parser:
    """Collects components line by line, and the first line of each doubt."""

    def __init__(self) -> None:
        self.format: Format | None = None
        self.components: list[Component] = []
        self.patches: dict[str, tuple[float, float] | None] = {}
        self.dropped: list[int] = []
        self.open_unit = self.colon_declination = 0
        self.degrees = False

    def read(self, line: str, number: int) -> None:
        text = line.strip()
        if (version := re.match(rf"{VERSION_LINE} ([0-9]{{1,9}})", text)) and int(version[1]) > FORMAT_VERSION:
            raise ValueError(f"format version {version[1]} is newer than this torchkf reads; upgrade it")
        if len(text) <= MAX_LINE_CHARACTERS and (declared := parse_format(text)):
            # Joined files each bring their own format, but a commented-out one must not displace the one in force.
            if self.format is None or self.components or not text.startswith("#"):
                self.format = declared
        elif text.startswith("#") or not any(map(unquote, fields := split_fields(line))):
            pass
        elif self.format is not None:
            self._row(self.format.row(fields), self.format.defaults, number)
        elif heading := parse_heading(text):
            self.format = heading
        else:
            raise ValueError("not a sky model: expected a line such as 'FORMAT = Name, Type, Ra, Dec, I' first")

    def _row(self, given: Row, defaults: Row, number: int) -> None:
        row = defaults | given
        if "Name" in row:
            self._source(component(row), number)
        elif "Patch" in row and not any(value.strip("0.") for name, value in given.items() if name in ("I", "Type")):
            # LSMTool writes a position of zero for a patch that has none.
            centre = direction(row) if {"Ra", "Dec", "Rahh"} & set(given) else (0.0, 0.0)
            self.patches[row["Patch"]] = centre if any(centre) and math.isfinite(sum(centre)) else None
        else:
            raise ValueError("a source needs a Name, and a patch a Patch and no Type or flux")
        if (undecided := unit_is_open(row)) is not None:
            self.open_unit, self.degrees = self.open_unit or number, self.degrees or not undecided
        if ":" in row.get("Dec", ""):
            self.colon_declination = self.colon_declination or number

    def _source(self, source: Component, number: int) -> None:
        if len(self.components) == MAX_COMPONENTS:
            raise ValueError(f"more than the limit of {MAX_COMPONENTS:,} components")
        if source.finite:
            self.components.append(source)
            self.patches.setdefault(source.patch, None)
        else:
            self.dropped.append(number)


def _assemble(components: Sequence[Component], patches: dict[str, tuple[float, float] | None]) -> SkyModel:
    def column(name: str, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor([getattr(source, name) for source in components], dtype=dtype)

    filled = {source.patch for source in components}
    index = {name: number for number, name in enumerate(name for name in patches if name in filled)}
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
