"""Maximum-entropy deconvolution, and the first image that Robert-Dautun (2022) makes with it."""

import torch
from torch import Tensor

from torchkf.imaging.beamforming import MAD_TO_SIGMA, mvdr_image
from torchkf.linalg.basics import abs2, matvec
from torchkf.linalg.cholesky import cholesky

_WEIGHTS_TRIED = 80


def maximum_entropy(dirty: Tensor, beam: Tensor, sigma: Tensor | float) -> Tensor:
    """The positive image (..., pixel) of greatest entropy that fits ``dirty = beam @ image`` to ``sigma``.

    ``beam`` is (..., point, pixel), and ``sigma`` (...) the noise of the dirty image (..., point). The entropy is
    ``-sum(x log(x / (e m)))`` for a flat default m (Cornwell and Evans, 1985). Newton steps follow its weight down
    until chi-squared equals the number of points, or as near as a positive image gets.
    """
    sigma = torch.as_tensor(sigma, dtype=dirty.dtype, device=dirty.device)[..., None]
    data, response = dirty / sigma, beam / sigma[..., None]
    curvature = response.mT @ response
    default = (data.abs().mean(-1) / response.sum(-1).mean(-1))[..., None] / 10
    image = default.expand(*default.shape[:-1], beam.shape[-1])
    weight = matvec(response.mT, data).abs().amax(-1, keepdim=True)
    least, rate = weight * 1e-9, torch.full_like(weight, 0.5)
    was_loose = torch.ones_like(weight, dtype=torch.bool)
    for _ in range(_WEIGHTS_TRIED):
        # Each weight gets two steps, so that chi-squared is judged near that weight's optimum.
        for _ in range(2):
            gradient = matvec(response.mT, matvec(response, image) - data) + weight * (image / default).log()
            step = torch.cholesky_solve(gradient[..., None], cholesky(curvature + torch.diag_embed(weight / image)))
            image = (image * (-step[..., 0] / image).clamp(-2, 1).exp()).maximum(default * 1e-12)
        loose = (matvec(response, image) - data).square().mean(-1, keepdim=True) > 1
        rate = rate.where(loose == was_loose, rate.sqrt())
        weight, was_loose = (weight * rate.where(loose, 1 / rate)).maximum(least), loose
    return image


def mvdr_entropy_image(covariance: Tensor, steering: Tensor, receiver_noise: float) -> Tensor:
    """The MVDR image (..., pixel) of a mostly empty sky, deconvolved by maximum entropy.

    MVDR is not linear, so its beam is taken to be its response to a lone source as bright as the brightest pixel, in
    white noise of power ``receiver_noise``. The median is taken as the empty sky, and the spread about it as noise.
    """
    dirty, antennas = mvdr_image(covariance, steering), steering.shape[-2]
    dirty = dirty - dirty.median(-1, keepdim=True).values
    peak = dirty.amax(-1)[..., None, None]
    overlap = abs2(steering.mH @ steering) * peak / (receiver_noise + antennas * peak)
    beam = receiver_noise * (1 / (antennas - overlap) - 1 / antennas) / peak
    return maximum_entropy(dirty, beam, MAD_TO_SIGMA * dirty.abs().median(-1).values + 1e-6 * peak[..., 0, 0])
