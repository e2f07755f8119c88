"""Covariance sequences of any array as NumPy ``.npz`` archives; docs/guide/imaging.md lists the keys."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.memory import check_memory
from torchkf._support.outputs import atomic_output
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.celestial import Site

FORMAT_VERSION = 1
_REQUIRED = ("covariance", "positions", "frequency")
_SCALARS = ("frequency", "samples", "latitude", "longitude", "min_baseline", "sidereal", "equalise", "version")
_KEYS = ("covariance", "positions", "times", "gains", *_SCALARS)


def read_npz(path: Path) -> Recording:
    """Read an archive. Keys may be in any letter case, and missing axes of length one are added."""
    arrays = _arrays(path)
    scalars = {key: float(arrays[key].item()) for key in _SCALARS if key in arrays}
    if scalars.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{path}: format version {scalars['version']:g}; this torchkf reads version {FORMAT_VERSION}")
    located = "latitude" in scalars or "longitude" in scalars
    for key in _REQUIRED + (("latitude", "longitude", "times") if located else ()):
        if key not in arrays:
            raise InputError(f"{path}: no '{key}'" + ("" if key in _REQUIRED else "; a site needs it"))
    covariance, positions = arrays["covariance"], arrays["positions"]
    check_memory(48 * covariance.size, f"reading {path}", "split the sequence into several files")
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
    for name, array in read_arrays(path, "an .npz archive of plain numbers").items():
        key = name.lower()
        if key not in _KEYS:
            hint = did_you_mean(key, _KEYS) or f"; expected one of {', '.join(_KEYS)}"
            raise InputError(f"{path}: unknown key {name[:40]!r}{hint}")
        if key in arrays:
            raise InputError(f"{path}: '{key}' is given twice")
        if array.dtype.kind not in ("biufc" if key in ("covariance", "gains") else "biuf"):
            raise InputError(f"{path}: '{key}' holds values of type {array.dtype.name}; expected plain numbers")
        if key in _SCALARS and array.size != 1:
            raise InputError(f"{path}: '{key}' must be one number, not an array of shape {array.shape}")
        arrays[key] = array
    return arrays


def write_npz(path: str | os.PathLike[str], recording: Recording, *, overwrite: bool = False) -> None:
    """Write a recording, apart from its source lists, for `torchkf image` to read.

    Raises:
        InputError: The file exists and ``overwrite`` is false, or its folder cannot be written.
    """
    values = vars(recording) | (recording.site._asdict() if recording.site else {}) | {"version": FORMAT_VERSION}
    arrays: dict[str, Any] = {key: values[key] for key in _KEYS if values.get(key) is not None}
    arrays = {key: value.numpy(force=True) if torch.is_tensor(value) else value for key, value in arrays.items()}
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as stream:
        np.savez(stream, **arrays)
