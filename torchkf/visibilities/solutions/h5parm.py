"""H5parm files, as DP3 and losoto read them, with a ``sigma`` array beside ``val`` and ``weight``."""

import io
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.hdf5 import check_heaps
from torchkf._support.memory import check_memory
from torchkf._support.outputs import atomic_output
from torchkf.visibilities.solutions.tables import Axis, Solutions, SolutionTable

FORMAT_VERSION = 1
_VERSION_KEY = "torchkf_format_version"
_ORDER_KEY = "torchkf_order"
_OWN_PREFIX = "torchkf."
_AXIS_ORDER = ("time", "freq", "ant", "dir", "pol")


def write_h5parm(path: str | os.PathLike[str], solutions: Solutions, *, overwrite: bool = False) -> None:
    """Write ``solutions`` as the set ``sol000``. A missing solution is stored as NaN with weight 0.

    Raises:
        InputError: The file exists and ``overwrite`` is false, or it cannot be written.
    """
    require("astro", "h5py")
    import h5py

    # Built in memory, because HDF5 cannot close a file on a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset.attrs[_VERSION_KEY] = FORMAT_VERSION
        solset.attrs[_ORDER_KEY] = _bytes([",".join(solutions.tables)])[0]
        for key, value in solutions.attributes.items():
            solset.attrs[_OWN_PREFIX + key] = _bytes([value])[0] if isinstance(value, str) else float(value)
        positions = solutions.positions.numpy(force=True)
        solset["antenna"] = _records(solutions.stations, 16, "position", positions.reshape(-1, 3))
        directions = np.reshape(list(solutions.directions.values()), (-1, 2))
        solset["source"] = _records(list(solutions.directions), 128, "dir", directions)
        for name, table in solutions.tables.items():
            _write_table(solset.create_group(name), table)
    with atomic_output(path, overwrite=overwrite) as draft:
        draft.write_bytes(image.getbuffer())


def _write_table(group: Any, table: SolutionTable) -> None:
    names = list(table.axes)
    ordered = sorted(names, key=lambda name: _AXIS_ORDER.index(name) if name in _AXIS_ORDER else len(_AXIS_ORDER))
    group.attrs["TITLE"] = _bytes([table.kind])[0]
    for name, labels in table.axes.items():
        group[name] = labels.double().numpy(force=True) if isinstance(labels, torch.Tensor) else _bytes(labels)
    if table.spans is not None:
        group["spans"] = table.spans.double().numpy(force=True)
    valid = table.valid
    arrays = {
        "val": table.values.double().where(valid, torch.nan),
        "weight": valid.float() if table.weights is None else table.weights.float().where(valid, 0),
        "sigma": None if table.sigmas is None else table.sigmas.double().where(valid, torch.nan),
    }
    for name, values in arrays.items():
        if values is not None:
            group[name] = values.permute([names.index(axis) for axis in ordered]).numpy(force=True)
            group[name].attrs["AXES"] = _bytes([",".join(ordered)])[0]


def _bytes(names: Sequence[str], width: int = 1) -> np.ndarray:
    """Fixed-length strings, the only kind that DP3 reads. It drops the last byte, so that must be a zero."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, f"S{max([width, *(len(name) + 1 for name in encoded)])}")


def _records(names: Sequence[str], width: int, key: str, values: np.ndarray) -> np.ndarray:
    labels = _bytes(names, width)
    records = np.empty(len(labels), [("name", labels.dtype), (key, "f8", values.shape[1:])])
    records["name"], records[key] = labels, values
    return records


def read_h5parm(path: str | os.PathLike[str], *, solset: str | None = None) -> Solutions:
    """Read the solution set of this name; by default the only one, or ``sol000``.

    Returns:
        Its tables, from the receiver to the sky.

    Raises:
        InputError: The file is not an H5parm, is damaged or of a later version, or has no such set.

    Example:
        >>> import tempfile, torch
        >>> from torchkf.radio import Solutions, SolutionTable
        >>> from torchkf.radio.io import read_h5parm, write_h5parm
        >>> tec = SolutionTable("tec", {"ant": ("A", "B")}, torch.tensor([0.0, 0.25]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_h5parm(f"{folder}/s.h5", Solutions({"tec000": tec}))
        ...     read_h5parm(f"{folder}/s.h5")["tec"].values.tolist()
        [0.0, 0.25]
    """
    return read_with_origin(path, solset)[0]


def read_with_origin(path: str | os.PathLike[str], solset: str | None) -> tuple[Solutions, bool]:
    """`read_h5parm`, and whether all the tables were written together by `write_h5parm`."""
    require("astro", "h5py")
    import h5py

    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    try:
        with h5py.File(path, "r") as file:
            check_heaps(path)
            chosen = _choose_set(file, solset)
            solutions = _read_set(chosen)
            listing = ",".join(solutions.tables)
            return solutions, _VERSION_KEY in chosen.attrs and _text(chosen.attrs.get(_ORDER_KEY, listing)) == listing
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: not an H5parm, or truncated or corrupt ({' '.join(str(error).split())})") from error


def _choose_set(file: Any, name: str | None) -> Any:
    sets = _groups(file)
    name = name or (next(iter(sets)) if len(sets) == 1 else "sol000")
    if name not in sets:
        raise InputError(f"has no solution set {name!r}; choose from: {', '.join(sets) or 'none'}")
    if (version := sets[name].attrs.get(_VERSION_KEY, FORMAT_VERSION)) > FORMAT_VERSION:
        raise InputError(f"has format version {version}, and this torchkf reads up to {FORMAT_VERSION}; upgrade it")
    return sets[name]


def _read_set(solset: Any) -> Solutions:
    tables = {name: _read_table(group) for name, group in _groups(solset).items()}
    if not tables:
        raise InputError(f"{solset.name} holds no solution table")
    # HDF5 lists names alphabetically. Where no order is stored, rotations are next to the sky, as DP3 has them.
    order = _text(solset.attrs.get(_ORDER_KEY, "")).split(",")
    places = {
        name: order.index(name) if name in order else len(order) + ("rotation" in tables[name].kind) for name in tables
    }
    tables = {name: tables[name] for name in sorted(tables, key=places.__getitem__)}
    stations, positions = _read_records(solset, "antenna", "position", 3)
    sources, directions = _read_records(solset, "source", "dir", 2)
    own = {key: solset.attrs[key] for key in solset.attrs if key.startswith(_OWN_PREFIX)}
    return Solutions(
        tables,
        stations=stations,
        positions=positions,
        directions={name: (ra, dec) for name, (ra, dec) in zip(sources, directions.tolist(), strict=True)},
        attributes={
            key.removeprefix(_OWN_PREFIX): _text(value) if isinstance(value, bytes | str) else float(value)
            for key, value in own.items()
        },
    )


def _read_table(group: Any) -> SolutionTable:
    values = _numbers(_array(group, "val"))
    axes: dict[str, Axis] = {}
    for name in _text(group["val"].attrs["AXES"]).split(","):
        labels = _array(group, name)
        axes[name] = tuple(map(_text, labels)) if labels.dtype.kind in "SO" else _numbers(labels)
    sigmas, weights, spans = (_numbers(_array(group, n)) if n in group else None for n in ("sigma", "weight", "spans"))
    return SolutionTable(_text(group.attrs["TITLE"]), axes, values, sigmas=sigmas, weights=weights, spans=spans)


def _read_records(solset: Any, name: str, key: str, width: int) -> tuple[tuple[str, ...], torch.Tensor]:
    if name not in solset:
        return (), torch.zeros(0, width, dtype=torch.float64)
    records = _array(solset, name)
    return tuple(map(_text, records["name"])), _numbers(records[key]).reshape(len(records), width)


def _groups(parent: Any) -> dict[str, Any]:
    return {name: member for name in parent if hasattr(member := _member(parent, name), "keys")}


def _member(group: Any, name: str) -> Any:
    """HDF5 can point into other files; a solution file has no reason to."""
    import h5py

    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name!r} in {group.name} is missing, or is a link")
    return group[name]


def _array(group: Any, name: str) -> np.ndarray:
    dataset = _member(group, name)
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} keeps its values in another file")
    check_memory(dataset.size * (dataset.dtype.itemsize + 24), dataset.name, "split the file with losoto")
    return np.asarray(dataset[()])


def _numbers(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float64, casting="same_kind"))


def _text(value: bytes | str) -> str:
    """DP3 leaves stray bytes after a name's terminating zero."""
    return value.split(b"\0")[0].decode(errors="replace") if isinstance(value, bytes) else value.split("\0")[0]
