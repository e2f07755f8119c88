"""What a calibration's result depends on, in a form that can be compared: on resuming, and between ranks."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.sources import tensors_of
from torchkf.visibilities.data import Visibilities

Inputs = dict[str, np.ndarray]

_SKY = "the sky model's "
_FIELDS = {"ra": "right ascension", "dec": "declination", "stokes": "flux", "faraday": "rotation measure"}
_PARTS = ("flags or weights", "visibilities", "visibilities", "visibilities", *["model visibilities"] * 3, "uvw")
_SAME = 1e-3  # of a checksum, to which one datum adds about 1; data that were computed anew may be rounded otherwise


def describe(problem: CalibrationProblem, options: Mapping[str, object]) -> Inputs:
    """Everything but the data, under the name by which a user knows it. It is the same on all ranks."""
    observation, sky = problem.observation, problem.equation.sky
    items: dict[str, Any] = {name: str(value) for name, value in options.items()}
    items["--solve"] = ", ".join(problem.solved.quantities)
    for term in problem.equation.terms:
        items |= {f"the term {type(term).__name__}'s {name}": value for name, value in _settings(term).items()}
    items |= {
        "the list of stations": [name.strip() for name in observation.stations],
        "the stations' positions": observation.positions,
        "the list of baselines": torch.stack([observation.antenna1, observation.antenna2]),
        "the frequencies": problem.band,
        "the number of channels": problem.channels,
        "the correlations": [observation.correlations[column] for column in problem.reducer.columns],
        "the phase centre": observation.phase_centre,
    }
    if problem.engine.windows > 1:
        items["the spectral windows"] = observation.channel_windows
    if sky is not None:
        items |= {_SKY + "sources": sky.names, _SKY + "patches": sky.patch_names}
        items |= {_SKY + _FIELDS.get(name, name.replace("_", " ")): x for name, x in tensors_of(sky).items()}
    return {name: x.numpy(force=True) if isinstance(x, Tensor) else np.array(x) for name, x in items.items()}


def _settings(term: JonesTerm) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for part in term.quantities:
        found[f"{part.name} (labels)"] = ", ".join(part.labels)
        found[f"{part.name} (sigma)"] = part.sigma
    found |= {name: x for name, x in vars(term).items() if isinstance(x, int | float) and name != "training"}
    return found | dict(term.state_dict())


def first_difference(saved: Inputs, now: Inputs) -> str | None:
    """Words for the first thing that is not the same, if any."""
    for name in {**now, **saved}:
        if name not in saved or name not in now:
            if name.startswith("--"):  # only the command has flags that choose the data; the checksums cover them
                continue
            return f"{name} {'was not' if name in now else 'is no longer'} given"
        old, new = saved[name], now[name]
        if old.shape != new.shape or (old.dtype.kind == "U") != (new.dtype.kind == "U"):
            return f"{name} had {old.size} entries, and now {new.size}"
        same = old == new if old.dtype.kind in "Ub" else np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)
        if not same.all():
            place = tuple(np.argwhere(~same)[0])
            sources = now.get(_SKY + "sources", ())
            of_source = name.startswith(_SKY) and "patch" not in name and old.dtype.kind != "U"
            whose = f" of source {sources[place[0]]}" if of_source else ""
            return f"{name}{whose} was {old[place].item()!r}, and is now {new[place].item()!r}"
    return None


def check_ranks_agree(problem: CalibrationProblem, inputs: Inputs) -> None:
    """Fail on every rank unless all have the same inputs."""
    if problem.ranks.size == 1:
        return
    problem.ranks.check_same(problem.band.new_tensor([zlib.crc32(repr(list(inputs)).encode())]), "terms or options")
    numbers = problem.band.new_tensor([_checksum(values) for values in inputs.values()])
    mean = problem.ranks.add(numbers.clone()) / problem.ranks.size
    differing = problem.ranks.add((~torch.isclose(mean, numbers, rtol=1e-12, atol=0)).double()).nonzero()
    if len(differing):
        name = list(inputs)[int(differing[0])]
        raise InputError(f"the ranks differ in {name}; give every rank the same files and options")


def _checksum(values: np.ndarray) -> float:
    if values.dtype.kind == "U":
        return zlib.crc32(repr(values.tolist()).encode())
    flat = np.nan_to_num(values.real.astype(float).ravel())
    return float((np.abs(flat) + np.maximum(flat, 0)) @ (2 + np.sin(np.arange(flat.size))))


class StepChecksums:
    """Random projections of a step's data. They add over sub-bands, so a job may resume with other ranks."""

    def __init__(self, problem: CalibrationProblem) -> None:
        self.columns, frequencies = problem.reducer.columns, problem.observation.frequencies
        numbers = torch.arange(len(problem.observation.antenna1), dtype=torch.float64, device=frequencies.device)
        self.by_baseline = (numbers + 1).square().sin() + 0.5 * (numbers + 1).square().sin().sign()
        by_channel = 1.5 + (frequencies.round() % 1009).sin()
        self.by_element = (by_channel[:, None] * (1 + frequencies.new_tensor(range(len(self.columns))) / 3)).flatten()

    def __call__(self, step: Visibilities) -> Tensor:
        """(8,). Phases and logarithms are taken, so that interference cannot drown a change of the rest."""
        weight = step.weight[..., self.columns]
        used, parts = weight > 0, [weight.log() + 0.37]
        for values in (step.data, step.model):
            if values is not None:
                values = values[..., self.columns]
                size = values.abs()
                parts += [values.real / size, values.imag / size, size.log()]
        parts = [torch.where(used, part, 0).nan_to_num(0.0, 0.0, 0.0) for part in parts]
        *sums, present = (part.flatten(1).double() @ self.by_element for part in (*parts, used))
        geometry = step.uvw.double() @ step.uvw.new_tensor([1.0, 0.7, 0.4], dtype=torch.float64) * present
        return torch.stack([*sums, *[0 * present] * (7 - len(sums)), geometry]) @ self.by_baseline


def changed_part(saved: Tensor, now: Tensor) -> str | None:
    """Which part of a step's data its `StepChecksums` show to have changed, if any."""
    differing = ((saved - now).abs() > _SAME + 1e-12 * saved.abs()).nonzero()
    return _PARTS[int(differing[0])] if len(differing) else None
