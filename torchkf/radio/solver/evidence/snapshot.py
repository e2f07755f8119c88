"""A time step reduced to sufficient statistics, with its model predicted once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchkf.kernels.codegen.buffers import launch
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.kernels.reduction import FAINTEST, LARGEST, Reduction
from torchkf.radio.kernels.spectra import new_buffer
from torchkf.visibilities.data import Visibilities

_TINY = 1e-37  # about the least normal number in single precision


def power(values: Tensor) -> Tensor:
    """|values|^2 of a complex tensor."""
    return (values.real * values.real).addcmul_(values.imag, values.imag)


def by_baseline(*columns: Tensor) -> Tensor:
    """Float64 (baseline, column): the sums of these, each (baseline, channel, product)."""
    stacked = torch.stack(columns, 1)
    return stacked.sum((2, 3)).double() if stacked.is_cpu else stacked.sum((2, 3), dtype=torch.float64)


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
        products: the place of each of a snapshot's products.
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
        self.products = ((0, 0),) if self.merged else self.hands
        self.scale = self.weight_unit = 1.0
        self._reduce = self._by_kernel if compiled and "full" not in kinds else self._by_torch

    def used(self, values: Tensor) -> Tensor:
        """A view of the correlations (..., correlation) that are used: all, or one or two parallel hands."""
        first, last = self.columns[0], self.columns[-1]
        return values if len(self.columns) == values.shape[-1] else values[..., first : last + 1 : max(last - first, 1)]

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

    def reduce(self, step: Visibilities, *, sample_noise: bool, sources: Sequence[Tensor] = ()) -> Snapshot:
        """The snapshot of a step. ``sources`` are those of `MeasurementEquation.coherencies`."""
        frame = replace(self.equation.frame(step.uvw, step.time), dtype=self.dtype)
        model = self.equation.coherencies(frame, step.model, crossed=self.crossed, sources=sources)
        sampled = sample_noise and self.merged and len(self.hands) == 2
        data = step.data if step.data.dtype is self.dtype else step.data.to(self.dtype)
        weight = step.weight if step.weight.dtype is self.dtype.to_real() else step.weight.to(self.dtype.to_real())
        return self._reduce(frame, data, weight, model, sampled)

    def _by_kernel(self, frame: Frame, data: Tensor, weight: Tensor, model: Tensor, sampled: bool) -> Snapshot:
        baselines, directions, channels, packed = model.shape
        shape = baselines, channels, 1 if self.merged else len(self.hands)
        raw, hand_noise = new_buffer((baselines, 4)), new_buffer(shape[:2], np.float32) if sampled else None
        reduced = new_buffer(shape, np.complex64), new_buffer(shape, np.float32)
        result = Snapshot(frame, *reduced, None if self.divided else model, raw, hand_noise)
        places = tuple(row * (packed - 1) for row, _ in self.hands)
        launch(
            Reduction(data.shape[-1], tuple(self.columns), packed, places, self.merged, self.divided),
            {"baselines": baselines, "directions": directions, "channels": channels},
            data=data.contiguous(),
            weight=weight.contiguous(),
            model=model,
            factors=torch.from_numpy(np.array([1 / self.scale, self.scale**2 / self.weight_unit])),
            reduced=result.data,
            reduced_weight=result.weight,
            raw=raw,
            hand_noise=hand_noise,
        )
        return result

    def _by_torch(self, frame: Frame, data: Tensor, weight: Tensor, model: Tensor, sampled: bool) -> Snapshot:
        data, weight = self.used(data) * (1 / self.scale), self.used(weight) * (self.scale**2 / self.weight_unit)
        model = torch.view_as_complex(torch.view_as_real(model).nan_to_num(0.0, 0.0, 0.0))
        # A correlator writes exact zeros for data that it never received, and they are not always flagged.
        strength = weight.detach() * power(data.detach())
        unusable = strength.clamp(_TINY, LARGEST) != strength
        data, weight = data.masked_fill(unusable, 0), weight.masked_fill(unusable, 0)
        plain = model[:, 0] if model.shape[1] == 1 else model.sum(1)
        if plain.shape[-1] > 1 or not self.merged:
            plain = to_correlations(plain, self.hands)
        if self.divided and plain.shape[-1] > 1:
            data, weight = _divided(data, weight, plain)
        data, weight, hand_noise = _merge(data, weight, sampled) if self.merged else (data, weight, None)
        if self.divided:
            data, weight = _divided(data, weight, plain) if plain.shape[-1] == 1 else (data, weight)
        with torch.no_grad():
            cross, modelled = (data, weight) if self.divided else (data * plain.conj(), weight * power(plain))
            raw = by_baseline(weight.sign(), weight * power(data), weight * cross.real, modelled)
        return Snapshot(frame, data, weight, None if self.divided else model, raw, hand_noise)


def _rounded(unit: float) -> float:
    """To a sixteenth of an octave, so that a small change of the data leaves it as it is."""
    return 2 ** (round(16 * math.log2(unit)) / 16)


def _divided(data: Tensor, weight: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
    strength = power(model)
    return data * (model.conj() * strength.clamp_min(1e-30).reciprocal()), threshold(weight * strength, FAINTEST, 0.0)


def _merge(data: Tensor, weight: Tensor, sampled: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The hands' weighted mean and its weight, and if ``sampled`` the `Snapshot.hand_noise`."""
    if data.shape[-1] == 1:
        return data, weight, None
    (first, second), (own, other) = data.unbind(-1), weight.unbind(-1)
    total, difference = own + other, second - first
    share = other / total.clamp_min(1e-30)
    # As a step from the first hand toward the second, which takes one complex product where the mean takes three.
    mean = torch.addcmul(first, difference, share)
    return mean[..., None], total[..., None], power(difference) * (own * share) if sampled else None
