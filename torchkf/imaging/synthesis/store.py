"""The total intensity of every step, kept between passes: in memory up to a limit, and past it in a scratch folder."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.imaging.synthesis.field import Raster
from torchkf.imaging.synthesis.gridding import ACCURACY, to_image
from torchkf.imaging.synthesis.hands import Hands, ReceiverNoise
from torchkf.visibilities.data import Observation, Visibilities

MEMORY_BYTES = 1 << 30
# Steps are gridded together up to this many visibilities, so that they share the Fourier transforms.
_BATCH = 1 << 22
_SAMPLE, _SAMPLE_A_STEP = 1 << 16, 128


class Intensity(NamedTuple):
    """Stokes I of one step, on the baselines that have data. The last five are (baseline, channel).

    Attributes:
        baselines: (baseline,), indices into the observation's.
        uvw: (baseline, 3), metres.
        observed: Complex, as read.
        given: The file's weight, which is relative.
        steady: The visibilities of the steady sky's pixels, or one zero.
        residual: What is left without those and the point sources.
        weight: The inverse variance of the real and of the imaginary part, as measured.
    """

    baselines: Tensor
    uvw: Tensor
    observed: Tensor
    given: Tensor
    steady: Tensor
    residual: Tensor
    weight: Tensor


class Sample(NamedTuple):
    """Visibilities drawn by weight from every step: ``uvw`` (n, 3) in wavelengths, and the others (n,)."""

    uvw: Tensor
    weight: Tensor
    step: Tensor
    channel: Tensor


def _intensity(step: Visibilities, hands: Hands) -> Intensity | None:
    """None if the step holds no data."""
    observed, given = hands.intensity()
    rows = (given > 0).any(-1).nonzero()[:, 0]
    if not len(rows):
        return None
    observed, given = observed[rows], given[rows]
    return Intensity(rows, step.uvw[rows].double(), observed, given, observed.new_zeros(()), observed, given)


class Store:
    """The steps that hold data, numbered from 0.

    Attributes:
        numbers: Each one's step in the observation.
        frequencies: Of the stored channels, which may be averages of the observation's.
        rejected: The share of the data that was left out as outliers before any averaging.
        one_handed: The number of steps in which most visibilities lack a hand.
        receiver_noise: Of each step.
    """

    def __init__(self, observation: Observation, steps: Iterable[Visibilities], device: torch.device) -> None:
        self.observation, self.device = observation, device
        self.frequencies = observation.frequencies.to(device)
        self.numbers: list[int] = []
        self._held: list[Intensity] = []
        self._scratch: tempfile.TemporaryDirectory | None = None
        self.count, self.rejected = 0, 0.0
        self.one_handed = 0
        self.receiver_noise: list[ReceiverNoise] = []
        try:
            for step in (step.to(device) for step in steps):
                hands = Hands.of(step, observation)
                if (item := _intensity(step, hands)) is not None:
                    self.one_handed += not hands.paired
                    self.receiver_noise.append(hands.noise())
                    self.count += item.observed.numel()
                    self.numbers.append(step.step)
                    if 32 * self.count <= MEMORY_BYTES:
                        self._held.append(item)
                    else:
                        self[len(self) - 1] = item
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Free the memory and remove the scratch folder."""
        self._held.clear()
        if self._scratch is not None:
            self._scratch.cleanup()

    def _path(self, index: int) -> Path:
        self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="torchkf-image-")
        return Path(self._scratch.name) / str(index)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Intensity:
        if index < len(self._held):
            return self._held[index]
        return Intensity(*torch.load(self._path(index), weights_only=True))

    def __setitem__(self, index: int, item: Intensity) -> None:
        if index < len(self._held):
            self._held[index] = item
        else:
            with self._path(index).open("wb") as stream:  # so that a full disk is an OSError
                torch.save(tuple(item), stream)

    def __iter__(self) -> Iterator[Intensity]:
        return (self[index] for index in range(len(self)))

    def batches(self, steps: Iterable[int] | None = None) -> Iterator[dict[int, Intensity]]:
        """The steps, a few million visibilities at a time."""
        batch, size = {}, 0
        for index in range(len(self)) if steps is None else steps:
            batch[index] = item = self[index]
            size += item.observed.numel()
            if size >= _BATCH:
                yield batch
                batch, size = {}, 0
        if batch:
            yield batch

    def within(self, uvw: Tensor, reach: float) -> Tensor:
        """(baseline, channel), true up to ``reach`` wavelengths."""
        return uvw[:, :2].norm(dim=-1)[:, None] <= reach * SPEED_OF_LIGHT / self.frequencies

    def summed(
        self, raster: Raster, items: Sequence[Intensity], part: str = "residual", accuracy: float = ACCURACY
    ) -> tuple[Tensor, float]:
        """The weighted sum that makes an image of a ``part`` of the items, or of the ``beam``; and of the weights."""
        uvw = torch.cat([item.uvw for item in items])
        weight = torch.cat([item.weight for item in items]) * self.within(uvw, raster.reach)
        values = weight + 0j if part == "beam" else weight * torch.cat([getattr(item, part) for item in items])
        image = to_image(raster, uvw, self.frequencies, values, accuracy=accuracy)
        return image.cpu(), float(weight.sum(dtype=torch.float64))

    def image(
        self, raster: Raster, part: str = "residual", *, steps: Iterable[int] | None = None, accuracy: float = ACCURACY
    ) -> tuple[Tensor, float]:
        """The naturally weighted image of these steps, or of all, and its thermal noise."""
        total, weight = torch.zeros(raster.side, raster.side), 0.0
        for batch in self.batches(steps):
            image, more = self.summed(raster, list(batch.values()), part, accuracy)
            total, weight = total + image, weight + more
        return (total / weight * raster.on_sky, weight**-0.5) if weight else (total, float("inf"))

    def sample(self) -> Sample:
        """A small set whose weighted sums are close to those of all the data; it is all the data if they are few."""
        parts, each = [], max(_SAMPLE // len(self), _SAMPLE_A_STEP)
        generator, channels = torch.Generator().manual_seed(0), len(self.frequencies)
        for index, item in enumerate(self):
            weight = item.weight.flatten().double().cpu()
            chosen = weight.nonzero()[:, 0]
            if len(chosen) > each:
                marks = (torch.arange(each) + torch.rand(each, generator=generator, dtype=torch.float64)) / each
                chosen = torch.searchsorted(weight.cumsum(0), marks * weight.sum()).clamp(max=len(weight) - 1)
                weight = (weight.sum() / each).expand_as(weight)
            channel = chosen % channels
            uvw = item.uvw.cpu()[chosen // channels] * self.frequencies.cpu()[channel, None] / SPEED_OF_LIGHT
            parts.append(Sample(uvw, weight[chosen], torch.full_like(chosen, index), channel))
        return Sample(*(torch.cat(column) for column in zip(*parts, strict=True)))
