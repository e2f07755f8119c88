"""Covariance sequences of any array as NumPy ``.npz`` archives; docs/imaging.md lists the keys."""

import difflib
import math
import os
import tokenize
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.outputs import atomic_output
from torchkf.imaging.celestial import Site
from torchkf.imaging.recording import Recording

FORMAT_VERSION = 1
_REQUIRED = ("covariance", "positions", "frequency")
_SCALARS = ("frequency", "samples", "latitude", "longitude", "min_baseline", "sidereal", "equalise", "version")
_KEYS = ("covariance", "positions", "times", "gains", *_SCALARS)
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError, SyntaxError)


def read_npz(path: Path) -> Recording:
    """Read an archive. Nothing is unpickled, and sizes are checked before anything is unpacked."""
    arrays = _arrays(path)
    scalars = {key: float(arrays[key].item()) for key in _SCALARS if key in arrays}
    if scalars.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{path}: format version {scalars['version']:g}; this torchkf reads version {FORMAT_VERSION}")
    located = "latitude" in scalars or "longitude" in scalars
    for key in _REQUIRED + (("latitude", "longitude", "times") if located else ()):
        if key not in arrays:
            raise InputError(f"{path}: no '{key}'" + ("" if key in _REQUIRED else "; a site needs it"))
    covariance, positions = arrays["covariance"], arrays["positions"]
    if covariance.ndim in (2, 3):
        covariance = covariance[None, None] if covariance.ndim == 2 else covariance[:, None]
    if positions.ndim == 2 and positions.shape[1] == 2:
        positions = np.pad(positions, ((0, 0), (0, 1)))
    times = arrays.get("times", np.arange(len(np.atleast_1d(covariance))))
    return Recording(
        covariance=torch.from_numpy(covariance.astype(complex)),
        positions=torch.from_numpy(positions.astype(float)),
        frequency=scalars["frequency"],
        times=torch.from_numpy(np.atleast_1d(times).astype(float)),
        site=Site(scalars["latitude"], scalars["longitude"]) if located else None,
        samples=scalars.get("samples"),
        gains=torch.from_numpy(np.atleast_2d(arrays["gains"]).astype(complex)) if "gains" in arrays else None,
        sidereal=bool(scalars.get("sidereal", True)),
        equalise=bool(scalars.get("equalise", False)),
        min_baseline=scalars.get("min_baseline", 0.0),
        name=str(path),
    )


def _arrays(path: Path) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            for entry in archive.infolist():
                key = entry.filename.removesuffix(".npy").lower()
                if key not in _KEYS or key in arrays:
                    guess = difflib.get_close_matches(key, _KEYS, n=1) or _KEYS
                    raise InputError(f"{path}: unknown or repeated key {key[:40]!r}; expected {', '.join(guess)}")
                arrays[key] = _array(archive, entry, key, path)
    except InputError:
        raise
    except (*_DAMAGE, ValueError, TypeError) as error:
        raise InputError(f"{path}: truncated or corrupt .npz archive ({' '.join(str(error).split())[:80]})") from error
    return arrays


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, key: str, path: Path) -> np.ndarray:
    npy = np.lib.format
    with archive.open(entry) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        size = math.prod(shape)
        if dtype.kind not in ("biufc" if key in ("covariance", "gains") else "biuf"):
            raise InputError(f"{path}: '{key}' holds values of type {dtype.name}; only plain numbers are loaded")
        if key in _SCALARS and size != 1:
            raise InputError(f"{path}: '{key}' must be one number, not an array of shape {shape}")
        if stream.tell() + size * dtype.itemsize != entry.file_size:
            raise InputError(f"{path}: '{key}' does not hold the {shape} values it declares; the archive is corrupt")
        check_memory(48 * size, f"reading '{key}' of {path}", "split the sequence into several files")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def write_npz(path: str | os.PathLike[str], recording: Recording, *, overwrite: bool = False) -> None:
    """Write a recording, apart from its source lists, for `torchkf image` to read."""
    values = vars(recording) | (recording.site._asdict() if recording.site else {}) | {"version": FORMAT_VERSION}
    arrays: dict[str, Any] = {key: values[key] for key in _KEYS if values.get(key) is not None}
    arrays = {key: value.numpy(force=True) if torch.is_tensor(value) else value for key, value in arrays.items()}
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as stream:
        np.savez(stream, **arrays)
