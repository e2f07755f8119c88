"""The result of the imager."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchkf.imaging.curves.light_curve import LightCurve
from torchkf.imaging.pipeline.restoring import Canvas
from torchkf.imaging.synthesis.field import View
from torchkf.visibilities.sky.model import SkyModel


class SourceAtStep(NamedTuple):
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
        images: (step, row, column), float32 power a beam (Jy a beam from visibilities), laid out as in
            ``sky.fits``; NaN off the sky.
        sigmas: their standard deviations.
        times: (step,), seconds; since 1970 (UTC) if ``dated``.
        frequencies: (step,), Hz.
        beams: (step,), the restoring beam's full width at half maximum at the zenith, in radians.
        sources: by step, and brightest first.
        stretches: for each run of the filter, the facts that ``summary.json`` lists.
        light_curves: one for each source, or for each source and stretch of a station's data.
        source_numbers: for each of ``sources``, the number of its light curve.
        maps: (row, column) images of the whole run: ``mean`` (restored), ``dirty``, ``residual`` and ``beam``.
        sky_model: the sources that were found, at their mean fluxes; empty if the data have no site and date.
        steps_per_plane: 1, unless a long film of visibilities was too large and each image is the mean of several.
    """

    images: Tensor
    sigmas: Tensor
    times: Tensor
    frequencies: Tensor
    beams: Tensor
    canvas: Canvas | View
    dated: bool
    sources: list[SourceAtStep] = field(default_factory=list)
    stretches: list[dict[str, Any]] = field(default_factory=list)
    light_curves: list[LightCurve] = field(default_factory=list)
    source_numbers: list[int] = field(default_factory=list)
    maps: dict[str, Tensor] = field(default_factory=dict)
    sky_model: SkyModel = field(default_factory=lambda: SkyModel.points([], [], []))
    steps_per_plane: int = 1

    @property
    def transients(self) -> list[SourceAtStep]:
        """The sources in outburst."""
        return [source for source in self.sources if source.significance > 0]
