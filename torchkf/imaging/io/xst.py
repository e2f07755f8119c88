"""LOFAR station cross-correlation statistics (XST): complex128 (step, receiver, receiver) with no header."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.imaging.io.caltable import SUBBANDS, CalibrationTable, described_by_name
from torchkf.imaging.io.stations import AntennaField, chooses_antennas, find_station
from torchkf.imaging.recording import Recording, first_asymmetric_step, parse_time

# Receiver mode: the frequency of subband 0 and the width of a subband, in Hz.
_BANDS = dict.fromkeys((1, 2, 3, 4), (0.0, 195312.5)) | {
    5: (100e6, 195312.5),
    6: (160e6, 156250.0),
    7: (200e6, 195312.5),
}
# The high band's modes, by the lower edge of their filter in MHz.
_MODE_OF_EDGE = {110: 5, 170: 6, 210: 7}
_DIFFUSE_SKY_WAVELENGTHS = 4.0
# Mean contrast of parallel over crossed power; noise alone gives about 0.13.
_CLEAR_AGREEMENT = 0.25


@dataclass(frozen=True, kw_only=True)
class XstSettings:
    """What an XST file does not hold. Whatever is None is looked for in its name and in the table's header."""

    station: str | None = None
    antenna_set: str | None = None
    subband: int | None = None
    rcu_mode: int | None = None
    start_time: str | None = None
    integration: float | None = None
    caltable: CalibrationTable | None = None
    hba_dipoles: Sequence[int] | None = None


def read_xst(path: Path, settings: XstSettings) -> Recording:
    """Read the two parallel-hand blocks of every matrix."""
    station = _station(path, settings)
    subband, mode, frequency, bandwidth = _band(path, settings, station)
    integration = 1.0 if settings.integration is None else settings.integration
    if not 1e-3 <= integration < math.inf:
        raise InputError(f"--integration must be a time of at least 0.001 s, not {integration}")
    start = _start(path, settings)
    covariance, hands = _matrices(path, station)
    return Recording(
        covariance=covariance,
        positions=torch.from_numpy(station.positions),
        frequency=frequency,
        times=start + (torch.arange(len(covariance), dtype=torch.float64) + 0.5) * integration,
        site=station.site,
        samples=bandwidth * integration,
        gains=None if settings.caltable is None else _gains(settings.caltable, station, subband, mode)[hands],
        equalise=True,
        min_baseline=_DIFFUSE_SKY_WAVELENGTHS,
        name=str(path),
    )


def _in_name(path: Path, pattern: str) -> str | None:
    found = re.search(rf"(?<![A-Z0-9]){pattern}", path.name.upper())
    return found[1] if found else None


def _station(path: Path, settings: XstSettings) -> AntennaField:
    table = settings.caltable
    name = settings.station or _in_name(path, r"((?:CS|RS|DE|FR|SE|UK|PL|IE|LV|FI)\d{3})(?!\d)")
    name = name or (table.station if table else None)
    if name is None:
        raise InputError(
            f"{path}: an XST file has no header, and four 96-receiver matrices are as long as one of 192: "
            "give --station, such as --station RS509"
        )
    return find_station(name, settings.antenna_set or (table.antenna_set if table else None), settings.hba_dipoles)


def _band(path: Path, settings: XstSettings, station: AntennaField) -> tuple[int, int, float, float]:
    """The subband, the receiver mode, and the subband's centre and width."""
    named, subband = _in_name(path, r"SB_?(\d+)"), settings.subband
    if subband is None:
        if named is None:
            raise InputError(f"{path}: neither an XST file nor this one's name holds the frequency: give --subband")
        subband = int(named)
    elif named is not None and int(named) != subband:
        warnings.warn(f"{path}: the name says subband {int(named)}; using --subband {subband}", stacklevel=2)
    high_band = station.antenna_set.startswith("HBA")
    mode = int(_in_name(path, r"MODE_?(\d)") or (0 if high_band else 3))
    mode = mode if settings.rcu_mode is None else settings.rcu_mode
    if mode not in _BANDS or (mode >= 5) != high_band:
        raise InputError(f"{path}: {station.antenna_set} needs --rcu-mode {'5, 6 or 7' if high_band else '1 to 4'}")
    lowest = 0 if high_band else 1
    if not lowest <= subband < SUBBANDS:
        raise InputError(f"{path}: the subband must be from {lowest} to {SUBBANDS - 1}, not {subband}")
    offset, width = _BANDS[mode]
    return subband, mode, offset + subband * width, width


def _start(path: Path, settings: XstSettings) -> float:
    if settings.start_time is not None:
        return parse_time(settings.start_time, "--start-time")
    stamp = _in_name(path, r"(\d{8}[_T-]\d{6})(?!\d)")
    if stamp is None:
        raise InputError(f"{path}: the name has no YYYYMMDD_HHMMSS: give --start-time, such as 2020-11-11T13:08:07")
    return parse_time(f"{stamp[:8]}T{stamp[9:]}", f"{path}, the time in the name")


def _matrices(path: Path, station: AntennaField) -> tuple[Tensor, Tensor]:
    """The parallel hands (step, 2, antenna, antenna), and the receivers (2, antenna) that they are taken from."""
    receivers, size = 2 * len(station.positions), path.stat().st_size
    steps, surplus = divmod(size, 16 * receivers**2)
    if surplus or not steps:
        raise InputError(
            f"{path}: {size:,} bytes are not a whole number of {receivers} x {receivers} matrices; "
            f"the file is truncated, or is not an XST file of {station.name}"
        )
    check_memory(size, f"reading {path}", "split the file between two matrices")

    def read(step: int) -> Tensor:
        values = np.fromfile(path, "<c16", receivers**2, offset=16 * receivers**2 * step)
        matrix = torch.from_numpy(values.reshape(receivers, receivers))
        if first_asymmetric_step(matrix[None]) is not None:
            raise InputError(
                f"{path}: step {step} is not a Hermitian {receivers} x {receivers} matrix; "
                f"the file is corrupt, or is not an XST file of {station.name}"
            )
        return matrix

    hands = _hands(torch.stack([read(step) for step in range(0, steps, 1 + steps // 16)]))
    covariance = torch.empty(steps, 2, receivers // 2, receivers // 2, dtype=torch.complex128)
    for step in range(steps):
        covariance[step] = read(step)[hands[:, :, None], hands[:, None]]
    return covariance, hands


def _hands(matrices: Tensor) -> Tensor:
    """Sort each antenna's two receivers into parallel dipoles, which correlate more than crossed ones.

    The inner and outer fields are wired the opposite way round, so the sparse sets mix the two; and cables get swapped.
    """
    power = matrices.abs().square().nan_to_num(0, 0, 0)
    parallel, crossed = power[:, ::2, ::2] + power[:, 1::2, 1::2], power[:, ::2, 1::2] + power[:, 1::2, ::2]
    agreement = ((parallel - crossed) / (parallel + crossed)).nanmedian(0).values.nan_to_num(0).fill_diagonal_(0)
    values, vectors = torch.linalg.eigh(agreement)
    vote = vectors[:, -1] * values[-1] / math.sqrt(len(values))
    decided = vote.abs() > _CLEAR_AGREEMENT
    swapped = (decided & (vote * vote[decided.int().argmax()] < 0)).long()
    first = 2 * torch.arange(len(values))
    return torch.stack([first + swapped, first + 1 - swapped])


def _gains(table: CalibrationTable, station: AntennaField, subband: int, mode: int) -> Tensor:
    if table.gains.shape[1] != 2 * len(station.positions):
        owner = table.station or f"a station of {table.gains.shape[1]} receivers"
        owner += f" with {table.gains.shape[1]} receivers" * (owner == station.name)
        raise InputError(f"{table.path}: this table is for {owner}, not {station.name}")
    if conflict := _conflict(table, station, mode):
        raise InputError(f"{table.path}: this table is for {conflict}")
    # Where the header is silent, the name is all there is to go by; but files get renamed.
    name = described_by_name(table.path)
    unknown = name._replace(
        station=None if table.station else name.station, antenna_set=None if table.antenna_set else name.antenna_set
    )
    if conflict := _conflict(
        unknown._replace(band=None, modes=()) if table.band or table.modes else unknown, station, mode
    ):
        warnings.warn(f"{table.path}: the name says that this table is for {conflict}; using it as asked", stacklevel=2)
    return torch.from_numpy(table.gains[subband].copy())


def _conflict(table: CalibrationTable, station: AntennaField, mode: int) -> str | None:
    """What the table is for and the data are not, if anything."""
    letters = None if chooses_antennas(station.name) and station.antenna_set.startswith("LBA_") else 3
    edge = re.match(r"\d+", table.band or "")
    # The low band's modes differ only in a filter, and share their tables.
    modes = {max(each, 4) for each in table.modes} if edge is None else {_MODE_OF_EDGE.get(int(edge[0]), 4)}
    conflicts = []
    if table.station and not station.name.endswith(table.station):
        conflicts.append(f"{table.station}, not {station.name}")
    if table.antenna_set and table.antenna_set[:letters] not in (
        station.antenna_set[:letters],
        station.antenna_set[:3],
    ):
        conflicts.append(f"{table.antenna_set}, not {station.antenna_set}")
    if modes and max(mode, 4) not in modes:
        band = f"the band {table.band}" if edge else f"receiver mode {table.modes[0]}"
        conflicts.append(f"{band}, not receiver mode {mode}")
    return ", and for ".join(conflicts) or None
