"""The settings of the imager, and the grids that follow from them."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from torchkf._support.errors import InputError
from torchkf.imaging.pipeline.conditioning import GainMode
from torchkf.imaging.sky.background import DiscGrid

Frame = Literal["auto", "sky", "local"]

MAX_DENSE_PIXELS = 3000
MAX_SIDE, MAX_SYNTHESIS_SIDE = 1024, 8192
DEFAULT_RANK = 2000
# A grid of up to this side is cheap, so a small array gets two pixels a beam.
_CHEAP_SIDE = 34
_OUTPUT_PIXELS_PER_BEAM = 4


class _Unset(float):
    """A default that can be told from the same number given by the caller."""


def _is_count(value: int | None, least: int, most: float) -> bool:
    return value is None or (isinstance(value, Integral) and least <= value <= most)


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `torchkf.imaging.image`."""

    gains: GainMode = "auto"
    pixels: int | None = None
    rank: int | None = None
    field_of_view: float = 180.0
    frame: Frame = "auto"
    threshold: float = _Unset(7.0)
    variability: float = 0.05
    wander: float = 0.01
    false_alarm: float | None = None
    max_sources: int = 100
    largest_side: int = MAX_SIDE

    def __post_init__(self) -> None:
        checks = {
            "gains": (self.gains in get_args(GainMode), f"one of {', '.join(get_args(GainMode))}"),
            "frame": (self.frame in get_args(Frame), f"one of {', '.join(get_args(Frame))}"),
            "pixels": (_is_count(self.pixels, 4, self.largest_side), f"a whole number from 4 to {self.largest_side}"),
            "rank": (_is_count(self.rank, 1, math.inf), "a whole number of at least 1"),
            "field_of_view": (0 < self.field_of_view <= 180, "above 0 and at most 180 degrees"),
            "threshold": (3 <= self.threshold < math.inf, "at least 3 standard deviations"),
            "false_alarm": (self.false_alarm is None or 1e-100 <= self.false_alarm <= 0.5, "from 1e-100 to 0.5"),
            "max_sources": (_is_count(self.max_sources, 1, 1000), "a whole number from 1 to 1000"),
            "variability": (0 < self.variability <= 10, "above 0 and at most 10"),
            "wander": (0 < self.wander <= 1, "above 0 and at most 1 beam"),
        }
        for key, (valid, wanted) in checks.items():
            if not valid:
                raise InputError(f"--{key.replace('_', '-')} must be {wanted}, not {getattr(self, key)!r}")
        if self.false_alarm is not None and self.given_threshold is not None:
            raise InputError("give --threshold or --false-alarm, not both")

    @property
    def given_threshold(self) -> float | None:
        """The caller's threshold, which takes the place of those derived from the false-alarm rate."""
        return None if isinstance(self.threshold, _Unset) else self.threshold

    @property
    def radius(self) -> float:
        """Of the field, in direction cosines."""
        return math.sin(math.radians(self.field_of_view / 2))

    def beams_across(self, resolution: float) -> float:
        """The field's diameter over the array's ``resolution`` (radians)."""
        return 2 * self.radius / resolution

    def model_grid(self, resolution: float) -> DiscGrid:
        """The background's pixels."""
        beams = self.beams_across(resolution)
        # At exactly one pixel a beam the longest baselines would alias onto the shortest, where diffuse emission is.
        natural = max(math.ceil(beams) + 2, min(math.ceil(2 * beams), _CHEAP_SIDE), 4)
        return DiscGrid(self.pixels or natural, self.radius)

    def model_rank(self, grid: DiscGrid) -> int | None:
        """The number of modes, or None for a state for every pixel."""
        return self.rank or (DEFAULT_RANK if math.pi / 4 * grid.side**2 > MAX_DENSE_PIXELS else None)

    def output_grid(self, resolution: float) -> DiscGrid:
        """The pixels of the cube."""
        natural = min(max(math.ceil(_OUTPUT_PIXELS_PER_BEAM * self.beams_across(resolution)), 16), MAX_SIDE)
        return DiscGrid(self.pixels or natural, self.radius)
