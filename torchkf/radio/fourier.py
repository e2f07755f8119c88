"""Sums of sources over baselines, with exp(+2 pi i (u l + v m + w (n - 1)) nu / c) for uvw as stored.

Brightness and results are packed matrices; see `torchkf.radio.jones.algebra`.
"""

import math

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import multiply, phasor, unpack

CHUNK_ELEMENTS = 1 << 20  # keeps the working arrays near the processor's cache


def chunk_elements(like: Tensor) -> int:
    """`CHUNK_ELEMENTS`, or many more on a device, which has no cache to stay within and pays for each launch."""
    return CHUNK_ELEMENTS if like.is_cpu else 1 << 26


def by_baseline(frame: Frame, offsets: Tensor, taper: Tensor | None) -> Tensor:
    """Visibilities (baseline, source, channel) of unit sources, from each baseline's own uvw.

    ``offsets`` (source, 3) are l, m and n - 1, and ``taper`` (source, 2, 3) is from `SkyModel.taper`.
    """
    if not offsets.is_cpu:
        return _in_few_launches(frame, offsets, taper)
    waves = frame.frequencies / SPEED_OF_LIGHT
    fringes = phasor((frame.uvw @ offsets.mT)[..., None] * waves, frame.dtype)
    if taper is None:
        return fringes
    real = frame.dtype.to_real()
    width = torch.einsum("sij,bj->bsi", taper, frame.uvw).square().sum(-1)
    # Below e^-60 the exponential would give subnormal numbers, which are slow.
    return fringes * (width.to(real)[..., None] * -waves.square().to(real)).clamp_min(-60).exp()


def _in_few_launches(frame: Frame, offsets: Tensor, taper: Tensor | None) -> Tensor:
    """`by_baseline` by one complex exponential, which a CPU does not vectorise."""
    delays = torch.addmm(offsets[:, 0], frame.uvw, offsets.mT, beta=0, alpha=1 / SPEED_OF_LIGHT)
    exponent = (delays[..., None] * frame.frequencies).frac().to(frame.dtype.to_real()) * (2j * math.pi)
    if taper is not None:
        width = (frame.uvw @ taper.flatten(0, 1).mT).unflatten(1, (-1, 2)).norm(dim=-1)[..., None] * frame.frequencies
        exponent.addcmul_(width, width, value=-(SPEED_OF_LIGHT**-2))
    return exponent.exp()


def by_antenna(frame: Frame, offsets: Tensor, brightness: Tensor, jones: Tensor | None = None) -> Tensor:
    """The sum (..., baseline, channel, packed) of point sources as E diag(brightness) E^H, E being stations x sources.

    That takes a sine for each station and source, not for each baseline and source. ``brightness`` is
    (source, channel, packed), and ``jones`` (..., station, source, channel, packed).
    """
    waves = frame.frequencies / SPEED_OF_LIGHT
    fields = phasor(waves[:, None, None] * (frame.antenna_uvw @ offsets.mT), frame.dtype)[..., None]
    if jones is not None:
        fields = fields * jones.movedim(-2, -4)
    weighted = multiply(fields, brightness.transpose(0, 1)[:, None])  # (..., channel, station, source, packed)
    stations = frame.stations
    pairs = frame.observation.antenna1 * stations + frame.observation.antenna2
    if fields.shape[-1] == 1 or (fields.shape[-1] < 4 and weighted.shape[-1] < 4):
        products = weighted.movedim(-1, -3) @ fields.movedim(-1, -3).mH
        return products.flatten(-2).gather(-1, pairs.expand(*products.shape[:-2], -1)).movedim(-1, -3).contiguous()
    left, right = (unpack(part).transpose(-3, -2).flatten(-2).flatten(-3, -2) for part in (weighted, fields))
    products = (left @ right.mH).unflatten(-1, (stations, 2)).unflatten(-3, (stations, 2)).transpose(-3, -2)
    return products.flatten(-4, -3).index_select(-3, pairs).flatten(-2).transpose(-3, -2)
