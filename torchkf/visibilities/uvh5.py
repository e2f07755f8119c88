"""uvh5 files, as pyuvdata writes them, in the layouts of versions 0.1 to 1.2.

For the same pair of antennas they hold the conjugate of a Measurement Set's data, and the opposite uvw.
"""

import json
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.hdf5 import check_heaps
from torchkf.visibilities.rows.file import (
    AIPS_CORRELATIONS,
    Centre,
    NewRows,
    RowKeys,
    RowWriter,
    VisibilityFile,
    Window,
    angles_differ,
    consecutive,
    only_data,
)

_MJD_ZERO = 2400000.5
_CACHE_BYTES = 64 << 20
_BLOCK_VALUES = 1 << 22
_ARRAYS = ("visdata", "nsamples", "flags")


def _open(path: Path, mode: str = "r") -> Any:
    require("astro", "h5py")
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (it registers bitshuffle, which some correlators compress with)
    return h5py.File(path, mode, rdcc_nbytes=_CACHE_BYTES)


def is_uvh5(path: Path) -> bool:
    """Whether an HDF5 file holds visibilities."""
    with suppress(OSError), _open(path) as file:
        return "Data/visdata" in file
    return False


class Uvh5File(VisibilityFile):
    """A uvh5 file. Every row holds all windows, and ``nsamples`` is the weight."""

    format = "uvh5"

    def __init__(self, path: Path, data_columns: Sequence[str]) -> None:
        only_data(path, data_columns)
        self.path = path
        self._file: Any = None
        self._latest: tuple[np.ndarray, list[np.ndarray]] | None = None
        try:
            with self.errors():
                if "Data/visdata" not in self.file or "Header" not in self.file:
                    raise InputError(f"{path}: an HDF5 file, but not uvh5: it has no Header and Data/visdata")
                # The check reads the whole file, and matters only for text of variable length, which is rare here.
                if self.file["Header"].visititems(lambda _, item: getattr(item, "dtype", None) == np.object_ or None):
                    check_heaps(path)
                self._read_stations()
                self._read_windows()
                self._read_fields()
        except BaseException:
            self.close()
            raise

    @property
    def file(self) -> Any:
        if self._file is None:
            self._file = _open(self.path)
        return self._file

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError) as error:
            cause = " ".join(str(error).split())
            hint = "; install hdf5plugin for its compression" if "plugin" in cause or "filter" in cause else ""
            raise InputError(f"{self.path}: truncated or corrupt uvh5 file ({cause}){hint}") from error

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = self._latest = None

    def _item(self, name: str, default: Any = None) -> Any:
        header = self.file["Header"]
        return _plain(header[name][()]) if default is None or name in header else default

    def _read_stations(self) -> None:
        require("astro", "erfa")
        import erfa

        longitude, latitude = (math.radians(self._item(name)) for name in ("longitude", "latitude"))
        centre = erfa.gd2gc(1, longitude, latitude, self._item("altitude"))
        self._set_stations(
            [_plain(name) for name in self._item("antenna_names")], centre + self._item("antenna_positions")
        )
        self._numbers = np.asarray(self._item("antenna_numbers"))
        self.telescope = self._item("telescope_name", "")
        mounts = [_plain(mount) for mount in self._item("mount_type", ())]
        angles = np.reshape(self._item("feed_angle", np.zeros(len(self.names))), (len(self.names), -1))[:, 0]
        east = str(self._item("x_orientation", "")).lower().startswith("e")
        self.turned_feeds = east or angles_differ(angles) or any(mount.startswith("alt-az") for mount in mounts)

    def _read_windows(self) -> None:
        self._frequencies = np.ravel(self._item("freq_array"))
        self._widths = np.broadcast_to(self._item("channel_width"), self._frequencies.shape)
        self._codes = np.ravel(self._item("polarization_array")).tolist()
        listed = np.ravel(self._item("spw_array", [0])).tolist()
        owners = np.ravel(self._item("flex_spw_id_array", np.full(len(self._frequencies), listed[0])))
        # Numbered by their place in the list, as in a Measurement Set made from the file.
        self.channels = {place: np.flatnonzero(owners == name) for place, name in enumerate(listed) if name in owners}
        self._own_codes = np.ravel(self._item("flex_spw_polarization_array", ())).tolist()
        shape = self.file["Data/visdata"].shape
        self.row_count, self.row_values = shape[0], math.prod(shape[1:])
        self.cell = len(self._frequencies), len(self._codes)
        if shape[-2:] != self.cell or any(self.file["Data"][name].shape != shape for name in _ARRAYS):
            raise InputError(f"{self.path}: its data have shape {shape}, and its header {self.cell} for each row")

    def _read_fields(self) -> None:
        entries = {}
        if "phase_center_catalog" in self.file["Header"]:
            for key, member in self.file["Header/phase_center_catalog"].items():
                if hasattr(member, "keys"):
                    entries[int(key)] = {
                        name: _plain(item[()]) for name, item in member.items() if item.shape is not None
                    }
                else:
                    entry = json.loads(_plain(member[()]))
                    entries[int(entry.get("cat_id", key))] = {"cat_name": key} | entry
        else:
            phased = self._item("phase_type", "drift") == "phased"
            entries[0] = {
                "cat_name": self._item("object_name", ""),
                "cat_type": "sidereal" if phased else "unprojected",
            }
            old = {"cat_lon": "ra", "cat_lat": "dec", "cat_epoch": "epoch"} if phased else {}
            entries[0] |= {key: self._item(f"phase_center_{name}") for key, name in old.items()}
            entries[0]["cat_frame"] = self._item("phase_center_frame", "icrs")
        self._fields = {number: (str(entry["cat_name"]), _centre(entry)) for number, entry in entries.items()}

    def _column(self, name: str, numbers: np.ndarray) -> np.ndarray:
        dataset = self.file["Header"][name]
        if dataset.shape == ():
            return np.full(len(numbers), dataset[()])
        return dataset[numbers[0] : numbers[-1] + 1][numbers - numbers[0]]

    def keys(self, numbers: np.ndarray) -> RowKeys:
        header, zeros = self.file["Header"], np.zeros(len(numbers), np.int32)
        field = zeros + next(iter(self._fields))
        field = self._column("phase_center_id_array", numbers) if "phase_center_id_array" in header else field
        scan = self._column("scan_number_array", numbers) if "scan_number_array" in header else None
        time = (self._column("time_array", numbers) - _MJD_ZERO) * 86400
        one, two = self.antennas(numbers)
        return RowKeys(time, field, zeros, one, two, scan)

    def antennas(self, numbers: np.ndarray) -> np.ndarray:
        ends, order = np.stack([self._column(f"ant_{end}_array", numbers) for end in "12"]), self._numbers.argsort()
        places = order.take(np.searchsorted(self._numbers[order], ends), mode="clip")
        return np.where(self._numbers[places] == ends, places, -1)

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([self._column("integration_time", row) for row in numbers[:, None]])

    def field_name(self, number: int) -> str:
        if number not in self._fields:
            raise InputError(f"{self.path}: phase centre {number} is used, but is not in its catalogue")
        return self._fields[number][0]

    def centre(self, number: int) -> Centre:
        return self._fields[number][1]

    def window_numbers(self, description: int) -> list[int]:
        return list(self.channels)

    def window(self, description: int, number: int) -> Window:
        channels, codes = self.channels[number], self._own_codes[number : number + 1] or self._codes
        return self._checked_window(
            number, self._frequencies[channels], self._widths[channels], codes, AIPS_CORRELATIONS
        )

    def load(self, file: Any, numbers: np.ndarray) -> list[np.ndarray]:
        """These rows of the three arrays of the file, or of a copy of it, as (row, channel, correlation)."""
        parts = [slice(first, first + part.stop - part.start) for part, first in consecutive(numbers)]
        datasets = [file["Data"][name] for name in _ARRAYS]
        return [np.concatenate([dataset[part] for part in parts]).reshape(-1, *self.cell) for dataset in datasets]

    def block(self, numbers: np.ndarray, window: Window) -> "_Records":
        if self._latest is None or not np.array_equal(self._latest[0], numbers):
            self._latest = numbers, self.load(self.file, numbers)
        return _Records(self._latest[1], self.channels[window.number], self._column("uvw_array", numbers))

    @contextmanager
    def copying(self, draft: Path, *, whole: bool) -> Iterator[RowWriter]:
        """Make a copy whose data are the rows that are put. Unless those are the ``whole``, the rest is flagged."""
        shutil.copyfile(self.path, draft)
        with _open(draft, "r+") as copy:
            arrays = copy["Data"]
            for name, dtype in (("visdata", np.complex64), ("nsamples", np.float32)):
                if (old := arrays[name]).dtype.kind not in "cf":  # A correlator's integers.
                    del arrays[name]
                    arrays.create_dataset(name, old.shape, dtype, chunks=old.chunks)
            size = max(1, _BLOCK_VALUES // self.row_values)
            for first in () if whole else range(0, self.row_count, size):
                arrays["flags"][first : first + size] = True
            writer = _RecordWriter(self, copy)
            yield writer
            writer.flush()


class _Records:
    """See `Block`."""

    def __init__(self, arrays: list[np.ndarray], channels: np.ndarray, uvw: np.ndarray) -> None:
        self._arrays, self._channels, self._uvw = arrays, channels, uvw

    def values(self, column: str) -> np.ndarray:
        stored = self._arrays[0].take(self._channels, 1)
        return (stored["r"] - 1j * stored["i"] if stored.dtype.names else stored.conj()).astype(
            np.complex64, copy=False
        )

    def weights(self) -> np.ndarray:
        return self._arrays[1].take(self._channels, 1).astype(np.float32, copy=False)

    def flags(self) -> np.ndarray:
        return self._arrays[2].take(self._channels, 1).astype(bool, copy=False)

    def uvw(self) -> np.ndarray:
        return -self._uvw.astype(np.float64)


class _RecordWriter:
    """Holds some rows until all their windows have come, so that they are compressed once."""

    def __init__(self, file: Uvh5File, copy: Any) -> None:
        self._file, self._copy = file, copy
        self._numbers, self._arrays = np.zeros(0, int), [np.zeros(0)] * 0

    def put(self, rows: NewRows) -> None:
        if not np.array_equal(rows.numbers, self._numbers):
            self.flush()
            self._numbers, self._arrays = rows.numbers, self._file.load(self._copy, rows.numbers)
        (values,), channels = rows.values.values(), self._file.channels[rows.window.number]
        for array, new in zip(self._arrays, (values.conj(), rows.weight, rows.unusable), strict=True):
            array[:, channels] = np.where(rows.chosen, new, array[:, channels])  # type: ignore[arg-type]

    def flush(self) -> None:
        for name, array in zip(_ARRAYS, self._arrays, strict=False):
            dataset = self._copy["Data"][name]
            for part, first in consecutive(self._numbers):
                dataset[first : first + part.stop - part.start] = array[part].reshape(-1, *dataset.shape[1:])


def _plain(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _centre(entry: dict[str, Any]) -> Centre:
    kind = str(entry["cat_type"])
    if kind in ("unprojected", "unphased", "driftscan"):
        return Centre((0.0, 0.0), "AZEL", "AZEL")
    frame, epoch = str(entry.get("cat_frame") or "icrs").upper(), entry.get("cat_epoch")
    if frame in ("FK5", "FK4", "FK4NOETERMS"):
        frame = f"J{float(epoch or 2000):g}" if frame == "FK5" else f"B{float(epoch or 1950):g}"
    angles = (float(np.ravel(entry["cat_lon"])[0]), float(np.ravel(entry["cat_lat"])[0]))
    return Centre(angles, frame, frame, moves=kind != "sidereal")
