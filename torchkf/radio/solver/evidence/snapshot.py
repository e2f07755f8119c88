"""A time step reduced to sufficient statistics, with its model predicted once."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchkf.kernels.codegen.buffers import launch
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.kernels.reduction import FAINTEST, LARGEST, Reduction
from torchkf.visibilities.data import Visibilities


def power(values: Tensor) -> Tensor:
    """|values|^2 of a complex tensor."""
    return (values.real * values.real).addcmul_(values.imag, values.imag)


@dataclass
class Snapshot:
    """One step, in single precision and in units where data and weights are near 1.

    Attributes:
        frame: its geometry.
        data, weight: (baseline, channel, product). A product is a correlation, or the weighted mean of those that
            share a model.
        model: (baseline, direction, channel, packed) uncorrupted; None when the data have been divided by it.
        raw: (baseline, 4), the last columns of `Tally`.
        hand_noise: (baseline, channel), where two hands were merged: |difference|^2 over its variance at unit noise.
        excused: like ``weight``, the w |r|^2 over w |m|^2 that is put down to the model and not to interference.
    """

    frame: Frame
    data: Tensor
    weight: Tensor
    model: Tensor | None
    raw: Tensor
    hand_noise: Tensor | None
    excused: Tensor | None = None


class Reducer:
    """Makes a `Snapshot` of each step in the form that the equation's terms allow.

    Attributes:
        hands: the place in the coherency matrix of each correlation that is used.
        merged: whether they share one model and so become one product.
        divided: whether the data are divided by the model, as if the sky were a unit source at the phase centre.
        scale: data over model in the first step, roughly; ``weight_unit`` likewise is the typical w |y|^2.
    """

    def __init__(
        self, equation: MeasurementEquation, *, divided: bool, compiled: bool, dtype: torch.dtype = torch.complex64
    ) -> None:
        self.equation, self.divided, self.dtype = equation, divided, dtype
        kinds, hands = {term.kind for term in equation.terms}, equation.observation.hands
        self.crossed = "full" in kinds
        self.columns = [i for i, (row, column) in enumerate(hands) if row == column or self.crossed]
        self.hands = tuple(hands[i] for i in self.columns)
        unpolarised = equation.sky is not None and not equation.polarised
        self.merged = kinds <= {"scalar"} and (divided or unpolarised)
        self.scale = self.weight_unit = 1.0
        self._reduce = self._by_kernel if compiled and "full" not in kinds else self._by_torch

    def size_sums(self, step: Visibilities) -> Tensor:
        """The model's power, and the logarithms of |y|, |model| and w summed with it as weight, for `set_units`."""
        model = self.equation(self.equation.zeros(), step.uvw, step.time, model=step.model)
        parts = torch.stack([step.data.abs(), model.abs(), step.weight]).double()[..., self.columns]
        parts = parts[:, ((parts > 0) & parts.isfinite()).all(0)]
        # Where the model is resolved away, the data are noise and say nothing of the scale.
        share = parts[2] * parts[1] ** 2
        return torch.cat([share.sum()[None], parts.log() @ share])

    def set_units(self, sums: Tensor, *, free_scale: bool) -> None:
        """Geometric means are used because interference hardly moves them."""
        data, model, weight = (sums[1:] / sums[0]).exp().tolist()
        self.scale = _rounded(data / model) if free_scale else 1.0
        self.weight_unit = _rounded(weight * data**2)

    def reduce(self, step: Visibilities, *, sample_noise: bool) -> Snapshot:
        """The snapshot of a step."""
        frame = replace(self.equation.frame(step.uvw, step.time), dtype=self.dtype)
        model = self.equation.coherencies(frame, step.model, crossed=self.crossed)
        sampled = sample_noise and self.merged and len(self.hands) == 2
        return self._reduce(frame, step.data.to(self.dtype), step.weight.to(self.dtype.to_real()), model, sampled)

    def _by_kernel(self, frame: Frame, data: Tensor, weight: Tensor, model: Tensor, sampled: bool) -> Snapshot:
        baselines, directions, channels, packed = model.shape
        shape = baselines, channels, 1 if self.merged else len(self.hands)
        raw, hand_noise = frame.uvw.new_empty(baselines, 4), weight.new_empty(shape[:2]) if sampled else None
        result = Snapshot(
            frame, data.new_empty(shape), weight.new_empty(shape), None if self.divided else model, raw, hand_noise
        )
        places = tuple(row * (packed - 1) for row, _ in self.hands)
        launch(
            Reduction(data.shape[-1], tuple(self.columns), packed, places, self.merged, self.divided),
            {"baselines": baselines, "directions": directions, "channels": channels},
            data=data.contiguous(),
            weight=weight.contiguous(),
            model=model,
            factors=raw.new_tensor([1 / self.scale, self.scale**2 / self.weight_unit]),
            reduced=result.data,
            reduced_weight=result.weight,
            raw=raw,
            hand_noise=hand_noise,
        )
        return result

    def _by_torch(self, frame: Frame, data: Tensor, weight: Tensor, model: Tensor, sampled: bool) -> Snapshot:
        if len(self.columns) < data.shape[-1]:
            data, weight = (torch.stack([x[..., column] for column in self.columns], -1) for x in (data, weight))
        data, weight, model = (
            data / self.scale,
            weight * (self.scale**2 / self.weight_unit),
            torch.view_as_complex(torch.view_as_real(model).nan_to_num(0.0, 0.0, 0.0)),
        )
        # A correlator writes exact zeros for data that it never received, and they are not always flagged.
        strength = weight.detach() * power(data.detach())
        usable = (strength > 0) & (strength < LARGEST)
        data, weight = torch.where(usable, data, 0), torch.where(usable, weight, 0)
        plain = model[:, 0] if model.shape[1] == 1 else model.sum(1)
        if plain.shape[-1] > 1 or not self.merged:
            plain = to_correlations(plain, self.hands)
        if self.divided and plain.shape[-1] > 1:
            data, weight = _divided(data, weight, plain)
        hand_noise = _hand_noise(data, weight) if sampled else None
        data, weight = _merge(data, weight) if self.merged else (data, weight)
        if self.divided:
            data, weight = _divided(data, weight, plain) if plain.shape[-1] == 1 else (data, weight)
            cross, model_power = data.real, weight
        else:
            cross, model_power = (data * plain.conj()).real, weight * power(plain)
        columns = (weight.sign(), weight * power(data), weight * cross, model_power)
        raw = torch.stack([column.detach().sum((1, 2)) for column in columns], -1).double()
        return Snapshot(frame, data, weight, None if self.divided else model, raw, hand_noise)


def _rounded(unit: float) -> float:
    """To a sixteenth of an octave, so that a small change of the data leaves it as it is."""
    return 2 ** (round(16 * math.log2(unit)) / 16)


def _divided(data: Tensor, weight: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
    strength = power(model)
    return data * model.conj() * _reciprocal(strength), threshold(weight * strength, FAINTEST, 0.0)


def _reciprocal(values: Tensor) -> Tensor:
    return values.clamp_min(1e-30).reciprocal()


def _merge(data: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    if data.shape[-1] == 1:
        return data, weight
    total = weight[..., :1] + weight[..., 1:]
    # As a step from the first hand toward the second, which takes one complex product where the mean takes three.
    return data[..., :1] + (data[..., 1:] - data[..., :1]) * (weight[..., 1:] * _reciprocal(total)), total


def _hand_noise(data: Tensor, weight: Tensor) -> Tensor:
    first, second = weight.unbind(-1)
    difference = data[..., 0] - data[..., 1]
    return power(difference) * (first * _reciprocal(first + second) * second)
