"""The band as stretches of channels over which a receiver's response is continuous, and delays within them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import phasor
from torchkf.radio.solver.evidence.snapshot import power

_FEWEST_CHANNELS = 8  # of a spectral window that can stand alone


class Segment:
    """A spectral window, or a run of narrow ones. It has delays and a smoothness of its own.

    Attributes:
        channels: (n,) its places in the band.
        offsets: (n,) Hz from its middle.
    """

    def __init__(self, channels: Tensor, frequencies: Tensor) -> None:
        own = frequencies[channels]
        self.channels, self.offsets, self.span = channels, own - own.mean(), float(own.max() - own.min())
        gaps = own.diff()
        self._spacing = max(float(gaps.min()), self.span / (16 * len(own))) if self.span else 1.0
        self._places = ((own - own[0]) / self._spacing).round().long()

    def __len__(self) -> int:
        return len(self.channels)

    def lags(self, oversampling: int) -> Tensor:
        """The delays, in seconds, at which `transform` is taken."""
        size = 1 << math.ceil(math.log2(oversampling * (int(self._places[-1]) + 1)))
        return torch.fft.fftfreq(size, self._spacing, dtype=torch.float64, device=self.channels.device)

    def transform(self, spectra: Tensor, oversampling: int) -> Tensor:
        """Spectra (..., n) summed over frequency after each of `lags` is taken out."""
        if int(self._places[-1]) + 1 != len(self):
            grid = spectra.new_zeros(*spectra.shape[:-1], int(self._places[-1]) + 1)
            spectra = grid.index_add_(-1, self._places, spectra)
        return torch.fft.fft(spectra, len(self.lags(oversampling)))

    def turned(self, delays: Tensor) -> Tensor:
        """The phasors (..., n) of ``delays`` (...), which are 1 in the middle."""
        return phasor(delays[..., None] * self.offsets, torch.complex64)

    def delay(self, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The delays (...) at which weighted spectra (..., n) add up best, and the power of that sum."""
        if len(self) < 3:
            return weighted.real.new_zeros(weighted.shape[:-1], dtype=torch.float64), power(weighted.sum(-1))
        lags = self.lags(4)
        delays, slope = lags[power(self.transform(weighted, 4)).argmax(-1)], 2 * math.pi * self.offsets
        for _ in range(3):
            flat = weighted * self.turned(-delays)
            flat = flat * flat.sum(-1, keepdim=True).sgn().conj()
            middle = (flat.real * slope).sum(-1, keepdim=True) / flat.real.sum(-1, keepdim=True)
            step = (flat.imag * slope).sum(-1) / (flat.real * (slope - middle) ** 2).sum(-1).abs()
            delays = delays + step.nan_to_num(0.0).clamp(-float(lags[1]), float(lags[1]))
        return delays, power((weighted * self.turned(-delays)).sum(-1))


def alike(segments: Sequence[Segment]) -> list[list[int]]:
    """The numbers of the segments, in groups that have as many channels and so can be smoothed in one batch."""
    lengths = dict.fromkeys(map(len, segments))
    return [[number for number, segment in enumerate(segments) if len(segment) == length] for length in lengths]


def segments_of(frequencies: Tensor, windows: Tensor) -> list[Segment]:
    """Divide a band, given the spectral window (channel,) of each channel."""
    groups: list[Tensor] = []
    joining = False
    for window in windows.unique().tolist():
        channels = (windows == window).nonzero()[:, 0]
        narrow = len(channels) < _FEWEST_CHANNELS
        if narrow and joining:
            channels = torch.cat([groups.pop(), channels]).sort().values
        groups.append(channels)
        joining = narrow
    return [Segment(channels, frequencies) for channels in groups]
