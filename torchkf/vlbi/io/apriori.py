"""A folder of a-priori catalogues, known by their published file names."""

import os
import re
from collections.abc import Callable, Sized
from pathlib import Path
from typing import TypeVar
from warnings import warn

import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.io import frames, tables
from torchkf.vlbi.model.catalogues import Catalogues, Earthquake, TerrestrialFrame

T = TypeVar("T", bound=Sized)


def read_catalogues(folder: str | os.PathLike[str]) -> Catalogues:
    """Read the catalogues in a folder, plain or gzipped, and warn of the kinds that it lacks."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder of a-priori catalogues")
    shelf = _Shelf(Path(folder))
    catalogues = Catalogues(
        frames=_frames(shelf),
        domes=shelf.first(frames.read_station_codes, "ns.codes") or {},
        eccentricities=shelf.first(frames.read_eccentricities, r"eccdat|.*\.ecc$") or {},
        antennas=shelf.first(tables.read_antennas, "antenna.info") or {},
        ocean_loading=_ocean_loading(shelf),
        sources=shelf.first(tables.read_icrf, "icrf3.?sx", r"icrf\d") or {},
        source_names=shelf.first(tables.read_source_names, "ivs.srcnames") or {},
        subdaily_eop=shelf.first(tables.read_subdaily_eop, ".*desai"),
        files=tuple(shelf.used),
    )
    if not shelf.used:
        raise InputError(f"{folder}: holds no catalogue under a known name, such as ITRF2020_VLBI.SSC.txt")
    kinds = {
        "station positions": catalogues.frames,
        "source positions": catalogues.sources,
        "ocean loading": catalogues.ocean_loading,
        "sub-daily Earth orientation": catalogues.subdaily_eop is not None,
    }
    if missing := [kind for kind, found in kinds.items() if not found]:
        warn(f"{folder}: has no catalogue of {', '.join(missing)}", stacklevel=2)
    return catalogues


class _Shelf:
    """The folder's files by lower-case name, and those of them that were read."""

    def __init__(self, folder: Path) -> None:
        files = (file for file in folder.iterdir() if file.is_file() and not file.name.startswith("."))
        self.files = {file.name.lower().removesuffix(".gz"): file for file in sorted(files, reverse=True)}
        self.used: list[str] = []

    def matching(self, pattern: str) -> list[Path]:
        """The last name first, which for one series is the newest."""
        return [self.files[name] for name in sorted(self.files, reverse=True) if re.match(pattern, name)]

    def read(self, reader: Callable[[Path], T], file: Path) -> T:
        content = reader(file)
        if not len(content):
            raise InputError(f"{file}: holds no entries")
        if file.name not in self.used:
            self.used.append(file.name)
        return content

    def first(self, reader: Callable[[Path], T], *patterns: str) -> T | None:
        files = [file for pattern in patterns for file in self.matching(pattern)]
        return self.read(reader, files[0]) if files else None


def _frames(shelf: _Shelf) -> tuple[TerrestrialFrame, ...]:
    """In the order of preference: ITRF from the newest, Vienna's frame, then any other SSC table."""
    found = []
    for file in shelf.matching(r"itrf\d{4}.*\.ssc"):
        earthquakes = _earthquakes(shelf, file.name[:8].lower())
        if earthquakes is None and int(file.name[4:8]) >= 2014:
            warn(f"{file}: its post-seismic models ({file.name[:8]}-psd-vlbi.dat) are not beside it", stacklevel=3)
        found.append(TerrestrialFrame(file.name, shelf.read(frames.read_ssc, file), earthquakes or {}))
    for file in shelf.matching("vievstrf"):
        # Vienna's positions, like ITRF's, are what is left after ITRF's post-seismic models.
        earthquakes = _earthquakes(shelf, "itrf")
        found.append(TerrestrialFrame(file.name, shelf.read(frames.read_vienna_frame, file), earthquakes or {}))
    others = shelf.matching(r"(?!itrf\d{4}).*\.ssc")
    return (*found, *(TerrestrialFrame(file.name, shelf.read(frames.read_ssc, file), {}) for file in others))


def _earthquakes(shelf: _Shelf, frame: str) -> dict[str, list[Earthquake]] | None:
    """ITRF publishes the models of each technique, as a table and as SINEX, under like names."""
    return shelf.first(frames.read_post_seismic, rf"{frame}.*psd.*vlbi.*\.dat", f"{frame}.*psd")


def _ocean_loading(shelf: _Shelf) -> dict[str, np.ndarray]:
    """A station that the first file lacks is taken from the next."""
    stations: dict[str, np.ndarray] = {}
    for file in shelf.matching(r"ocean.?load|.*\.blq$"):
        stations = shelf.read(tables.read_ocean_loading, file) | stations
    return stations
