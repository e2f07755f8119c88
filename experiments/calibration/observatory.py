"""Raw Measurement Sets of made-up telescopes, with the faults of real ones. It imports nothing of torchkf."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore import tables
from scipy.ndimage import gaussian_filter1d

CODES = {"RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}


@dataclass
class Observatory:
    """A scan of a calibrator. Sizes are rms over the feeds, and ``snr`` is that of one visibility in mid-band.

    Attributes:
        frequency, width, channels, windows: the first channel and its signed width in Hz; how many there are.
        delay, rate: in turns across a window, and in turns a step.
        seeing, drift: the radians that the atmosphere adds in a step; the same for each window alone.
        ripple, standing, edge: smooth and periodic parts of the bandpass; its amplitude at a window's edges.
        spread: of the logarithms of the feeds' amplitudes, which noise shares; ``sefd``, of those that it does not.
        resolved: the share of the flux in a second source.
        faults: any of station, hand and window (dead); bursts and carrier (interference); garbage (wild values),
            weights (wrong ones), flags, jump (of one phase) and late (stations that miss the start).
    """

    stations: int = 10
    steps: int = 10
    frequency: float = 1.4e9
    width: float = 1e6
    channels: int = 48
    windows: int = 1
    hands: str = "XX YY"
    snr: float = 10.0
    delay: float = 2.0
    rate: float = 0.0
    seeing: float = 0.05
    drift: float = 0.0
    tec: float = 0.0
    ripple: float = 0.1
    standing: float = 0.02
    edge: float = 0.3
    spread: float = 0.3
    sefd: float = 0.1
    scale: float = 1.0
    index: float = -0.7
    resolved: float = 0.0
    leakage: float = 0.02
    faults: str = ""
    seed: int = 0

    def write(self, path: Path) -> None:
        """Observe, with autocorrelations, and write the set."""
        rng, hands = np.random.default_rng(self.seed), self.hands.split()
        numbers = np.arange(self.windows)[:, None] * (self.channels + 4) + np.arange(self.channels)
        frequencies = self.frequency + self.width * numbers
        ends = np.triu_indices(self.stations)
        offsets = rng.normal(size=(self.stations, 3)) * 300
        uvw = offsets[ends[1]] - offsets[ends[0]]
        data, weight, flags = self._observed(rng, frequencies, ends, uvw, hands)
        shape, times = [self.channels, len(hands)], 5e9 + 10.0 * np.arange(self.steps)
        description = tables.maketabdesc([tables.makearrcoldesc("DATA", 0j, shape=shape, valuetype="complex")])
        step, window, baseline = (x.ravel() for x in np.indices(data.shape[:3]))
        rows = {"TIME": times[step], "TIME_CENTROID": times[step], "DATA_DESC_ID": window, "UVW": uvw[baseline]}
        rows |= {"ANTENNA1": ends[0][baseline], "ANTENNA2": ends[1][baseline], "STATE_ID": 0 * step - 1}
        rows |= {"INTERVAL": 0 * step + 10.0, "EXPOSURE": 0 * step + 10.0, "WEIGHT": weight, "SIGMA": weight**-0.5}
        rows |= {"DATA": data.reshape(-1, *shape), "FLAG": flags.reshape(-1, *shape)}
        with tables.default_ms(str(path), description) as main:
            _fill(main, rows)
        for name, columns in self._subtables(frequencies, offsets, hands, times).items():
            with tables.table(str(path / name), readonly=False, ack=False) as table:
                _fill(table, columns)

    def _jones(self, rng, frequencies):
        """(step, window, station, channel, feed) the receivers' gains, and what the signal alone suffers."""
        feeds, place = (self.windows, self.stations, 1, 2), np.linspace(-0.5, 0.5, self.channels)[:, None]
        place, steps = place * (self.channels > 1), np.arange(self.steps).reshape(-1, 1, 1, 1, 1)
        rough = _complex(rng, self.windows, self.stations, self.channels, 2)
        smooth = gaussian_filter1d(rough, self.channels / 16, axis=2)
        logarithm = self.ripple * smooth / smooth.std() + self.spread * rng.normal(size=feeds[1:])
        logarithm += self.standing * _complex(rng, *feeds) * np.cos(place * rng.uniform(40, 90, feeds))
        turns = rng.random(feeds) + self.delay * rng.normal(size=feeds[1:]) * place
        logarithm = logarithm + 2j * np.pi * turns + np.log(self.edge) * (2 * place) ** 12
        ratio = (frequencies / frequencies.mean())[:, None, :, None]
        each = (self.steps, 1, self.stations, 1, 1)
        sky = self.seeing * rng.normal(size=each).cumsum(0) + 2 * np.pi * self.rate * steps * rng.normal(size=each[2:])
        sky = sky * ratio + self.tec * rng.normal(size=each).cumsum(0) / ratio
        sky = sky + self.drift * rng.normal(size=(self.steps, *feeds)).cumsum(0)
        if "jump" in self.faults:
            sky[self.steps // 2 :, :, 1] += 2.5
        signal = np.exp(1j * sky + self.sefd * rng.normal(size=feeds[1:]) + 0.01 * rng.normal(size=each))
        for fault, dead in (("station", np.s_[:, :, 2]), ("hand", np.s_[:, :, 1, :, 1]), ("window", np.s_[:, -1, 3])):
            signal[dead if fault in self.faults.split() else np.s_[:0]] = 0
        if "late" in self.faults:
            signal[:2, :, ::3] = 0
        return np.exp(logarithm), signal

    def _observed(self, rng, frequencies, ends, uvw, hands):
        (receiver, signal), (first, second) = self._jones(rng, frequencies), ends
        rows, columns = (np.array(["RXLY".index(name[end]) // 2 for name in hands]) for end in (0, 1))

        def paired(values):
            return values[..., first, :, :][..., rows] * values[..., second, :, :][..., columns].conj()

        leaks = self.leakage * _complex(rng, self.stations, 1, 2)
        fringe = np.exp(2j * np.pi * uvw[:, :1] * frequencies[:, None] / frequencies.mean() / 400)
        source = (frequencies[:, None] / frequencies.mean()) ** self.index * (1 + self.resolved * (fringe - 1))
        source = source[..., None] * np.where(
            rows == columns, 1, leaks[first][..., rows] + leaks[second][..., columns].conj()
        )
        data = paired(signal) * source
        data = data + _complex(rng, *data.shape) / self.snr
        if "bursts" in self.faults:
            data += 30 * _complex(rng, *data.shape) * (rng.random((*data.shape[:2], 1, self.channels, 1)) < 0.01)
        if "carrier" in self.faults:
            data[..., self.channels // 3, :] += 10 * _complex(rng, *data.shape[:3], len(hands))
        data[:, :, first == second] += 50 * (rows == columns)
        data = self.scale * data * paired(receiver)
        if "garbage" in self.faults:
            data *= 10 ** (rng.uniform(3, 30, data.shape) * (rng.random(data.shape) < 0.01))
        weight = np.ones((data[..., 0, 0].size, len(hands)))
        if "weights" in self.faults:
            weight *= 1e-7 * np.exp(2 * rng.normal(size=weight.shape))
        flags = np.zeros(data.shape, bool)
        if "flags" in self.faults:
            flags |= (rng.random(data.shape) < 0.2) | (rng.random((*data.shape[:3], 1, 1)) < 0.2)
            flags[..., 5:12, :] = flags[0] = True
        return data, weight, flags

    def _subtables(self, frequencies, offsets, hands, times):
        count, windows, widths = self.stations, self.windows, np.full(frequencies.shape, self.width)
        names, direction = [f"A{number}" for number in range(count)], np.array([[[1.0, 0.3]]])
        feeds = np.array([["R", "L"] if hands[0][0] in "RL" else ["X", "Y"]] * count)
        return {
            "ANTENNA": {"NAME": names, "STATION": names, "MOUNT": ["ALT-AZ"] * count}
            | {"POSITION": offsets + np.array([-1601185.0, -5041977.0, 3554876.0]), "DISH_DIAMETER": [25.0] * count},
            "FEED": {"ANTENNA_ID": range(count), "SPECTRAL_WINDOW_ID": [-1] * count, "NUM_RECEPTORS": [2] * count}
            | {"POLARIZATION_TYPE": feeds, "RECEPTOR_ANGLE": np.zeros((count, 2)), "INTERVAL": [1e30] * count}
            | {"BEAM_OFFSET": np.zeros((count, 2, 2)), "POL_RESPONSE": np.tile(np.eye(2) + 0j, (count, 1, 1))},
            "FIELD": {"NAME": ["calibrator"]} | dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction),
            "SPECTRAL_WINDOW": {"NUM_CHAN": [self.channels] * windows, "CHAN_FREQ": frequencies, "CHAN_WIDTH": widths}
            | {"REF_FREQUENCY": frequencies[:, 0], "MEAS_FREQ_REF": [5] * windows, "EFFECTIVE_BW": abs(widths)}
            | {"RESOLUTION": abs(widths), "TOTAL_BANDWIDTH": abs(widths).sum(1)},
            "POLARIZATION": {"NUM_CORR": [len(hands)], "CORR_TYPE": [[CODES[name] for name in hands]]}
            | {"CORR_PRODUCT": [[["RXLY".index(feed) // 2 for feed in name] for name in hands]]},
            "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": range(windows), "POLARIZATION_ID": [0] * windows},
            "OBSERVATION": {"TELESCOPE_NAME": ["VLA"], "TIME_RANGE": [times[[0, -1]]]},
        }


def _complex(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _fill(table, columns):
    table.addrows(len(next(iter(columns.values()))))
    for name, values in columns.items():
        table.putcol(name, np.array(values))
