"""Light curves from a station's stretch.

The tracker says where the sources are and what lies behind them. Each step's fluxes are then measured on that step
alone, so that their errors are thermal and independent, and go through the same inference as those of visibilities.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.curves.blending import separate
from torchkf.imaging.curves.inference import Curve, infer
from torchkf.imaging.curves.light_curve import LightCurve, variability
from torchkf.imaging.curves.processes import Bank
from torchkf.imaging.curves.thresholds import FALSE_ALARM
from torchkf.imaging.pipeline.tracker import SkyTracker
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.celestial import celestial_to_local, to_equatorial

_SAME_SOURCE_BEAMS = 0.5


class Register:
    """Gives a source the same number whenever it is seen again, in this stretch or a later one."""

    def __init__(self) -> None:
        self.directions = torch.zeros(0, 3, dtype=torch.float64)
        self.names: list[str] = []

    def number(self, direction: Tensor, name: str, resolution: float, taken: set[int]) -> int:
        """``direction`` (3,) is in a frame in which sources stay put; numbers that are ``taken`` are another's."""
        apart = (self.directions - direction).norm(dim=-1) / resolution
        apart[[k for k, known in enumerate(self.names) if name and known == name]] = 0
        apart[sorted(taken)] = math.inf
        if (apart < _SAME_SOURCE_BEAMS).any():
            return int(apart.argmin())
        self.directions = torch.cat([self.directions, direction[None]])
        self.names.append(name)
        return len(self.names) - 1


class Sighting(NamedTuple):
    """A listed source at one step: its ``direction`` (3,) in the state's frame, and the tracker's error."""

    direction: Tensor
    sigma: float
    name: str


class Photometer:
    """Collects a stretch's steps, and measures its light curves at the end."""

    def __init__(self, part: Recording, tracker: SkyTracker, register: Register) -> None:
        self.part, self.tracker, self.register = part, tracker, register
        self.turns: dict[int, Tensor] = {}
        self.sightings: dict[int, dict[int, Sighting]] = {}
        self._numbers: dict[int, int] = {}
        self._background = torch.zeros_like(tracker.belief.mean[: tracker.observation.background.size])

    def add(self, step: int, turn: Tensor, listed: dict[int, Sighting]) -> list[int]:
        """Note the tracker's state at this ``step`` of the stretch. Returns the numbers of the ``listed`` tracks."""
        self.turns[step] = turn
        self._background += self.tracker.belief.mean[: len(self._background)]
        for track, sighting in listed.items():
            fixed = self._fixed(sighting.direction, step)
            if track not in self._numbers:
                taken = {self._numbers[other] for other in self.tracker.tracks if other in self._numbers}
                self._numbers[track] = self.register.number(fixed, sighting.name, self.part.resolution, taken)
            self.register.directions[self._numbers[track]] = fixed
            self.sightings.setdefault(self._numbers[track], {})[step] = sighting
        return [self._numbers[track] for track in listed]

    def _fixed(self, direction: Tensor, step: int) -> Tensor:
        local = self.turns[step] @ direction
        return local if self.part.site is None else local @ celestial_to_local(self.part.site, self.part.times[step])

    def light_curves(self, first_step: int, false_alarm: float | None) -> list[LightCurve]:
        """One for every source that was listed, over all the stretch's steps."""
        if not self.sightings:
            return []
        steps = torch.tensor(list(self.turns))
        directions = torch.stack([_filled(seen, steps) for seen in self.sightings.values()], 1)
        local = directions @ torch.stack(list(self.turns.values())).mT
        flux, sigma = self._measure(local)
        ra = dec = torch.full_like(flux, torch.nan)
        if self.part.site is not None:
            local[..., 2].abs_()
            ra, dec = to_equatorial(local @ celestial_to_local(self.part.site, self.part.times[steps]))
        bank, curves = Bank(self.part.times[steps]), []
        for k, (number, seen) in enumerate(self.sightings.items()):
            measured = Curve(flux[:, k], sigma[:, k])
            inferred = infer(measured, bank)
            pattern = math.sqrt(self.tracker.systematics.variance) * float(measured.sigma.median())
            systematic = max(pattern, min(sighting.sigma for sighting in seen.values()))
            # What the model lacks is fixed to the ground, and changes under a source as that moves through a beam.
            moved = float((local[-1, k] - local[0, k]).norm()) / self.part.resolution
            rate = (false_alarm or FALSE_ALARM) / len(self.sightings)
            curve = LightCurve(
                number=number,
                name=next((sighting.name for sighting in seen.values() if sighting.name), ""),
                steps=first_step + steps,
                ra_deg=ra[:, k],
                dec_deg=dec[:, k],
                measured=measured,
                filtered=inferred.filtered,
                smoothed=inferred.smoothed,
                systematic=systematic,
                variability=variability(measured, inferred.log_odds, rate, systematic * min(moved, 1)),
            )
            curves.append(curve)
        return curves

    def _measure(self, local: Tensor) -> Curve:
        """Fluxes (step, source) at the ``local`` directions (step, source, 3), without the mean background."""
        tracker, finder, samples = self.tracker, self.tracker.finder, self.tracker.data.samples
        matrices, vectors, powers = [], [], []
        for (step, turn), directions in zip(self.turns.items(), local, strict=True):
            covariance = tracker.data.covariance[step]
            left = covariance - tracker.expected(self._background / len(self.turns), turn)
            gram, projection = finder.normal_equations(left, directions)
            power = covariance.diagonal().real
            precision = float(finder.weights(covariance).sum()) * samples / float(power.nanmean()) ** 2
            matrices.append(precision * gram)
            vectors.append(precision * projection)
            powers.append(power.nanmean() / power.isfinite().sum())
        vector = torch.stack(vectors)
        flux, variance, model = separate(torch.stack(matrices), vector, torch.zeros_like(vector))
        # A source is itself noise, so a bright one adds to its own error.
        own = model.abs() * (model.abs() + 2 * torch.stack(powers)[:, None]) / samples
        return Curve(flux, (variance + own).sqrt())


def _filled(seen: dict[int, Sighting], steps: Tensor) -> Tensor:
    """Directions (step, 3): at a step in which the source was not listed, that of the nearest step in which it was."""
    nearest = (steps[:, None] - torch.tensor(list(seen))).abs().argmin(1)
    return torch.stack([sighting.direction for sighting in seen.values()])[nearest]
