"""Visibilities of the Transient Array Radio Telescope, as HDF5 sequences and JSON snapshots."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.hdf5 import check_heaps
from torchkf._support.memory import check_memory
from torchkf._support.text import decode
from torchkf.imaging.io.documents import items, member, number, numbers, parse_json
from torchkf.imaging.io.source_lists import parse_source_list
from torchkf.imaging.recording import MAX_ANTENNAS, Recording, parse_time
from torchkf.imaging.sky.catalogue import Catalogue
from torchkf.imaging.sky.celestial import Site

# The files give no integration time. This is the scatter measured between steps, 0.0016 in each component; it is
# used only where a recording is too short to show its own.
_EFFECTIVE_SAMPLES = 2e5
# Dataset: the kinds of value it may hold, and its number of dimensions.
_DATASETS = {
    "vis": ("c", 2),
    "baselines": ("iu", 2),
    "antenna_positions": ("fiu", 2),
    "gains": ("fiu", 1),
    "phases": ("fiu", 1),
    "timestamp": ("OS", 1),
    "config": ("OS", 1),
}


def read_tart_hdf5(path: Path) -> Recording:
    """Read a ``vis_*.hdf`` file."""
    require("astro", "h5py")
    import h5py

    try:
        with h5py.File(path, "r") as file:
            check_heaps(path)
            data = {key: _dataset(file, key, path) for key in _DATASETS}
            pointing = _dataset(file, "phase_elaz", path) if "phase_elaz" in file else np.array([90.0])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: truncated or corrupt HDF5 ({str(error).splitlines()[0]})") from error
    if not abs(pointing[0] - 90) < 1e-6:
        raise InputError(f"{path}: phased to elevation {pointing[0]}; only data phased to the zenith are supported")
    config = parse_json(_text(data["config"][0], path), f"{path}, config")
    return _recording(
        str(path),
        visibilities=data["vis"],
        pairs=np.broadcast_to(data["baselines"], (len(data["vis"]), *data["baselines"].shape)),
        positions=data["antenna_positions"],
        gains=(data["gains"], data["phases"]),
        frequency=number(config, "frequency", f"{path}, config"),
        site=_site(config, f"{path}, config"),
        times=[parse_time(_text(stamp, path), f"{path}, timestamp") for stamp in data["timestamp"]],
    )


def _dataset(file: Any, key: str, path: Path) -> np.ndarray:
    import h5py

    kinds, dimensions = _DATASETS.get(key, ("fiu", 1))
    # Links and external storage would let one file make us read another.
    if not isinstance(file.get(key, getlink=True), h5py.HardLink) or not isinstance(file[key], h5py.Dataset):
        raise InputError(f"{path}: no dataset '{key}'; this is not a TART visibility file")
    dataset = file[key]
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: '{key}' is stored in another file, which is not supported")
    if dataset.dtype.kind not in kinds or dataset.ndim != dimensions or not dataset.size:
        raise InputError(f"{path}: '{key}' has an unexpected type or shape ({dataset.dtype}, {dataset.shape})")
    check_memory(4 * math.prod(dataset.shape) * dataset.dtype.itemsize, f"reading {path}", "split the file")
    return dataset[()]


def _text(value: Any, path: Path) -> str:
    return decode(value, str(path)) if isinstance(value, bytes) else str(value)


def _site(content: Any, where: str) -> Site:
    return Site(number(content, "lat", where), number(content, "lon", where))


def parse_tart_json(content: Any, name: str) -> Recording:
    """Read a snapshot: ``info``, ``ant_pos``, ``gains``, and ``data`` as pairs of visibilities and a source list."""
    info = member(content, "info", name)
    info = info.get("info", info) if isinstance(info, dict) else info
    steps = [_snapshot(pair, f"{name}, data[{k}]") for k, pair in enumerate(items(member(content, "data", name), name))]
    if len({len(table) for table, _ in steps}) != 1:
        raise InputError(f"{name}: 'data' must hold at least one step, and the same number of baselines in each")
    tables, gains = np.stack([table for table, _ in steps]), member(content, "gains", name)
    return _recording(
        name,
        visibilities=np.ascontiguousarray(tables[..., 2:]).view(complex)[..., 0],
        pairs=tables[..., :2],
        positions=numbers(content, "ant_pos", name, dimensions=2),
        gains=(numbers(gains, "gain", name, dimensions=1), numbers(gains, "phase_offset", name, dimensions=1)),
        frequency=number(info, "operating_frequency", f"{name}, info"),
        site=_site(member(info, "location", f"{name}, info"), f"{name}, location"),
        times=[sources.time for _, sources in steps],
        source_lists=tuple(sources for _, sources in steps if sources.names),
    )


def _snapshot(pair: Any, where: str) -> tuple[np.ndarray, Catalogue]:
    """The table (baseline, 4) of i, j, re and im, and the sources."""
    if len(items(pair, where)) != 2:
        raise InputError(f"{where}: expected a pair of visibilities and a source list")
    time = parse_time(member(pair[0], "timestamp", where), where)
    rows = [
        [number(entry, key, f"{where}, visibility {index}") for key in ("i", "j", "re", "im")]
        for index, entry in enumerate(items(member(pair[0], "data", where), where))
    ]
    return np.array(rows).reshape(-1, 4), parse_source_list(pair[1], where, time)


def _recording(
    name: str,
    *,
    visibilities: np.ndarray,
    pairs: np.ndarray,
    positions: np.ndarray,
    gains: tuple[np.ndarray, np.ndarray],
    frequency: float,
    site: Site,
    times: list[float],
    source_lists: tuple[Catalogue, ...] = (),
) -> Recording:
    antennas = len(positions)
    if not len(gains[0]) == len(gains[1]) == antennas <= MAX_ANTENNAS:
        raise InputError(f"{name}: needs a position, a gain and a phase for each of at most {MAX_ANTENNAS} antennas")
    # TART's numbers multiply the data, as conj(g_i) g_j; an antenna that is switched off has gain 0.
    amplitude, phase = (torch.from_numpy(part.astype(float)) for part in gains)
    return Recording(
        covariance=_matrices(visibilities, pairs, antennas, name)[:, None],
        positions=torch.from_numpy(positions.astype(float)),
        frequency=frequency,
        times=torch.tensor(times, dtype=torch.float64),
        site=site,
        samples=_EFFECTIVE_SAMPLES,
        gains=(torch.exp(1j * phase) / amplitude).where(amplitude != 0, 0)[None],
        source_lists=source_lists,
        sidereal=False,
        name=name,
    )


def _matrices(visibilities: np.ndarray, pairs: np.ndarray, antennas: int, name: str) -> torch.Tensor:
    if pairs.shape != (*visibilities.shape, 2) or not visibilities.size:
        raise InputError(f"{name}: there must be visibilities, and one pair of antennas for each")
    if not np.isin(pairs, np.arange(antennas)).all() or (pairs[..., 0] == pairs[..., 1]).any():
        raise InputError(f"{name}: a baseline does not join two different antennas from 0 to {antennas - 1}")
    first, second = np.moveaxis(pairs.astype(int), -1, 0)
    if (np.diff(np.sort(np.minimum(first, second) * antennas + np.maximum(first, second))) == 0).any():
        raise InputError(f"{name}: a baseline is given twice")
    check_memory(32 * len(visibilities) * antennas**2, f"reading {name}", "split the file")
    matrices = np.full((len(visibilities), antennas, antennas), np.nan, dtype=complex)
    steps = np.arange(len(visibilities))[:, None]
    with np.errstate(invalid="ignore"):
        matrices[steps, first, second], matrices[steps, second, first] = visibilities, visibilities.conj()
    # The one-bit correlator gives correlation coefficients, so every autocorrelation is 1 before the gains.
    matrices[:, np.arange(antennas), np.arange(antennas)] = 1
    return torch.from_numpy(matrices)
