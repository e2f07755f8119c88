"""New Measurement Sets."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.measurement_set.header import CORRELATION_CODES
from torchkf.visibilities.measurement_set.tables import (
    Table,
    abandon,
    casacore_tables,
    check_room,
    finish,
    literal_name,
    open_table,
    table_errors,
    tiled_column,
)

FORMAT_VERSION = 1
_FAILED = "could not be written"
_TOPOCENTRIC = 5
_ZERO_COLUMNS = ("ARRAY_ID", "DATA_DESC_ID", "FEED1", "FEED2", "FIELD_ID", "OBSERVATION_ID", "SCAN_NUMBER")
_PER_STEP_COLUMNS = (
    *_ZERO_COLUMNS,
    *("PROCESSOR_ID", "STATE_ID", "TIME", "TIME_CENTROID", "INTERVAL", "EXPOSURE", "FLAG_ROW", "WEIGHT", "SIGMA"),
)


def write_measurement_set(
    path: str | os.PathLike[str], observation: Observation, steps: Iterable[Visibilities], *, overwrite: bool = False
) -> None:
    """Write a version 2 Measurement Set of one field and one spectral window, a step at a time.

    Weights go to WEIGHT_SPECTRUM, data of weight 0 are flagged, and a step's model goes to MODEL_DATA.

    Raises:
        InputError: The set exists and ``overwrite`` is false, it cannot be written, or a step has the wrong shape.
    """
    target = check_replaceable(path)
    with atomic_output(target, overwrite=overwrite) as draft, filling(draft, observation, target) as append:
        for step in steps:
            append(step)


def check_replaceable(path: str | os.PathLike[str]) -> Path:
    """Refuse a folder of other things where a Measurement Set is to go."""
    target = Path(path)
    if target.is_dir() and not (target / "table.dat").exists() and any(target.iterdir()):
        raise InputError(f"{target} is a folder that is not a Measurement Set, and is never replaced")
    return target


@contextmanager
def filling(draft: Path, observation: Observation, target: Path) -> Iterator[Callable[[Visibilities], None]]:
    """Make a set at the scratch path ``draft``, and give a function that appends a step. Errors name ``target``."""

    def append(step: Visibilities) -> None:
        with table_errors(target, _FAILED):
            _append(table, observation, step)

    with table_errors(target, _FAILED):
        check_room(draft.parent)
        _create(draft, observation)
        table = open_table(draft, writable=True)
    try:
        yield append
        with table_errors(target, _FAILED):
            finish(table)
    except BaseException:
        abandon(table)
        raise


def _create(path: Path, observation: Observation) -> None:
    """Everything but the main table's rows."""
    tables, cell = casacore_tables(), observation.shape[1:]
    description = tables.required_ms_desc()
    managers = [{"TYPE": "IncrementalStMan", "NAME": "PerStep", "SPEC": {}, "COLUMNS": list(_PER_STEP_COLUMNS)}]
    arrays = {
        "UVW": ("double", (3,)),
        "DATA": ("complex", cell),
        "FLAG": ("boolean", cell),
        "WEIGHT_SPECTRUM": ("float", cell),
    }
    for name, (value_type, shape) in arrays.items():
        column, manager = tiled_column(name, value_type, shape)
        description |= column
        managers.append(manager | {"COLUMNS": [name]})
    description["UVW"]["keywords"] = {"QuantumUnits": ["m"] * 3, "MEASINFO": {"type": "uvw", "Ref": "J2000"}}
    for name in ("WEIGHT", "SIGMA"):
        description[name] |= {"shape": [cell[1]], "option": 5, "_c_order": True}
    for manager in managers:
        for name in manager["COLUMNS"]:
            description[name] |= {"dataManagerType": manager["TYPE"], "dataManagerGroup": manager["NAME"]}
    with tables.default_ms(literal_name(path), description, {f"*{i}": m for i, m in enumerate(managers, 1)}) as table:
        table.putkeyword("TORCHKF_FORMAT_VERSION", FORMAT_VERSION)
    for name, rows in _subtables(observation).items():
        with open_table(path / name, writable=True) as subtable:
            subtable.addrows(len(next(iter(rows.values()))))
            for key, values in rows.items():
                subtable.putcol(key, values if isinstance(values[0], str) else np.array(values))


def _append(table: Table, observation: Observation, step: Visibilities) -> None:
    if tuple(step.data.shape) != observation.shape:
        raise InputError(
            f"step {step.step} has shape {tuple(step.data.shape)}; the observation has {observation.shape}"
        )
    first, count = table.nrows(), observation.shape[0]
    if step.model is not None and "MODEL_DATA" not in table.colnames():
        table.addcols(*tiled_column("MODEL_DATA", "complex", observation.shape[1:]))
    table.addrows(count)
    # The incremental storage manager repeats a value down the rows until another is put.
    constant: dict[str, Any] = {"TIME": step.time, "TIME_CENTROID": step.time}
    if first == 0:
        ones = np.ones(observation.shape[2], np.float32)
        constant |= dict.fromkeys(_ZERO_COLUMNS, 0) | {"PROCESSOR_ID": -1, "STATE_ID": -1, "FLAG_ROW": False}
        constant |= {"INTERVAL": observation.interval, "EXPOSURE": observation.interval, "WEIGHT": ones, "SIGMA": ones}
    for name, value in constant.items():
        table.putcell(name, first, value)
    columns = {
        "ANTENNA1": (observation.antenna1, np.int32),
        "ANTENNA2": (observation.antenna2, np.int32),
        "UVW": (step.uvw, np.float64),
        "DATA": (step.data, np.complex64),
        "MODEL_DATA": (step.model, np.complex64),
        "WEIGHT_SPECTRUM": (step.weight, np.float32),
        "FLAG": (step.weight == 0, np.bool_),
    }
    for name, (values, dtype) in columns.items():
        if values is not None:
            table.putcol(name, np.ascontiguousarray(values.numpy(force=True), dtype), first, count)


def _subtables(observation: Observation) -> dict[str, dict[str, Any]]:
    """The rows of each subtable, by column."""
    stations, times = len(observation.stations), observation.times.tolist()
    span = [times[0] - observation.interval / 2, times[-1] + observation.interval / 2]
    frequencies, widths = observation.frequencies.tolist(), observation.channel_widths.tolist()
    feed = {
        "TIME": sum(span) / 2,
        "INTERVAL": span[1] - span[0],
        "BEAM_ID": -1,
        "SPECTRAL_WINDOW_ID": -1,
        "NUM_RECEPTORS": 2,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": np.zeros(2),
        "POLARIZATION_TYPE": ["R", "L"] if observation.circular else ["X", "Y"],
    }
    antenna = {"TYPE": "GROUND-BASED", "MOUNT": "X-Y", "OFFSET": np.zeros(3), "DISH_DIAMETER": 25.0}
    return {
        "ANTENNA": {name: [value] * stations for name, value in antenna.items()}
        | {"NAME": list(observation.stations), "STATION": list(observation.stations)}
        | {"POSITION": observation.positions.tolist()},
        "FEED": {name: [value] * stations for name, value in feed.items()} | {"ANTENNA_ID": list(range(stations))},
        "FIELD": {"NAME": ["field0"], "TIME": [span[0]], "SOURCE_ID": [-1]}
        | dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), ([observation.phase_centre],)),
        "SPECTRAL_WINDOW": {
            "NAME": ["window0"],
            "NUM_CHAN": [len(frequencies)],
            "CHAN_FREQ": [frequencies],
            "REF_FREQUENCY": [sum(frequencies) / len(frequencies)],
            "TOTAL_BANDWIDTH": [sum(widths)],
            "MEAS_FREQ_REF": [_TOPOCENTRIC],
        }
        | dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), (widths,)),
        "POLARIZATION": {
            "NUM_CORR": [len(observation.correlations)],
            "CORR_TYPE": [[CORRELATION_CODES[name] for name in observation.correlations]],
            "CORR_PRODUCT": [observation.hands],
        },
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": [0], "POLARIZATION_ID": [0]},
        "OBSERVATION": {"TELESCOPE_NAME": [observation.telescope], "TIME_RANGE": [span], "OBSERVER": ["torchkf"]},
    }
