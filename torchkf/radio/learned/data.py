"""Sequences for training an evolution of the ionosphere."""

import torch
from torch import Tensor

from torchkf.learn.datasets.data import SequenceData, Split, check_simulation_size, split_sizes
from torchkf.learn.datasets.sequences import Sequences
from torchkf.models import Gaussian, checks
from torchkf.radio.learned.ionosphere import Weather, check_range, log_uniform, random_layout, simulate_tec, wander
from torchkf.radio.learned.modes import array_modes

# Calibration starts from priors of many widths, so training does too: TECU, and TECU a second.
_PRIOR_SIGMAS = ((0.1, 2.0), (3e-4, 1e-2))
_OFFSETS_TECU = (0.002, 0.05)
# What leaks into a station's TEC from its clock and its beam wanders slowly, with no regard to its neighbours.
_WANDER_TECU, _WANDER_PERIODS, _SHARE_WITH_WANDER = (1e-4, 0.05), (900.0, 20e3), 0.3
_SHARE_WITH_OFFSETS, _SHARE_WITH_A_GAP, _LONGEST_GAP = 0.1, 0.2, 20
_MODES = 12  # that a sequence holds, drawn from all of its array's


class IonosphereData(SequenceData):
    """Noisy TEC of random arrays under random weather, each array seen through some of its `array_modes`.

    Once a calibration has locked, a step's visibilities amount to each station's TEC plus white noise, and under
    equal noise the modes can be filtered apart. So y is (sequences, modes, T, 1), and no visibility is needed.
    Some sequences have a gap, and some a constant or slowly wandering offset at each station.

    Args:
        weather: The ranges of the conditions.
        noise: Range of a station's TEC error from one step's data, in TECU.
        interval: Range of the time between steps, in seconds.
        stations: Range of their number.
        sequences: How many for training, validation and test.
        steps: Their length.
        batch_size: Sequences in a training batch.
        seed: Fixes the data.
        fresh: Draw new training sequences in every epoch.
    """

    def __init__(
        self,
        *,
        weather: Weather | None = None,
        noise: tuple[float, float] = (3e-4, 1e-2),
        interval: tuple[float, float] = (3.0, 12.0),
        stations: tuple[int, int] = (13, 64),
        sequences: tuple[int, int, int] = (1024, 128, 256),
        steps: int = 240,
        batch_size: int = 32,
        seed: int = 0,
        fresh: bool = True,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, fresh=fresh)
        for name, bounds in (("noise", noise), ("interval", interval), ("stations", stations)):
            check_range(name, bounds)
        self.modes = min(_MODES, checks.check_count("stations", stations[0], 2) - 1)
        self.weather, self.noise, self.interval, self.stations = weather, noise, interval, stations
        self.counts, self.steps = split_sizes("sequences", sequences), checks.check_count("steps", steps, 2)

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        count = self.counts[split]
        check_simulation_size(4 * count * self.modes * self.steps, split)
        times = log_uniform(self.interval, count, generator)[:, None] * torch.arange(self.steps)
        tec, descriptors = map(torch.stack, zip(*(self._array(each, generator) for each in times), strict=True))
        sigma = log_uniform(self.noise, count, generator)[:, None, None, None]
        y = tec + sigma * torch.randn(tec.shape, dtype=tec.dtype, generator=generator)
        y = y.masked_fill(self._gaps(count, generator)[:, None, :, None], torch.nan)
        spread = torch.stack([log_uniform(bounds, count, generator) for bounds in _PRIOR_SIGMAS], -1)[:, None]
        prior = Gaussian.from_variance(tec.new_zeros(count, self.modes, 2), spread.square().expand(-1, self.modes, -1))
        memory = {"descriptors": descriptors[:, :, None], "variance": sigma[..., 0].square()}
        x = torch.cat([tec, torch.full_like(tec, torch.nan)], -1)  # turbulence has no true rate
        return Sequences(y, prior.with_memory(memory), x, times[:, None])

    def _array(self, times: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        stations = int(torch.randint(self.stations[0], self.stations[1] + 1, (), generator=generator))
        ground = random_layout(stations, generator)
        tec = simulate_tec(ground, times, self.weather, generator=generator)
        if torch.rand((), generator=generator) < _SHARE_WITH_OFFSETS:
            tec = tec + log_uniform(_OFFSETS_TECU, 1, generator) * torch.randn(stations, generator=generator)
        if torch.rand((), generator=generator) < _SHARE_WITH_WANDER:
            tec = tec + log_uniform(_WANDER_TECU, 1, generator) * wander(times, stations, _WANDER_PERIODS, generator)
        patterns, descriptors = array_modes(ground)
        chosen = torch.randperm(stations - 1, generator=generator)[: self.modes]
        return (tec @ patterns[:, chosen]).mT[..., None], descriptors[chosen]

    def _gaps(self, count: int, generator: torch.Generator) -> Tensor:
        start = torch.randint(1, self.steps, (count, 1), generator=generator)
        length = torch.randint(1, _LONGEST_GAP + 1, (count, 1), generator=generator)
        length = length * (torch.rand(count, 1, generator=generator) < _SHARE_WITH_A_GAP)
        return (torch.arange(self.steps) >= start) & (torch.arange(self.steps) < start + length)
