"""LOFAR station calibration tables: an optional text header, then complex128 gains (512 subbands, receiver)."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchkf._support.errors import InputError
from torchkf.imaging.io.binary import read_bytes

SUBBANDS = 512
MAX_CALTABLE_BYTES = 1 << 23
_ROW_BYTES = 16 * SUBBANDS
_HEADER = re.compile(rb"\A(?:\xef\xbb\xbf)?\s*HeaderStart(.*?)HeaderStop[ \t]*\r?\n", re.DOTALL | re.IGNORECASE)


class CalibrationTable(NamedTuple):
    """``gains`` (subband, receiver) in the convention of `Recording`, and what the header says, in capitals."""

    path: Path
    gains: np.ndarray
    station: str | None
    antenna_set: str | None
    band: str | None
    modes: tuple[int, ...]


def read_caltable(path: Path) -> CalibrationTable:
    """Read a table; one line ending after the gains is allowed."""
    data = read_bytes(path, MAX_CALTABLE_BYTES)
    header = _HEADER.match(data)
    if header is None and b"headerstart" in data[:64].replace(b"\0", b"").lower():
        raise InputError(f"{path}: no HeaderStop line; the table is truncated, or was saved as text")
    body = data[header.end() :] if header else data
    receivers, surplus = divmod(len(body), _ROW_BYTES)
    if receivers not in (96, 192) or body[len(body) - surplus :] not in (b"", b"\n", b"\r\n"):
        raise InputError(
            f"{path}: {len(body):,} bytes of gains, where a calibration table has {96 * _ROW_BYTES:,} or "
            f"{192 * _ROW_BYTES:,}; it is truncated, corrupt or not a calibration table"
        )
    gains = np.frombuffer(body, "<c16", SUBBANDS * receivers).reshape(SUBBANDS, receivers)
    sizes = np.abs(gains[np.isfinite(gains) & (gains != 0)])
    if not sizes.size or np.mean((sizes < 1e-6) | (sizes > 1e6)) > 0.01:
        raise InputError(f"{path}: the values are not gains; the table is empty or corrupt")
    text = header[1].decode("latin-1") if header else ""
    modes = tuple(map(int, re.findall(r"\d", _entry(text, "Mode", r"[\d, ]+") or "")))
    station, antenna_set, band = (_entry(text, key) for key in ("Station", "AntennaSet", "Band"))
    return CalibrationTable(path, gains.conj(), station, antenna_set, band, modes)


def described_by_name(path: Path) -> CalibrationTable:
    """What a table's file name says, as ``CalTable-509-LBA_OUTER-10_90.dat`` or ``CalTable_CS002_mode5.dat`` do."""

    def found(pattern: str) -> str | None:
        match = re.search(rf"(?<![A-Z0-9]){pattern}(?![A-Z0-9])", path.name.upper())
        return match[1] if match else None

    mode = found(r"MODE_?(\d)")
    return CalibrationTable(
        path,
        np.zeros((SUBBANDS, 0)),
        found(r"([A-Z]{2}\d{3})") or found(r"CALTABLE[-_](\d{3})"),
        found(r"(LBA_(?:INNER|OUTER|SPARSE_EVEN|SPARSE_ODD)|[LH]BA)"),
        found(r"(0?[13]0_[79]0|110_190|170_230|210_250)"),
        (int(mode),) if mode else (),
    )


def _entry(header: str, key: str, value: str = r"\w+") -> str | None:
    found = re.search(
        rf"^\s*CalTableHeader\.Observation\.{key}[ \t]*=[ \t]*({value})", header, re.MULTILINE | re.IGNORECASE
    )
    return found[1].upper() if found else None
