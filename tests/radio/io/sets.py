"""Small Measurement Sets of random values, and ways to disturb them."""

import hashlib
from dataclasses import replace

import numpy as np
import torch
from casacore import tables

from torchkf.radio.io import MeasurementSet, write_measurement_set
from torchkf.visibilities.data import Observation, Visibilities

LINEAR = ("XX", "XY", "YX", "YY")


def random_observation(stations=4, steps=5, channels=6, correlations=LINEAR):
    generator = torch.Generator().manual_seed(0)
    antenna1, antenna2 = torch.triu_indices(stations, stations, 1)
    observation = Observation(
        stations=tuple(f"S{index}" for index in range(stations)),
        positions=torch.tensor([3826577.0, 461023.0, 5064893.0]).double() + 100 * torch.arange(stations)[:, None],
        antenna1=antenna1,
        antenna2=antenna2,
        phase_centre=(1.0, -0.5),
        frequencies=120e6 + 1e6 * torch.arange(channels).double(),
        correlations=correlations,
        times=5e9 + 10 * torch.arange(steps).double(),
        interval=10.0,
        channel_widths=torch.full((channels,), 1e6).double(),
        telescope="TEST",
    )
    return observation, [
        Visibilities(
            step=step,
            time=time,
            data=torch.randn(observation.shape, dtype=torch.complex64, generator=generator),
            weight=1 + torch.rand(observation.shape, generator=generator),
            uvw=torch.randn(len(antenna1), 3, dtype=torch.float64, generator=generator),
        )
        for step, time in enumerate(observation.times.tolist())
    ]


def write(path, observation, steps, channels=slice(None)):
    """Write these channels, which may be any index, and return the path."""
    part = replace(
        observation, frequencies=observation.frequencies[channels], channel_widths=observation.channel_widths[channels]
    )
    cut = [replace(step, data=step.data[:, channels], weight=step.weight[:, channels]) for step in steps]
    write_measurement_set(path, part, cut)
    return path


def edit(path, subtable=""):
    return tables.table(str(path / subtable), readonly=False, ack=False)


def change(path, column, rows, value, subtable=""):
    with edit(path, subtable) as table:
        values = np.array(table.getcol(column), dtype=object if column == "NAME" else None)
        values[rows] = value
        table.putcol(column, values.tolist() if column == "NAME" else values)


def with_rows(path, rows):
    """A copy that has just these rows, in this order."""
    copy = path.with_name("rows_" + path.name)
    with edit(path) as table:
        table.selectrows(list(map(int, rows))).copy(str(copy), deep=True, valuecopy=True).close()
    return copy


def turn_round(path, rows):
    """Store these rows with the antennas exchanged."""
    with edit(path) as table:
        old = {name: table.getcol(name)[rows] for name in ("ANTENNA1", "ANTENNA2", "UVW", "DATA", "WEIGHT_SPECTRUM")}
    change(path, "ANTENNA1", rows, old["ANTENNA2"])
    change(path, "ANTENNA2", rows, old["ANTENNA1"])
    change(path, "UVW", rows, -old["UVW"])
    change(path, "DATA", rows, old["DATA"][..., [0, 2, 1, 3]].conj())
    change(path, "WEIGHT_SPECTRUM", rows, old["WEIGHT_SPECTRUM"][..., [0, 2, 1, 3]])


def with_windows(path, observation, steps, windows):
    """One file whose spectral windows hold these channels, interleaved step by step."""
    parts = [write(path.with_name(f"window{n}.ms"), observation, steps, window) for n, window in enumerate(windows)]
    cells = ("DATA", "FLAG", "WEIGHT_SPECTRUM")
    write(path, observation, steps * len(windows))
    baselines = observation.shape[0]
    with edit(path) as table:
        table.removecols(list(cells))
        for name, example in zip(cells, (0j, False, 0.0), strict=True):
            kind = {"DATA": "complex", "FLAG": "boolean"}.get(name, "float")
            table.addcols(tables.makearrcoldesc(name, example, ndim=2, valuetype=kind))
        for number, part in enumerate(parts):
            with edit(part) as source:
                for row in range(source.nrows()):
                    target = (row // baselines * len(parts) + number) * baselines + row % baselines
                    for name in (*cells, "TIME", "UVW"):
                        table.putcell(name, target, source.getcell(name, row))
                    table.putcell("DATA_DESC_ID", target, number)
    with edit(path, "SPECTRAL_WINDOW") as spectral, edit(path, "DATA_DESCRIPTION") as description:
        spectral.removerows([0])
        description.addrows(len(parts) - 1)
        description.putcol("SPECTRAL_WINDOW_ID", np.arange(len(parts)))
        for part in parts:
            with edit(part, "SPECTRAL_WINDOW") as source:
                source.copyrows(spectral)
    return path


def add_field(path, rows, name):
    with edit(path, "FIELD") as fields:
        fields.addrows(1)
        fields.putcell("NAME", 1, name)
        fields.putcell("PHASE_DIR", 1, np.array([[2.0, 0.25]]))
    change(path, "FIELD_ID", rows, 1)


def stacked(steps, name):
    return torch.stack([getattr(step, name) for step in steps])


def read(paths, **options):
    with MeasurementSet(paths, **options) as source:
        return source.observation, list(source)


def assert_same(found, expected):
    for name in ("data", "weight", "uvw"):
        torch.testing.assert_close(stacked(found, name), stacked(expected, name), rtol=0, atol=0)


def digests(path):
    """A checksum of every file that makes up the set."""
    files = (file for file in path.rglob("*") if file.is_file() and file.name != "table.lock")
    names = {str(file.relative_to(path)): file for file in files}
    return {name: hashlib.sha256(file.read_bytes()).digest() for name, file in names.items() if name[0] != "."}
