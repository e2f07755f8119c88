"""Sources outside the field. Their sidelobes turn with the baselines, and pass for variable sources inside it."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchkf.imaging.synthesis.field import Raster
from torchkf.imaging.synthesis.peaks import (
    ABOVE_HOLES,
    ROUGH_ACCURACY,
    Searchlight,
    explaining,
    local_maxima,
    overlaps,
    pinpoint,
    scatter,
    searchlight,
)
from torchkf.imaging.synthesis.store import Sample, Store

MAX_OUTSIDE = 20
# The wider images are so many fields across, on at most so many pixels, which must hold this share of the weight.
_WIDTHS, _SIDE, _LEAST_SHARE = (4, 16, 64), 512, 0.02
# Past this width in direction cosines the w term makes an image costly, and it gets fewer pixels.
_FLAT = 0.1
_CANDIDATES = 100
# What is under this share of the highest peak may be its sidelobe.
_DEPTH = 0.5
# A peak in the field that overlaps one outside, and is nearly as high, may be the true one of a pair of grating lobes.
_OVERLAPPING, _NEARLY = 0.5, 0.8


class Surroundings:
    """Coarse images of the sky around the field of ``light``."""

    def __init__(self, store: Store, light: Searchlight, sample: Sample) -> None:
        self.store, self.light, self.sample = store, light, sample

    def hold(self, cosines: Tensor) -> Tensor:
        """Which of these places (source, 2) lie over half a beam outside the field."""
        return cosines.abs().amax(-1) > (self.light.raster.width + self.light.core.shape[1]) / 2

    @cached_property
    def _lights(self) -> list[Searchlight]:
        field = self.light.raster
        widths = sorted({width for times in _WIDTHS if (width := min(times * field.width, 2.0)) > 1.1 * field.width})
        sides = [2 * round(_SIDE / 2 * min(_FLAT / width, 1) ** (1 / 3)) for width in widths]
        lights = [
            searchlight(Raster(field.centre, side, width / side), self.sample, side)
            for width, side in zip(widths, sides, strict=True)
        ]
        return [light for light in lights if light.share > _LEAST_SHARE]

    def find(self, steps: Sequence[int], known: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        """Places (source, 2) and mean fluxes of the sources out there that lead these steps' residuals.

        ``known`` (source, 2) have been fitted already.
        """
        room, found = MAX_OUTSIDE - int(self.hold(known).sum()), []
        views = []
        for light in self._lights if room > 0 else ():
            image, thermal = self.store.image(light.raster, steps=steps, accuracy=ROUGH_ACCURACY)
            floor = max(
                threshold * max(scatter(image, light.raster.on_sky), thermal), -ABOVE_HOLES * float(image.min())
            )
            views.append((light, thermal, floor, *local_maxima(image, floor, _CANDIDATES)))
        # The narrower images hold only the sidelobes of a far source, so the highest peak is looked at first.
        for light, thermal, floor, places, heights in sorted(views, key=lambda view: -float(view[-1][:1].sum())):
            cosines = light.raster.cosines(places)
            if (outside := self.hold(cosines)).any():
                beams = overlaps(self.sample, light.raster.reach, torch.cat([cosines, known]), steps)
                for k in explaining(beams, heights, max(floor, _DEPTH * float(heights.max()))):
                    twins = ~outside & (beams[k, : len(heights)] > _OVERLAPPING) & (heights > _NEARLY * heights[k])
                    if outside[k] and not twins.any():
                        place, flux = pinpoint(self.store, steps, cosines[k], light, float(heights[k]), thermal)
                        if flux > _DEPTH * heights[k] and self.hold(place) and place.norm() < 1:
                            found.append([*place.tolist(), flux])
            if found:
                break
        table = known.new_tensor(found[:room]).reshape(-1, 3)
        return table[:, :2], table[:, 2]
