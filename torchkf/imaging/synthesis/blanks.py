"""What blank places of the field do, and so how much a source must change before it is believed.

The sidelobes of whatever the model lacks change as the baselines turn. They are far from Gaussian, so their rms says
little of their peaks; the peaks themselves are measured, over runs of steps of several lengths.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.curves.thresholds import expected_peaks
from torchkf.imaging.synthesis.peaks import DISTURBED, ROUGH_ACCURACY, Searchlight, scatter
from torchkf.imaging.synthesis.store import Store

# A source is one place among many, and was found because it stood out, so it must pass the blank ones by this factor.
_ABOVE_BLANKS = 1.3
# A blank pixel is no noise if Gaussian noise would reach it with less than this chance.
_UNLIKELY = 0.01
# A run with this many times the receivers' noise is swamped: its highest sidelobes may have been taken for sources.
SWAMPED = 2.0


class Run(NamedTuple):
    """The ``scatter`` and the farthest blank pixel of some steps' innovation, in units of its ``thermal`` noise.

    ``inflation`` is that noise over the receivers' own.
    """

    steps: range
    thermal: float
    scatter: float
    extreme: float
    inflation: float


class Blanks(NamedTuple):
    """The rms ``drift`` of slow changes, and the single steps that are ``swamped``.

    ``limits`` holds for each length of run the change (step,) that errors can give the mean of a run, or 0.
    """

    drift: float
    limits: dict[int, Tensor]
    swamped: list[int]

    def passed(self, change: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        """Whether the mean ``change`` (step, ...) of any run passes its limit by the ``margin``."""
        passed = torch.zeros_like(change[0], dtype=torch.bool)
        if not any(limits.any() for limits in self.limits.values()):
            return ~passed
        both = torch.stack([change, margin + torch.zeros_like(change)], 1)
        for length, limits in self.limits.items():
            for run, limit in zip(both.split(length), limits[::length].tolist(), strict=True):
                passed |= run[:, 0].mean(0).abs() > limit + run[:, 1].mean(0)
        return passed


def measure_blanks(runs: Mapping[int, Sequence[Run]], factors: Tensor, store: Store, light: Searchlight) -> Blanks:
    """From the ``runs`` of each length, and the ``factors`` (step,) of the noise over the thermal."""
    beams, drift, limits = light.beam.number_in(light.raster), 0.0, {}
    for length, alike in runs.items():
        limits[length] = torch.zeros_like(factors)
        if not alike:
            continue
        usual = statistics.median_low(
            run.scatter / float(factors[list(run.steps)].square().mean().sqrt()) for run in alike
        )
        drifting = length > 1 and usual > 1.03 + 4 / math.sqrt(beams * len(alike))
        share = math.sqrt(1 - usual**-2) if drifting else 0.0
        drift = max(drift, share * statistics.median_low(run.scatter * run.thermal for run in alike))
        swamped = [run for run in alike if _is_swamped(run)]
        worst = _sidelobe_ratio(store, light, swamped[0].steps) if swamped else 0.0
        for run in alike:
            reached = run.extreme * (1.0 if _is_wild(run, light) else share)
            reached = max(reached, worst * run.scatter * _is_swamped(run))
            limits[length][list(run.steps)] = _ABOVE_BLANKS * reached * run.thermal
    return Blanks(drift, _consistent(limits), [run.steps[0] for run in runs[1] if _is_swamped(run)])


def _is_swamped(run: Run) -> bool:
    return run.scatter * run.inflation > SWAMPED


def _is_wild(run: Run, light: Searchlight) -> bool:
    disturbed = run.scatter * max(run.inflation, 1) > DISTURBED
    return disturbed and expected_peaks(run.extreme / max(run.scatter, 1), 2, light.cells) < _UNLIKELY


def _sidelobe_ratio(store: Store, light: Searchlight, steps: range) -> float:
    """The highest far sidelobe of these steps' beam, over the scatter of its sidelobes."""
    raster = light.raster
    beam = store.image(raster, "beam", steps=steps, accuracy=ROUGH_ACCURACY)[0]
    spread = scatter(beam, raster.on_sky)
    beam[light.beam.stamp(raster, torch.zeros(2, dtype=torch.float64), 2.0)[0]] = 0
    return float(beam.max()) / spread if spread else 0.0


def _consistent(limits: Mapping[int, Tensor]) -> dict[int, Tensor]:
    """A long run's error is in its shorter ones too, and a short run's is a share of the longer one's mean."""

    def seen_from(length: int, other: int) -> Tensor:
        highest = torch.cat([run.max().expand_as(run) for run in limits[other].split(length)])
        return highest * min(other / length, 1)

    return {length: torch.stack([seen_from(length, other) for other in limits]).amax(0) for length in limits}
