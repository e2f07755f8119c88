"""All that the solver keeps of a step's data at one state. Every field adds over chunks, sub-bands and machines."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkf.models import Information
from torchkf.radio.solver.ranks import Ranks

NOISE_FLOOR = 1e-7  # of the model's power; the data are single precision, and so some noise is always there
_EULER = 0.5772156649  # E[log |r|^2] = log E[|r|^2] - this, for complex normal r


class Tally(IntEnum):
    """Columns of the table of stations, with y data, m model, r = y - m, w weights and u the uncorrupted model."""

    # Over a station's baselines to locked stations:
    COUNT = 0  # data with weight
    LOG = 1  # log(w |r|^2)
    KEPT = 2  # data that pass the gate; the next nine are over these alone
    MISFIT = 3  # w |r|^2
    POWER = 4  # w |m|^2
    CROSS = 5  # w Re(r conj(m))
    CHANNEL_NOISE = 6  # half the squared difference of neighbouring whitened residuals, and the number of pairs
    CHANNEL_PAIRS = 7
    HAND_NOISE = 8
    HAND_PAIRS = 9
    TIME_NOISE = 10
    TIME_PAIRS = 11
    # Over all its baselines:
    SEEN = 12  # data with weight
    RAW_DATA = 13  # w |y|^2
    RAW_CROSS = 14  # w Re(y conj(u))
    RAW_POWER = 15  # w |u|^2


@dataclass(frozen=True)
class Sums:
    """Sums for a noise variance of 1 / weight. What is derived from them is for the tracker, and needs them `on_host`.

    Attributes:
        gram: (n + 1, n + 1) Re(G^H W G) over baselines between locked stations, G being the Jacobian and then r.
        stations: (station, `Tally`).
        spectra: (station, group, channel, 3) if asked for, over baselines to locked stations: the real and imaginary
            part of w y conj(m), and w |m|^2. A group is the part of m for one feed and patch.
        state: (n,) where they were taken, if the device chose that.
    """

    gram: Tensor
    stations: Tensor
    spectra: Tensor | None = None
    state: Tensor | None = None

    def __add__(self, other: "Sums") -> "Sums":
        spectra = None if self.spectra is None else self.spectra + other.spectra  # type: ignore[operator]
        return Sums(self.gram + other.gram, self.stations + other.stations, spectra)

    def __getitem__(self, column: Tally) -> Tensor:
        return self.stations[:, column]

    @cached_property
    def table(self) -> np.ndarray:
        """(`Tally`, station). On so few numbers NumPy takes a quarter of torch's time."""
        return np.ascontiguousarray(self.stations.numpy().T)

    def on_host(self) -> "Sums":
        """By one copy, and so one wait for the device."""
        if self.gram.device.type == "cpu":
            return self
        parts = {x.name: part for x in fields(self) if (part := getattr(self, x.name)) is not None}
        flat = torch.cat([part.flatten() for part in parts.values()]).cpu().split([x.numel() for x in parts.values()])
        return Sums(**{name: values.view(parts[name].shape) for name, values in zip(parts, flat, strict=True)})

    def over(self, ranks: Ranks) -> "Sums":
        """The total over all processes, by one all-reduce."""
        if ranks.size == 1:
            return self
        rows, columns = torch.tril_indices(*self.gram.shape, device=self.gram.device)
        parts = [self.gram[rows, columns], self.stations, *([] if self.spectra is None else [self.spectra])]
        flat = ranks.add(torch.cat([part.flatten() for part in parts])).split([part.numel() for part in parts])
        gram = torch.empty_like(self.gram)
        gram[rows, columns] = gram[columns, rows] = flat[0]
        return Sums(gram, *(values.view_as(part) for values, part in zip(flat[1:], parts[1:], strict=True)))

    def total(self, column: Tally, locked: Tensor) -> float:
        """The sum over baselines between locked stations."""
        return float(self.table[column].dot(locked.numpy())) / 2

    def information(self, noise: float, locked: Tensor) -> Information:
        """For a noise variance of ``noise`` / weight. Each complex datum counts as two real ones."""
        factor, gram = 2 / noise, self.gram.numpy()
        matrix, vector = torch.from_numpy(gram[:-1, :-1] * factor), torch.from_numpy(gram[-1, :-1] * factor)
        return Information(matrix, vector, float(gram[-1, -1]) * factor, 2 * self.total(Tally.KEPT, locked))

    @cached_property
    def coherence(self) -> np.ndarray:
        """(station,) the real factor on the model that would fit the station's data best."""
        return 1 + self.table[Tally.CROSS] / np.maximum(self.table[Tally.POWER], 1e-300)

    def levels(self, locked: Tensor) -> np.ndarray:
        """(station,) a generous estimate of w |r|^2 that outliers hardly move: the geometric mean, made unbiased."""
        count, present = np.maximum(self.table[Tally.COUNT], 1), self.table[Tally.COUNT] > 0
        own = np.exp(self.table[Tally.LOG] / count + _EULER + 2 / np.sqrt(count)) * present
        # A station that has just jumped must not raise the level of all the others, hence the median.
        fitted = np.sort(own[locked.numpy() & present])
        typical = fitted[(len(fitted) - 1) // 2] if len(fitted) else own.max()
        return np.maximum(own, max(typical, self.floor, 1e-30))

    @cached_property
    def floor(self) -> float:
        """The least noise that is believed."""
        return NOISE_FLOOR * float(self.table[Tally.POWER].sum() / max(self.table[Tally.KEPT].sum(), 1))
