"""The file of a saved real-time filter: an ``.npz`` archive of plain arrays."""

import os
from collections.abc import Iterator, Mapping

import numpy as np
import torch

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.models import Gaussian
from torchkf.vlbi.estimation.tracking import ScanTracker
from torchkf.vlbi.session import MAX_STATIONS

FORMAT, VERSION = "torchkf.vlbi.RealTimeFilter", 2

# The file stores these attributes, under these names. Version 1 lacks the rough clocks, which then start anew.
_MEMBERS = {
    "": "positions seconds noise_scale bad_stations rejected restarts sums",
    "clocks": "last_good strikes first_failed jumps proof breaks started",
    "receivers": "constants scans",
    "rough": "history",
}


def _members(tracker: ScanTracker) -> Iterator[tuple[str, object, str]]:
    for part, names in _MEMBERS.items():
        for name in names.split():
            yield f"{part or 'tracker'}/{name}", getattr(tracker, part) if part else tracker, name


def write(
    path: str | os.PathLike[str], tracker: ScanTracker, others: Mapping[str, np.ndarray], *, overwrite: bool
) -> None:
    """The tracker, and any ``others``."""
    arrays = {"format": np.array(FORMAT), "version": np.array(VERSION), "leaders": tracker.layout.leaders, **others}
    arrays |= {"mean": tracker.belief.mean.numpy(force=True), "cov": tracker.belief.cov.numpy(force=True)}
    arrays |= {key: np.asarray(getattr(owner, name)) for key, owner, name in _members(tracker)}
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **arrays)


def read(
    path: str | os.PathLike[str], *, ut1_only: bool, device: torch.device
) -> tuple[ScanTracker, dict[str, np.ndarray]]:
    """The tracker, and every array of the file."""
    arrays = read_arrays(path, "a saved real-time filter")
    if str(arrays.get("format")) != FORMAT:
        raise InputError(f"{path}: not a saved real-time filter")
    if (version := str(arrays.get("version"))) not in ("1", "2"):
        raise InputError(f"{path}: has format version {version}; this torchkf reads versions 1 and 2")
    try:
        leaders = arrays["leaders"]
        if not 0 < len(leaders) <= MAX_STATIONS:
            raise ValueError("the number of stations")
        tracker = ScanTracker(np.ones((len(leaders), 3)), leaders[leaders], ut1_only=ut1_only, device=device)
        if version == "1":
            arrays["rough/history"] = tracker.rough.history
        for key, owner, name in _members(tracker):
            like = np.asarray(getattr(owner, name))
            value = (
                arrays[key]
                .astype(like.dtype, casting="same_kind")
                .reshape(like.shape if like.size else (-1, like.shape[1]))
            )
            setattr(owner, name, value if like.ndim else value.item())
        size = tracker.layout.size
        mean, cov = tracker.tensor(arrays["mean"].reshape(size)), tracker.tensor(arrays["cov"].reshape(size, size))
        tracker.belief = Gaussian(mean, cov)
    except (InputError, KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: truncated, corrupt or not a saved real-time filter ({error})") from error
    return tracker, arrays
