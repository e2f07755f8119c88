"""Point sources off the grid: their visibilities, and the fit of their positions, spectra and fluxes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.imaging.curves.blending import Fluxes, separate
from torchkf.imaging.geometry import lift
from torchkf.imaging.synthesis.store import Intensity, Sample, Store

# The ratios of the highest frequency to the lowest past which the spectral index, and then the curvature, is fitted.
_BAND_RATIOS = (1.02, 1.5)
_SPECTRAL_PRIORS = (1.5, 0.5)
_CHUNK_VALUES, _CURVATURE_WORK = 1 << 18, 1 << 26
# A fit has settled when its last step gained less than this in chi-square for each source.
_SETTLED = 0.3
# Baselines lie on a line if they tell a position this much less along one axis than along the other, in variance.
COLLINEAR = 1e-6


class Points(NamedTuple):
    """``cosines`` (source, 2), l and m; ``spectra`` (source, term); and ``fluxes`` (step, source).

    With x the logarithm of the frequency over the reference, a spectrum is ``exp(a0 x + a1 x^2)``.
    """

    cosines: Tensor
    spectra: Tensor
    fluxes: Tensor

    @property
    def size(self) -> int:
        return len(self.cosines)

    def joined(self, cosines: Tensor, fluxes: Tensor) -> "Points":
        """With more sources, whose spectra start flat."""
        spectra = torch.cat([self.spectra, cosines.new_zeros(len(cosines), self.spectra.shape[1])])
        return Points(torch.cat([self.cosines, cosines]), spectra, torch.cat([self.fluxes, fluxes], 1))

    def select(self, keep: Tensor) -> "Points":
        return Points(self.cosines[keep], self.spectra[keep], self.fluxes[:, keep])


class Fitted(NamedTuple):
    """The sources, their measured fluxes, and the standard deviations (source, 2 + term) of l, m and the spectrum."""

    points: Points
    fluxes: Fluxes
    sigmas: Tensor


def offsets(cosines: Tensor) -> Tensor:
    """l, m and n - 1 (..., 3)."""
    return lift(cosines) - cosines.new_tensor([0.0, 0.0, 1.0])


def fringes(paths: Tensor, frequencies: Tensor) -> Tensor:
    """The cosine and sine (source, 2, baseline, channel) of the phase over ``paths`` (source, baseline) in metres.

    Whole turns at the first frequency are dropped in double precision, so that single precision serves for the rest.
    """
    delays = paths / SPEED_OF_LIGHT
    first, rest = (delays * frequencies[0]).frac().float(), (frequencies - frequencies[0]).float()
    phase = torch.addcmul(first[..., None], delays.float()[..., None], rest).frac_().mul_(math.tau)
    both = phase.new_empty(len(phase), 2, *phase.shape[1:])
    both[:, 0], both[:, 1] = phase.cos(), phase.sin_()
    return both


def row_chunks(item: Intensity, sources: int) -> Iterator[slice]:
    """Runs of baselines whose fringes stay in the processor's cache."""
    rows, channels = item.observed.shape
    size = max(_CHUNK_VALUES // (min(max(sources, 1), 32) * channels), 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def _lone_position_sigmas(curvature: Tensor, count: int) -> Tensor:
    """(source, 2), with all else known and without the damping of the fit; infinite if the baselines lie on a line."""
    each = len(curvature) // count
    blocks = curvature.view(count, each, count, each).diagonal(dim1=0, dim2=2)[1:3, 1:3]
    (ll, lm), (_, mm) = blocks
    determinant = ll * mm - lm.square()
    sigmas = (torch.stack([mm, ll]) / determinant).sqrt()
    return sigmas.where(determinant > COLLINEAR * (ll + mm).square(), math.inf).T


class PointFitter:
    """Gauss-Newton steps on the positions and spectra, in turn with the fluxes of every step."""

    def __init__(self, store: Store) -> None:
        self.store, frequencies = store, store.frequencies.cpu()
        self.reference = float(store.observation.frequencies.mean())
        terms = sum(float(frequencies.max() / frequencies.min()) > ratio for ratio in _BAND_RATIOS)
        self.powers = (frequencies / self.reference).log() ** torch.arange(1, terms + 1)[:, None]

    def empty(self) -> Points:
        zeros = self.powers.new_zeros
        return Points(zeros(0, 2), zeros(0, len(self.powers)), zeros(len(self.store), 0))

    def fit(self, points: Points, sample: Sample, passes: int) -> Fitted:
        """Improve the sources, and leave their residuals in the store."""
        if not points.size:
            self.subtract(points)
            return Fitted(points, Fluxes(*[points.fluxes] * 3), torch.cat([points.cosines, points.spectra], 1))
        for _ in range(passes):
            matrix, slopes = self._sweep(points)
            fluxes = separate(matrix, slopes[..., 0], points.fluxes)
            moved, sigmas, gain = self._step(points, slopes, sample)
            points = moved._replace(fluxes=fluxes.model)
            if gain < _SETTLED * points.size:
                break
        self.subtract(points)
        return Fitted(points, fluxes, sigmas)

    def subtract(self, points: Points) -> None:
        """Store the residuals of these sources."""
        for index, item in enumerate(self.store):
            residual = item.observed - item.steady
            for rows, responses in self._responses(points, item) if points.size else ():
                residual[rows] -= torch.complex(*torch.tensordot(points.fluxes[index].to(responses), responses, 1))
            self.store[index] = item._replace(residual=residual)

    def _responses(self, points: Points, item: Intensity) -> Iterator[tuple[slice, Tensor]]:
        """The visibilities (source, 2, baseline, channel) at unit flux, for each run of baselines."""
        paths = offsets(points.cosines).to(item.uvw) @ item.uvw.T
        spectra = (points.spectra @ self.powers).exp().to(item.weight)[:, None, None]
        for rows in row_chunks(item, points.size):
            responses = fringes(paths[:, rows], self.store.frequencies)
            yield rows, responses.mul_(spectra) if len(self.powers) else responses

    def _sweep(self, points: Points) -> tuple[Tensor, Tensor]:
        """Each step's information matrix on the fluxes, and the residual's projections (step, source, 4 + term).

        Those are on the response itself, on its derivatives along l, m and n, and on those by the spectral terms.
        """
        count, device = points.size, self.store.device
        matrices = torch.zeros(len(self.store), count, count, dtype=torch.float64, device=device)
        slopes = matrices.new_zeros(len(self.store), count, 4 + len(self.powers))
        wavenumbers = (math.tau * self.store.frequencies / SPEED_OF_LIGHT).float()
        powers = self.powers.to(wavenumbers)[:, None, None]
        for index, item in enumerate(self.store):
            data, root = torch.view_as_real(item.observed - item.steady).permute(2, 0, 1), item.weight.sqrt()
            for rows, responses in self._responses(points, item):
                design = responses.mul_(root[rows]).flatten(1)
                error = data[:, rows] * root[rows]
                error = (error - (points.fluxes[index].to(design) @ design).view(error.shape)).contiguous()
                turned = torch.stack([error[1], -error[0]]) * wavenumbers
                columns = torch.cat([error[None], turned * item.uvw[rows].T.float()[:, None, :, None], error * powers])
                matrices[index] += design @ design.T
                slopes[index] += design @ columns.flatten(1).T
        return matrices.cpu(), slopes.cpu()

    def _step(self, points: Points, slopes: Tensor, sample: Sample) -> tuple[Points, Tensor, float]:
        """The gradient is exact; the curvature comes from the sample, which only slows the convergence."""
        tilt = points.cosines / lift(points.cosines)[:, 2:].clamp(min=0.05)
        scaled = (slopes[..., 1:] * points.fluxes[..., None]).sum(0)
        gradient = torch.cat([slopes[..., :1].sum(0), scaled[:, :2] - tilt * scaled[:, 2:3], scaled[:, 3:]], 1)
        # A position may move by a fraction of the finest fringe that carries weight.
        spread = float((sample.uvw[:, :2].square().sum(-1) @ sample.weight / sample.weight.sum()).sqrt())
        limits = gradient.new_tensor([0.15 / spread] * 2 + [1.0] * len(self.powers))
        priors = gradient.new_tensor([math.inf, 0.5 / spread, 0.5 / spread, *_SPECTRAL_PRIORS[: len(self.powers)]])
        gradient[:, 3:] -= points.spectra / priors[3:] ** 2
        curvature = self._curvature(points, tilt, sample)
        alone = _lone_position_sigmas(curvature, points.size)
        curvature += (priors**-2).repeat(points.size).diag()
        scale = curvature.diagonal().rsqrt()
        unit = curvature * scale * scale[:, None] + 1e-4 * torch.eye(len(scale))
        covariance = torch.linalg.inv(unit) * scale * scale[:, None]
        step = (covariance @ gradient.flatten()).view_as(gradient)
        gain = float((step * gradient).sum())
        step = step[:, 1:].clamp(-limits, limits)
        moved = points._replace(
            cosines=points.cosines + step[:, :2], spectra=(points.spectra + step[:, 2:]).clamp(-8, 8)
        )
        sigmas = covariance.diagonal().sqrt().view_as(gradient)[:, 1:]
        sigmas[:, :2].clamp_(min=alone)
        return moved, sigmas, gain

    def _curvature(self, points: Points, tilt: Tensor, sample: Sample) -> Tensor:
        size = points.size * (3 + len(self.powers))
        # The cost grows as the square of the sources, so many of them get a smaller sample.
        wanted = max(_CURVATURE_WORK // size**2, 32 * len(self.store), 32 * size)
        if wanted < len(sample.weight):
            chosen = torch.randperm(len(sample.weight), generator=torch.Generator().manual_seed(0))[:wanted]
            sample = Sample(
                *(column[chosen] for column in sample._replace(weight=sample.weight * len(sample.step) / wanted))
            )
        total, spectra = torch.zeros(size, size, dtype=torch.float64), (points.spectra @ self.powers).exp()
        unit = points.fluxes.abs().amax(0).clamp(min=1e-30)[:, None]
        for part in zip(*(column.split(4096) for column in sample), strict=True):
            uvw, weight, step, channel = part
            phase = (math.tau * (offsets(points.cosines) @ uvw.T).frac()).float()
            amplitude = (spectra[:, channel] * weight.sqrt()).float()
            response = torch.stack([phase.cos(), phase.sin()], 1) * amplitude[:, None]
            bright = response * (points.fluxes[step].T / unit).float()[:, None]
            along = (math.tau * (uvw[:, :2].T - tilt[..., None] * uvw[:, 2])).float()
            turned = torch.stack([-bright[:, 1], bright[:, 0]], 1)[:, None] * along[:, :, None]
            coloured = bright[:, None] * self.powers[:, None, channel].float()
            design = torch.cat([response[:, None], turned, coloured], 1).flatten(2).flatten(0, 1)
            total += design @ design.T
        units = torch.cat([torch.ones_like(unit), unit.expand(-1, 2 + len(self.powers))], 1).flatten()
        return total * units * units[:, None]
