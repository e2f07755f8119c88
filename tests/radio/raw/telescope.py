"""Raw data of a made-up telescope, from a forward model in NumPy that shares nothing with the calibrator."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkf.radio import Observation, Visibilities, calibrate

PLACES = {"XX": (0, 0), "XY": (0, 1), "YX": (1, 0), "YY": (1, 1)}


@dataclass
class Telescope:
    """A 1 Jy point source. Sizes are rms; `windows` are (first frequency, channel width, channels)."""

    stations: int = 8
    steps: int = 8
    windows: tuple = ((1.4e9, 1e6, 32),)
    correlations: tuple = ("XX", "YY")
    snr: float = 10.0
    wander: float = 0.05
    window_wander: float = 0.0
    delay: float = 50e-9
    ripple: float = 0.1
    edges: bool = True
    leakage: float = 0.0
    closure: float = 0.0
    scale: float = 1e-2
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        frequencies = np.concatenate([first + width * np.arange(count) for first, width, count in self.windows])
        self.window = np.repeat(np.arange(len(self.windows)), [count for *_, count in self.windows])
        self.first, self.second = np.triu_indices(self.stations, 1)
        feeds, place = (self.stations, 1, 2), np.concatenate([np.linspace(-1, 1, n) for *_, n in self.windows])[:, None]
        ripples = sum(
            self.complex(self.stations, len(self.windows), 2)[:, self.window] * np.sin(k * place + k) for k in (1, 3, 6)
        )
        offsets = np.exp(2j * np.pi * self.rng.random((self.stations, len(self.windows), 2)))[:, self.window]
        self.delays = self.delay * self.rng.normal(size=feeds)
        self.bandpass = np.exp(self.ripple * ripples + 2j * np.pi * self.delays * frequencies[:, None]) * offsets
        self.bandpass *= 1 - 0.85 * self.edges * place**16
        walk = self.wander * self.complex(self.steps, *feeds).cumsum(0)
        apart = self.window_wander * self.rng.normal(size=(self.steps, self.stations, len(self.windows), 2)).cumsum(0)
        self.gains = self.scale * np.exp(
            0.2 * self.rng.normal(size=feeds) + 0.2 * walk.real + 1j * (walk.imag + apart[:, :, self.window])
        )
        self.leaks = self.leakage * (self.complex(*feeds) + 0.3 * self.complex(*feeds) * place)
        self.observation = Observation(
            stations=tuple(f"A{n}" for n in range(self.stations)),
            positions=torch.from_numpy(4e6 + 500 * self.rng.normal(size=(self.stations, 3))),
            antenna1=torch.from_numpy(self.first),
            antenna2=torch.from_numpy(self.second),
            phase_centre=(1.0, 0.3),
            frequencies=torch.from_numpy(frequencies),
            correlations=self.correlations,
            times=5e9 + 10 * torch.arange(self.steps, dtype=torch.float64),
            interval=10.0,
            channel_widths=torch.tensor([self.windows[n][1] for n in self.window], dtype=torch.float64),
            windows=torch.from_numpy(self.window),
        )
        self.observe()

    def complex(self, *shape):
        return (self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)) / np.sqrt(2)

    def observe(self):
        """Make the data from the terms as they now are."""
        mixing = np.ones((*self.leaks.shape[:2], 2, 2), complex)
        mixing[..., 0, 1], mixing[..., 1, 0] = self.leaks[..., 0], self.leaks[..., 1]
        jones = (self.gains * self.bandpass)[..., None] * mixing
        rows, columns = zip(*(PLACES[name] for name in self.correlations), strict=True)
        self.clean = (jones[:, self.first][..., rows, :] * jones[:, self.second][..., columns, :].conj()).sum(-1)
        self.clean *= 1 + self.closure * self.complex(len(self.first), 1, 1)
        self.data = self.clean + self.scale**2 / self.snr * self.complex(*self.clean.shape)
        self.weight = np.ones(self.data.shape)

    def steps_of(self, start=0, stop=None):
        observation = self.observation
        uvw = observation.positions[self.second] - observation.positions[self.first]
        for n in range(self.steps)[start:stop]:
            data, weight = torch.from_numpy(self.data[n] * (self.weight[n] > 0)), torch.from_numpy(self.weight[n])
            yield Visibilities(n, float(observation.times[n]), data.to(torch.complex64), weight.float(), uvw)

    @property
    def source(self):
        return type("Source", (), {"observation": self.observation, "steps": staticmethod(self.steps_of)})()

    def solve(self, solve="auto", **options):
        return calibrate(self.source, solve=solve, quiet=True, **options)

    def predicted(self, result):
        """The solved model, and 0 where there is none."""
        return np.stack([result.predicted(step).nan_to_num(0.0).numpy() for step in self.steps_of()])

    def corrected(self, result):
        steps = (replace(step, weight=step.weight * 0 + 1) for step in self.steps_of())
        return np.stack([result.corrected(step).numpy() for step in steps])

    def withhold(self):
        """Flag one value in seven, and return where."""
        step, baseline, channel, _ = np.indices(self.data.shape)
        held = ((step + (self.first + self.second)[baseline] + channel) % 7 == 0) & (self.weight > 0)
        self.weight[held] = 0
        return held

    def least_squares(self):
        """The parallel hands' model with a free bandpass and free gains in each step and window, begun at the truth."""
        hands = [n for n, name in enumerate(self.correlations) if name[0] == name[1]]
        feeds = [PLACES[self.correlations[n]][0] for n in hands]
        square = np.zeros((2, self.steps, self.stations, self.stations, len(self.window), len(hands)), complex)
        both = np.stack([self.data * self.weight, self.weight])[..., hands]
        square[:, :, self.first, self.second], square[:, :, self.second, self.first] = both, both.conj()
        jones, same = (self.gains * self.bandpass)[..., feeds], self.window[:, None] == self.window
        for number in range(30):
            top = np.einsum("tpqfh,tqfh->tpfh", square[0], jones) * jones.conj()
            bottom = np.einsum("tpqfh,tqfh->tpfh", square[1].real, abs(jones) ** 2) * abs(jones) ** 2
            top, bottom = (x.sum(0) if number % 2 else same @ x for x in (top, bottom))
            jones = jones * (1 + np.divide(top, bottom, out=np.ones_like(top), where=bottom > 0)) / 2
        return jones[:, self.first] * jones[:, self.second].conj(), hands

    def against_least_squares(self, solve="auto"):
        """The result, and its residual on withheld data over that of `least_squares`."""
        held = self.withhold()
        result, (theirs, hands) = self.solve(solve), self.least_squares()
        ours, data, held = (x[..., hands] for x in (self.predicted(result), self.data, held))
        return result, np.linalg.norm((data - ours)[held]) / np.linalg.norm((data - theirs)[held])
