"""The ``simulate`` command as a function: a simulation, and its files."""

import math
import os
import shutil
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output, check_output
from torchkf._support.progress import track
from torchkf.radio.io import write_h5parm, write_sky_model
from torchkf.radio.simulation.scenario import Scenario
from torchkf.radio.simulation.simulation import Simulation
from torchkf.visibilities.measurement_set.tables import allow_open_tables
from torchkf.visibilities.measurement_set.writer import check_replaceable, filling

TENSORS_VERSION = 1
_BYTES_PER_VISIBILITY = 12.2
_BYTES_PER_ROW = 40


def simulate(
    scenario: Scenario | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    files: int = 1,
    tensors: bool = False,
    overwrite: bool = False,
    device: torch.device | str = "cpu",
    quiet: bool = False,
) -> Simulation:
    """Simulate an observation, by default the LOFAR one of Tasse 2014, and write it if ``output`` names a folder.

    The folder gets ``simulation.ms``, ``sky.skymodel`` and ``truth.h5``. With ``files`` above 1 the band is split
    over ``sb000.ms``, ``sb001.ms`` and so on. With ``tensors``, ``tensors.npz`` holds `Simulation.tensors` too.
    """
    simulation = Simulation(scenario or Scenario(), device=resolve_device(device))
    if output is None:
        return simulation
    if not 1 <= files <= (channels := simulation.observation.shape[1]):
        raise InputError(f"files must be from 1 to the {channels} channels, not {files}")
    folder = Path(output)
    sets = [folder / "simulation.ms"] if files == 1 else [folder / f"sb{number:03}.ms" for number in range(files)]
    sky, truth, archive = folder / "sky.skymodel", folder / "truth.h5", folder / "tensors.npz"
    paths = [*map(check_replaceable, sets), sky, truth, *[archive] * tensors]
    for path in paths:
        if check_output(path, overwrite=overwrite).exists() and path.is_dir() != (path in sets):
            raise InputError(f"cannot replace {path}: it is {'a folder' if path.is_dir() else 'a file'}")
    _check_room(simulation, folder, files, copies=1 + tensors)
    # The files belong together, so none takes its place until all are written.
    with ExitStack() as stack:
        drafts = {path: stack.enter_context(atomic_output(path, overwrite=overwrite)) for path in paths}
        write_sky_model(drafts[sky], simulation.sky)
        write_h5parm(drafts[truth], simulation.truth)
        if tensors:
            arrays = {name: values.numpy(force=True) for name, values in simulation.tensors().items()}
            np.savez(drafts[archive], allow_pickle=False, format_version=TENSORS_VERSION, **arrays)
        _write_sets(simulation, {path: drafts[path] for path in sets}, quiet)
    if stale := {*folder.glob("sb[0-9][0-9][0-9].ms"), *folder.glob("simulation.ms"), *folder.glob(archive.name)} - {
        *paths
    }:
        warnings.warn(f"{min(stale)} is left from another simulation, and does not match truth.h5", stacklevel=2)
    return simulation


def _check_room(simulation: Simulation, folder: Path, files: int, copies: int) -> None:
    shape = simulation.observation.shape
    needed = len(simulation) * (copies * _BYTES_PER_VISIBILITY * math.prod(shape) + _BYTES_PER_ROW * files * shape[0])
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    if needed > free:
        raise InputError(
            f"{folder}: the simulation needs {needed / 1e6:,.1f} MB and {free / 1e6:,.1f} MB is free; use fewer steps"
        )


def _write_sets(simulation: Simulation, drafts: dict[Path, Path], quiet: bool) -> None:
    whole = simulation.observation
    bands = [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(whole.shape[1]), len(drafts))]
    allow_open_tables(len(drafts))
    with ExitStack() as stack:
        writers = []
        for (path, draft), band in zip(drafts.items(), bands, strict=True):
            part = replace(whole, frequencies=whole.frequencies[band], channel_widths=whole.channel_widths[band])
            writers.append(stack.enter_context(filling(draft, part, path)))
        for step in track(simulation, "simulating", total=len(simulation), quiet=quiet):
            for append, band in zip(writers, bands, strict=True):
                append(replace(step, data=step.data[:, band], weight=step.weight[:, band]))
