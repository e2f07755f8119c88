"""The pixels of the output, and the images on them."""

import math

import torch
from torch import Tensor

from torchkf.imaging.curves.inference import Curve
from torchkf.imaging.pipeline.options import Options
from torchkf.imaging.synthesis.field import FWHM_PER_SIGMA, Beam, Raster
from torchkf.imaging.synthesis.store import Sample

_PIXELS_PER_BEAM, _USUAL_SIDE, _SIDES = 3, 512, (64, 2048)
# The cube holds at most this many pixels, which is 1 GiB.
CUBE_PIXELS = 1 << 28


def _beam(sample: Sample, reach: float, widest: float) -> Beam | None:
    held = sample.uvw[:, :2].norm(dim=-1) <= reach
    every = max(int(held.sum()) // 8192, 1)
    return Beam.fitted(sample.uvw[held, :2][::every], sample.weight[held][::every], widest) if held.any() else None


def choose_raster(centre: tuple[float, float], sample: Sample, options: Options) -> Raster:
    """Fill in what the options leave open, at three pixels a beam."""
    width, side = 2 * options.radius, options.pixels
    if side is None or options.field_of_view == 180:
        beam = _beam(sample, math.inf, width)
        assert beam is not None
        pitch = beam.shape[1] / _PIXELS_PER_BEAM
        if options.field_of_view == 180:
            width = min(width, (side or _USUAL_SIDE) * pitch)
        side = side or min(max(2 * round(width / pitch / 2), _SIDES[0]), _SIDES[1])
    return Raster(centre, side, width / side)


def restoring_beam(raster: Raster, sample: Sample) -> Beam:
    """That of the baselines which the pixels hold, or one of two pixels if they hold none."""
    return _beam(sample, raster.reach, raster.width) or Beam(
        torch.eye(2).double() * FWHM_PER_SIGMA / (2 * raster.pitch)
    )


def restored(residual: Tensor, raster: Raster, beam: Beam, cosines: Tensor, fluxes: Tensor) -> Tensor:
    """The residual with a beam for each component."""
    image = residual.clone()
    for place, flux in zip(cosines, fluxes.tolist(), strict=True):
        where, shape = beam.stamp(raster, place)
        image[where] += flux * shape
    return image


def cubes(
    steady: Tensor, noise: float, raster: Raster, beam: Beam, cosines: Tensor, curves: Curve, each: int
) -> tuple[Tensor, Tensor]:
    """Images (plane, row, column) of ``each`` steps, and their errors: the steady sky, and the sources' ``curves``.

    The curves are (step, source), and NaN at a step without data.
    """
    flux, sigma = (torch.stack([part.nanmean(0) for part in values.split(each)]).float() for values in curves)
    images = steady.repeat(len(flux), 1, 1)
    sigmas = (0 * steady + noise).repeat(len(flux), 1, 1)
    for k, place in enumerate(cosines):
        (rows, columns), shape = beam.stamp(raster, place)
        images[:, rows, columns] += flux[:, k, None, None] * shape
        # The steady noise under a source is part of the error of its curve.
        window = sigmas[:, rows, columns]
        window.copy_(window.maximum(sigma[:, k, None, None] * shape))
    return images, sigmas
