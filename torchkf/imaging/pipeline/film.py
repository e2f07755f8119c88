"""The result of the imager."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchkf.imaging.pipeline.restoring import Canvas


class Source(NamedTuple):
    """A point source at one step. ``name`` is that of a known source close by, or empty.

    ``significance`` is that of its excess, in standard deviations, if it is in outburst; otherwise 0.
    """

    step: int
    azimuth_deg: float
    elevation_deg: float
    flux: float
    sigma: float
    name: str
    significance: float


@dataclass(kw_only=True, eq=False)
class Film:
    """The sky at every step.

    Attributes:
        images: (step, row, column), float32 power a beam, laid out as in ``sky.fits``; NaN off the sky.
        sigmas: their standard deviations.
        times: (step,), seconds; since 1970 (UTC) if ``dated``.
        frequencies: (step,), Hz.
        beams: (step,), the restoring beam's full width at half maximum at the zenith, in radians.
        sources: by step, and brightest first.
        stretches: for each run of the filter, the facts that ``summary.json`` lists.
    """

    images: Tensor
    sigmas: Tensor
    times: Tensor
    frequencies: Tensor
    beams: Tensor
    canvas: Canvas
    dated: bool
    sources: list[Source] = field(default_factory=list)
    stretches: list[dict[str, Any]] = field(default_factory=list)

    @property
    def transients(self) -> list[Source]:
        """The sources in outburst."""
        return [source for source in self.sources if source.significance > 0]
