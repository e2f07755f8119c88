"""Takes from a bound model the tensors and functions that the factored and the non-linear kernels need."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled.formulas import Function
from torchkf.linalg.basics import matvec
from torchkf.linalg.covariance import Covariance
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.bound import BoundMap, Evolution, Measurement, linear_system
from torchkf.models.bound_noise import BoundNoise
from torchkf.models.calls import needs
from torchkf.models.linear_system import LinearSystem


def square_factor(covariance: Covariance) -> Tensor:
    scale = covariance.scale
    size, width = scale.shape[-2:]
    return triangularise(scale) if width > size else torch.nn.functional.pad(scale, (0, size - width))


def factored_system(evolution: Evolution, measurement: Measurement, start: int, stop: int) -> LinearSystem:
    """The linear system with factors for its covariances. A noise that is given as a factor is never squared."""

    def factor(noise: BoundNoise, stop: int) -> Tensor:
        assert noise.track is not None
        return square_factor(noise.kind(noise.track.between(start, stop)))

    return linear_system(evolution, measurement, start, stop)._replace(
        process_noise=factor(evolution.noise, stop - 1), observation_noise=factor(measurement.noise, stop)
    )


def nonlinear_parts(
    evolution: Evolution, measurement: Measurement, start: int, stop: int
) -> tuple[list[Function], dict[str, Tensor]] | None:
    """The model's functions and its tensors; None if a noise is a function, or a function wants what no kernel has."""
    if evolution.process is not None or evolution.noise.track is None or measurement.noise.track is None:
        return None
    functions, tensors = [], {}
    for bound, noise, end in (evolution.map, evolution.noise, stop - 1), (measurement.map, measurement.noise, stop):
        tensors[noise.name] = noise.between(start, end)
        if bound.offset is not None:
            tensors[bound.offset.name] = bound.offset.between(start, end)
        if bound.matrix is not None:
            tensors[bound.name] = bound.between(start, end)[0]
        elif (function := _function(bound, start, end)) is not None:
            functions.append(function)
        else:
            return None
    controls = evolution.schedule.control
    if evolution.control is not None and controls is not None:
        inputs = controls.between(start, stop - 1).to(evolution.state.dtype)
        push = matvec(evolution.control.between(start, stop - 1), inputs)
        tensors["transition_offset"] = tensors.get("transition_offset", 0) + push
    return functions, tensors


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
