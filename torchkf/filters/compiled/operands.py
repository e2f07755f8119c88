"""Takes from a bound model the tensors and functions that the kernels need."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled.formulas import Function
from torchkf.linalg.covariance import Covariance
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.bound import BoundMap, Evolution, Measurement
from torchkf.models.bound_noise import BoundNoise
from torchkf.models.calls import needs


def square_factor(covariance: Covariance) -> Tensor:
    scale = covariance.scale
    size, width = scale.shape[-2:]
    return triangularise(scale) if width > size else torch.nn.functional.pad(scale, (0, size - width))


def noise_factors(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """A noise that is given as a factor is never squared."""
    return square_factor(noise.between(start, stop))


def noise_matrices(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """The linear kernels make them symmetric as they read them."""
    return noise.between(start, stop, as_given=True).matrix


def nonlinear_parts(
    evolution: Evolution, measurement: Measurement, start: int, stop: int
) -> tuple[list[Function], dict[str, Tensor]] | None:
    """The model's functions and its tensors; None if a noise is a function, or a function wants what no kernel has."""
    if evolution.process is not None or evolution.noise.track is None or measurement.noise.track is None:
        return None
    functions, tensors = [], {}
    for bound, noise, end in (evolution.map, evolution.noise, stop - 1), (measurement.map, measurement.noise, stop):
        tensors[noise.name] = noise.between(start, end).matrix
        if bound.matrix is not None:
            tensors[bound.name] = bound.between(start, end)
        elif (function := _function(bound, start, end)) is not None:
            functions.append(function)
        else:
            return None
    offsets = {
        "transition_offset": evolution.offset_between(start, stop - 1),
        "observation_offset": measurement.map.offset_between(start, stop),
    }
    return functions, tensors | {name: offset for name, offset in offsets.items() if offset is not None}


def _function(bound: BoundMap, start: int, stop: int) -> Function | None:
    inputs, scalars = {}, set()
    for name in needs(bound.part).named:
        if name not in ("dt", "time", "control"):
            return None
        track = getattr(bound.schedule, name)
        if track is None:
            continue
        if track.length < stop:
            return None
        values = track.between(start, stop)
        inputs[name] = values if track.event_ndim else values.unsqueeze(-1)
        if values.ndim == 1:
            scalars.add(name)
    assert bound.size is not None
    return Function(bound.name, bound.part, bound.size, inputs, frozenset(scalars))
