"""The fringe-rate search: how fast each station's phase turns during steps that are too faint to lock one by one."""

import math

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import phasor
from torchkf.radio.solver.locking.fitting import Evaluation, Fitter
from torchkf.radio.solver.locking.hypotheses import Hypotheses

_MOST_RATES = 64  # on each side of zero


class RateSearch:
    """Tries rates of up to half a turn a step, spaced so that the phase at the ends moves by a quarter of a turn.

    The rate goes to the chain's first phase that is free to change, with that phase's own slope over the band.

    Attributes:
        trials: the logarithm of the number of rates tried.
    """

    FEWEST_STEPS = 4

    def __init__(self, fitter: Fitter, hypotheses: Hypotheses) -> None:
        problem = fitter.problem
        self.fitter, self.search, self.layout = fitter, hypotheses.search, problem.layout
        bases = (*problem.bases.offsets, *hypotheses.slopes)
        self.basis = next((basis for basis in bases if not basis.quantity.constant and basis.weights is None), None)
        self.spacing = math.pi / float(fitter.lags[-1] - fitter.lags[0])  # radians a second
        count = min(math.floor(math.pi / problem.tick / self.spacing), _MOST_RATES)
        self.rates, self.trials = (
            torch.arange(-count, count + 1).double() * self.spacing,
            math.log(2 * count + 1),
        )

    def drift(self, reading: Evaluation, stations: Tensor) -> Tensor:
        """The fitter's drift (n,), with that of these stations found on their baselines to the locked ones."""
        fitter, basis, moves = self.fitter, self.basis, self.fitter.moves
        drift = torch.zeros_like(reading.state) if fitter.drift is None else fitter.drift.clone()
        if basis is None or not len(stations):
            return drift
        states = reading.state.expand(len(fitter.lags), -1) + (0.0 if moves is None else moves)
        each = [
            fitter.problem.evaluate([snapshot], state, reading.locked, reading.levels, spectra="by group").spectra
            for snapshot, state in zip(fitter.snapshots, states, strict=True)
        ]
        spectra = torch.stack(
            [own[stations] for own in each if own is not None], 1
        )  # (station, step, group, channel, 3)
        total = spectra[..., 2].sum((1, 3), keepdim=True).clamp_min(1e-300)
        size = float(basis.slope.square().mean().sqrt())
        waves = phasor(
            (self.rates[:, None] * fitter.lags)[..., None] * (basis.slope / (-math.tau * size)), torch.complex128
        )
        for station, cross in zip(
            stations, torch.complex(spectra[..., 0], spectra[..., 1]) / total.sqrt(), strict=True
        ):
            heights = torch.stack([self.search.height(each) for each in torch.einsum("rtf,tgf->rgf", waves, cross)])
            best = int(heights.argmax())
            rate = float(self.rates[best]) + self.spacing * _vertex(heights[max(best - 1, 0) : best + 2].tolist())
            drift[basis.index(self.layout)[station].flatten()] += rate / (size * self.layout.units[basis.quantity.name])
        return drift


def _vertex(heights: list[float]) -> float:
    """Where a parabola through three heights peaks, in steps from the middle one."""
    if len(heights) < 3 or (bend := 2 * heights[1] - heights[0] - heights[2]) <= 0:
        return 0.0
    return (heights[2] - heights[0]) / (2 * bend)
