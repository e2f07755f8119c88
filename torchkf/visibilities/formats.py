"""Telling the formats of visibility files apart, by their content."""

import gzip
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.file import SetFile
from torchkf.visibilities.rows.file import VisibilityFile
from torchkf.visibilities.uvfits import UvfitsFile
from torchkf.visibilities.uvh5 import Uvh5File, is_uvh5

HDF5_MARK = b"\x89HDF"


def is_visibility_file(path: str | os.PathLike[str]) -> bool:
    """Whether this is a Measurement Set, a UVFITS file or a uvh5 file."""
    start = leading_bytes(Path(path))
    return (Path(path) / "table.dat").is_file() or _is_uvfits(start) or (start[:4] == HDF5_MARK and is_uvh5(Path(path)))


def open_file(path: Path, columns: Sequence[str]) -> VisibilityFile:
    """The file, from which these columns of visibilities are to be read."""
    if not path.exists():
        raise InputError(f"{path}: no such Measurement Set or file")
    if path.is_dir() or {".tar", ".tgz", ".zip"} & set(path.suffixes[-2:]):
        return SetFile(path, columns)
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")
    start = leading_bytes(path)
    if _is_uvfits(start):
        return UvfitsFile(path, columns)
    if start[:4] == HDF5_MARK:
        return Uvh5File(path, columns)
    found = "; this FITS file has no random groups, so it is an image or FITS-IDI" if start[:6] == b"SIMPLE" else ""
    raise InputError(f"{path}: not a Measurement Set, UVFITS or uvh5 file{found}")


def leading_bytes(path: Path) -> bytes:
    """The start of a plain or gzipped file; nothing for anything else."""
    with suppress(OSError, EOFError, zlib.error):
        if path.is_file():
            with path.open("rb") as raw:
                return (gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw).read(4 * 2880)
    return b""


def _is_uvfits(start: bytes) -> bool:
    cards = [start[place : place + 80].split(b"/")[0].replace(b" ", b"") for place in range(0, len(start), 80)]
    return start[:6] == b"SIMPLE" and b"GROUPS=T" in cards and b"GCOUNT=0" not in cards
