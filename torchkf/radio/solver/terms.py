"""The two terms that the solver adds to a chain, and the units of the state."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.station import ExponentialTerm
from torchkf.radio.jones.term import JonesTerm, Quantity
from torchkf.radio.jones.words import OTHER_WORDS, TERMS, build_terms, split_names

__all__ = ["OTHER_WORDS", "TERMS", "build_terms", "split_names"]

SCALE = Quantity("log_scale", 3.0, "array", ("scale",), table="scale", logarithmic=True)
WRAP = Quantity("wrap", 100.0, relative=True, constant=True)


class Scale(ExponentialTerm):
    """One real factor exp(``log_scale``) on all visibilities, for data that are not in the sky model's units."""

    quantities = (SCALE,)
    applied_in_correction = False

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [torch.full_like(frequencies, 0.5) + 0j]


class Wrap(ExponentialTerm):
    """A constant phase for each station, which stands for its unknown whole number of turns until that is clear."""

    quantities = (WRAP,)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * torch.ones_like(frequencies)]


def trial_frame(equation: MeasurementEquation, frequencies: Tensor, later: float = 0.0) -> Frame:
    """A frame that depends on no data, so that every machine finds the same of the terms."""
    observation = replace(equation.observation, frequencies=frequencies, windows=None)
    baselines = observation.positions[observation.antenna2] - observation.positions[observation.antenna1]
    time = float(observation.times[0]) if len(observation.times) else 0.0
    return Frame(observation, equation.directions, time + later, baselines)


def natural_units(equation: MeasurementEquation, terms: Sequence[JonesTerm], frequencies: Tensor) -> dict[str, float]:
    """For each quantity, the change that alters a Jones matrix by about its own size, or its sigma if that is less.

    ``frequencies`` are those of the whole band.
    """
    frame = trial_frame(equation, frequencies[:: max(1, len(frequencies) // 16)])
    generator, units, others = torch.Generator().manual_seed(0), {}, frame.observation.antenna2
    for term in terms:
        zeros = {quantity.name: frequencies.new_zeros(quantity.shape(*equation.sizes)) for quantity in term.quantities}
        base = term.packed(zeros, frame)
        for quantity in term.quantities:
            signs = torch.randint(2, zeros[quantity.name].shape, generator=generator).to(frequencies) * 2 - 1
            nudge = 1e-7 * quantity.sigma
            change = term.packed(zeros | {quantity.name: nudge * signs}, frame) - base
            size = change.abs().square().flatten(1).mean(1)[others].max() / base.abs().square().mean()
            units[quantity.name] = min(quantity.sigma, float(nudge / size.sqrt().nan_to_num(0.0)))
    return units | {WRAP.name: 1.0}
