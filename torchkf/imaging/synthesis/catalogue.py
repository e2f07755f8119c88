"""The sources that were found, as a sky model and beside a catalogue."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf.imaging.sky.celestial import to_equatorial
from torchkf.imaging.synthesis.field import Beam, Raster
from torchkf.visibilities.sky.model import SkyModel

_MATCH_BEAMS, _BRIGHTEST = 0.7, 10
# A catalogue fits if it has most of the flux and of the bright sources, to within this factor and this many beams.
_FLUX_FACTOR, _SHIFT_BEAMS, _MOST = 1.5, 0.3, 0.6


def sky_model(
    raster: Raster, cosines: Tensor, fluxes: Tensor, spectra: Tensor, named: int, reference: float
) -> SkyModel:
    """The first ``named`` components are a patch each, and the others, which are pixels, share one."""
    ra, dec = (angle.deg2rad() for angle in to_equatorial(raster.directions(cosines)))
    count = len(ra)
    names = [f"source{k}" if k < named else f"pixel{k - named}" for k in range(count)]
    sky = SkyModel.points(ra, dec, fluxes, names=names)
    # A sky model's terms are for logarithms to base ten.
    terms = spectra * math.log(10) ** torch.arange(spectra.shape[1])
    sky = replace(sky, reference_frequency=torch.full_like(ra, reference), spectral_terms=terms)
    if count == named:
        return sky
    directions = torch.cat([sky.patch_directions[:named], ra.new_tensor([raster.centre])])
    patches = torch.arange(count).clamp(max=named)
    return replace(sky, patch=patches, patch_names=(*names[:named], "pixels"), patch_directions=directions)


def compare(
    known: Sequence[SkyModel], found: SkyModel, named: int, raster: Raster, beam: Beam, limit: float, frequency: float
) -> tuple[list[str], str | None]:
    """Names for the first ``named`` components of ``found``, and how the catalogues fail to fit, if they do.

    Both skies are smoothed to the beam, so a source may be one component in one and many in the other. ``limit`` is
    the least flux that is surely found.
    """
    if not known:
        return [""] * named, None
    at = torch.tensor([frequency], dtype=torch.float64)
    lmn = torch.cat([sky.lmn(raster.centre) for sky in known])
    inside = (lmn[:, 2] > 0) & (lmn[:, :2].abs() < raster.width / 2).all(-1)
    labels = [name for sky in known for name in sky.names]
    if not inside.any():
        return [""] * named, "none of its sources lies in the field"
    listed, labels = lmn[inside, :2], [labels[k] for k in inside.nonzero()[:, 0].tolist()]
    expected = torch.cat([sky.flux(at)[:, 0, 0] for sky in known])[inside]
    radii = _MATCH_BEAMS + torch.cat([sky.shape[:, 0] for sky in known])[inside] / beam.shape[1]
    cosines, fluxes = found.lmn(raster.centre)[:, :2], found.stokes[:, 0]
    apart = beam.apart(cosines, listed)
    near = apart < radii
    best = (expected.clamp(min=1e-300) * near[:named]).argmax(-1).tolist()
    names = [labels[k] if near[row, k] else "" for row, k in enumerate(best)]
    bright = [k for k in expected.argsort(descending=True)[:_BRIGHTEST].tolist() if expected[k] > limit]
    seen = near.any(0)
    if (
        bright
        and seen[bright].double().mean() < _MOST
        and expected[bright] @ seen[bright].double() < 0.9 * expected[bright].sum()
    ):
        return names, f"only {int(seen[bright].sum())} of its {len(bright)} brightest sources in the field are seen"
    if bright and not seen[bright[0]]:
        return names, f"its brightest source in the field, {labels[bright[0]]}, is not seen"
    matched = float(fluxes[near.any(1)].sum())
    if matched < _MOST * float(fluxes.sum()):
        return names, f"only {matched / float(fluxes.sum()):.0%} of the flux that was found is at its sources"
    if not seen.any():
        return names, None
    if not 1 / _FLUX_FACTOR < (ratio := matched / float(expected[seen].sum())) < _FLUX_FACTOR:
        return names, f"the sources have {ratio:.2g} times its fluxes"
    misses = (apart - radii + _MATCH_BEAMS).amin(1)[:named][near[:named].any(1)]
    if len(misses) and float(misses.median()) > _SHIFT_BEAMS:
        return names, f"the sources lie {float(misses.median()):.1f} beams from its positions"
    return names, None
