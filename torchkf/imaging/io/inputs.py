"""Recognise the files given to the imager, read them, and put them in order of time."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.text import read_text
from torchkf.imaging.io.binary import read_start
from torchkf.imaging.io.caltable import read_caltable
from torchkf.imaging.io.documents import MAX_JSON_BYTES, parse_json
from torchkf.imaging.io.npz import read_npz
from torchkf.imaging.io.source_lists import date_lists, parse_source_list, read_source_list
from torchkf.imaging.io.tart import parse_tart_json, read_tart_hdf5
from torchkf.imaging.io.xst import XstSettings, read_xst
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.catalogue import Catalogue

PathLike = str | os.PathLike[str]

_SIGNATURES = {b"\x89HDF\r\n\x1a\n": "hdf5", b"PK\x03\x04": "npz"}
_SUFFIXES = {".hdf": "hdf5", ".hdf5": "hdf5", ".h5": "hdf5", ".npz": "npz", ".json": "json", ".dat": "xst"}
_COMPRESSED = (".gz", ".tgz", ".bz2", ".xz")


def read_recordings(
    inputs: PathLike | Sequence[PathLike],
    *,
    station: str | None = None,
    antenna_set: str | None = None,
    subband: int | None = None,
    caltable: PathLike | None = None,
    rcu_mode: int | None = None,
    start_time: str | None = None,
    integration: float | None = None,
    catalogue: PathLike | Sequence[PathLike] = (),
    hba_dipoles: str | Sequence[int] | None = None,
) -> list[Recording]:
    """Read LOFAR XST, TART HDF5 or JSON, and ``.npz`` files. Files that continue one another are joined.

    The options from ``station`` to ``integration`` (seconds) supply what an XST file lacks. ``catalogue`` names
    TART source lists; they may also stand among the ``inputs``, or as ``sources*.json`` beside a TART HDF5 file.
    ``hba_dipoles`` is for all-sky data of the high band: the element, from 0 to 15, that is switched on in each tile.

    Returns:
        The recordings, in order of time.

    Raises:
        InputError: A file is damaged, or something that it does not say has not been given.
    """
    paths = as_paths(inputs)
    kinds = [_kind(path, expect_xst=station is not None) for path in paths]
    settings = XstSettings(
        station=station,
        antenna_set=antenna_set,
        subband=subband,
        rcu_mode=rcu_mode,
        start_time=start_time,
        integration=integration,
        caltable=None if caltable is None else read_caltable(Path(caltable)),
        hba_dipoles=None if hba_dipoles is None else _numbers(hba_dipoles),
    )
    given = [key for key, value in vars(settings).items() if value is not None]
    if given and "xst" not in kinds:
        raise InputError(f"--{given[0].replace('_', '-')} applies only to LOFAR XST files, and none was given")
    check_memory(1.5 * sum(path.stat().st_size for path in paths), "reading the input", "give fewer or shorter files")
    contents = [_read(path, kind, settings) for path, kind in zip(paths, kinds, strict=True)]
    lists = [item for item in contents if isinstance(item, Catalogue)] + list(
        map(read_source_list, as_paths(catalogue))
    )
    recordings = _join([item for item in contents if isinstance(item, Recording)])
    if not recordings:
        raise InputError("no covariance data among the inputs")
    beside = [path.parent for path, kind in zip(paths, kinds, strict=True) if kind == "hdf5"]
    return _attach(recordings, lists, beside)


def as_paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """One file or several, as a list."""
    return [Path(given)] if isinstance(given, str | os.PathLike) else [Path(path) for path in given]


def _numbers(given: str | Sequence[int]) -> list[int]:
    words = given.replace(",", " ").split() if isinstance(given, str) else list(map(str, given))
    if strange := [word for word in words if not word.isdecimal()]:
        raise InputError(f"--hba-dipoles must be whole numbers from 0 to 15, with commas between; not '{strange[0]}'")
    return list(map(int, words))


def _kind(path: Path, *, expect_xst: bool) -> str:
    start, name = read_start(path, 16), path.name.lower()
    if start.lower().startswith(b"headerstart"):
        raise InputError(f"{path}: this is a calibration table; give it with --caltable")
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    kind = kind or ("json" if name.endswith(".json.gz") else _SUFFIXES.get(path.suffix.lower()))
    if kind is None and name.endswith(_COMPRESSED):
        raise InputError(f"{path}: unpack it first; only JSON is read compressed")
    if kind is None and not (expect_xst or "xst" in name):
        raise InputError(f"{path}: not LOFAR XST (.dat), TART (.hdf, .json) or .npz, nor a file of visibilities")
    if not start:
        raise InputError(f"{path}: the file is empty")
    return kind or "xst"


def _read(path: Path, kind: str, settings: XstSettings) -> Recording | Catalogue:
    if kind == "xst":
        return read_xst(path, settings)
    if kind == "json":
        content = parse_json(read_text(path, max_bytes=MAX_JSON_BYTES), str(path))
        return (parse_source_list if isinstance(content, list) else parse_tart_json)(content, str(path))
    return read_tart_hdf5(path) if kind == "hdf5" else read_npz(path)


def _join(recordings: list[Recording]) -> list[Recording]:
    groups: list[list[Recording]] = []
    for recording in sorted(recordings, key=lambda item: float(item.times[0])):
        if groups and _continues(groups[-1][-1], recording):
            groups[-1].append(recording)
        else:
            groups.append([recording])
    return [
        replace(
            group[0],
            covariance=torch.cat([part.covariance for part in group]),
            times=torch.cat([part.times for part in group]),
            source_lists=tuple(entry for part in group for entry in part.source_lists),
        )
        if len(group) > 1
        else group[0]
        for group in groups
    ]


def _continues(earlier: Recording, later: Recording) -> bool:
    def same(first: object, second: object) -> bool:
        if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
            return first.shape == second.shape and torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)
        return type(first) is type(second) and first == second

    setup = vars(earlier).keys() - {"covariance", "times", "source_lists", "name"}
    return (
        all(same(getattr(earlier, key), getattr(later, key)) for key in setup)
        and earlier.covariance.shape[1:] == later.covariance.shape[1:]
        and bool(later.times[0] > earlier.times[-1])
    )


def _attach(recordings: list[Recording], lists: list[Catalogue], folders: list[Path]) -> list[Recording]:
    """Give the recordings the source lists that were named or, failing those, the ones found in ``folders``."""
    if lists:
        dated = [date_lists(lists, recording) for recording in recordings]
        if not any(dated):
            raise InputError("the Sun's position in the source lists shows that they are for another time or place")
    else:
        found = _lists_in(folders)
        dated = [() if item.source_lists or item.sidereal else date_lists(found, item) for item in recordings]
    return [
        replace(recording, source_lists=recording.source_lists + extra) if extra else recording
        for recording, extra in zip(recordings, dated, strict=True)
    ]


def _lists_in(folders: list[Path]) -> list[Catalogue]:
    lists = []
    paths = {path for folder in folders for path in folder.glob("sources*.json")}
    for path in sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))):
        try:
            lists.append(read_source_list(path))
        except InputError as error:
            warnings.warn(f"ignoring {error}", stacklevel=2)
    return lists
