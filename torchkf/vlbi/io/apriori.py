"""A folder of a-priori catalogues, known by their published file names."""

import os
import re
import zlib
from collections.abc import Callable, Sized
from pathlib import Path
from typing import TypeVar
from warnings import warn

import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.io import frames, grids, tables
from torchkf.vlbi.model.catalogues import ICRF3_MJD, Catalogues, Earthquake, TerrestrialFrame

T = TypeVar("T", bound=Sized)


def read_catalogues(folder: str | os.PathLike[str], *others: str | os.PathLike[str]) -> Catalogues:
    """Read the catalogues in a folder, plain or gzipped, and warn of the kinds that it lacks.

    Args:
        others: More folders to look in. Of two files with one name, the first folder's is read.

    Returns:
        The catalogues, for the ``apriori`` of `solve_session` and `RealTimeFilter`.

    Raises:
        InputError: A file is damaged, or none has a known name.
    """
    for each in (folder, *others):
        if not Path(each).is_dir():
            raise InputError(f"{each}: not a folder of a-priori catalogues")
    shelf = _Shelf([Path(each) for each in (folder, *others)])
    catalogues = Catalogues(
        frames=_frames(shelf),
        codes=shelf.first(frames.read_station_codes, "ns.codes") or {},
        eccentricities=shelf.first(frames.read_eccentricities, r"eccdat|.*\.ecc$") or {},
        antennas=shelf.first(tables.read_antennas, "antenna.info") or {},
        ocean_loading=_ocean_loading(shelf),
        sources=shelf.first(tables.read_icrf, "icrf3.?sx", r"icrf\d") or {},
        source_names=shelf.first(tables.read_source_names, "ivs.srcnames") or {},
        subdaily_eop=shelf.first(tables.read_subdaily_eop, ".*desai"),
        source_epoch=ICRF3_MJD if any(name.lower().startswith("icrf3") for name in shelf.used) else None,
        sags=shelf.first(tables.read_gravitational_deformation, "grav.*deform") or {},
        gpt3=shelf.first(grids.read_gpt3, r"gpt3_1.*\.grd", r"gpt3.*\.grd"),
        vmf3=shelf.first(grids.read_vmf3, "vmf3.coef", r"vmf3(_ht)?\.m$"),
        atmospheric_tides=shelf.first(grids.read_atmospheric_tides, "s1_s2_def_cm"),
        ocean_pole_tide=shelf.first(grids.read_ocean_pole_tide, "opoleloadcoef"),
        files=tuple(shelf.used),
        checksums={name.lower(): checksum for name, checksum in shelf.used.items()},
    )
    if not shelf.used:
        raise InputError(f"{folder}: holds no catalogue under a known name, such as ITRF2020_VLBI.SSC.txt")
    kinds = {
        "station positions": catalogues.frames,
        "source positions": catalogues.sources,
        "ocean loading": catalogues.ocean_loading,
        "sub-daily Earth orientation": catalogues.subdaily_eop is not None,
        "thermal deformation": catalogues.antennas,
        "gravitational deformation": catalogues.sags,
        "GPT3": catalogues.gpt3,
        "VMF3": catalogues.vmf3 is not None,
        "atmospheric tidal loading": catalogues.atmospheric_tides,
        "the ocean pole tide": catalogues.ocean_pole_tide,
    }
    if missing := [kind for kind, found in kinds.items() if not found]:
        warn(f"{folder}: has no catalogue of {', '.join(missing)}", stacklevel=2)
    return catalogues


class _Shelf:
    """The folders' files by lower-case name, and those of them that were read."""

    def __init__(self, folders: list[Path]) -> None:
        listed = (file for folder in reversed(folders) for file in sorted(folder.iterdir(), reverse=True))
        files = (file for file in listed if file.is_file() and not file.name.startswith("."))
        self.files = {file.name.lower().removesuffix(".gz"): file for file in files}
        self.used: dict[str, int] = {}  # their checksums

    def matching(self, pattern: str) -> list[Path]:
        """The last name first, which for one series is the newest."""
        return [self.files[name] for name in sorted(self.files, reverse=True) if re.match(pattern, name)]

    def read(self, reader: Callable[[Path], T], file: Path) -> T:
        content = reader(file)
        if not len(content):
            raise InputError(f"{file}: holds no entries")
        self.used[file.name] = zlib.crc32(file.read_bytes())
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
