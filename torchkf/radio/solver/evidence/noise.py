"""The thermal noise, measured so that a poor fit does not raise it.

What a wrong model leaves behind is alike in neighbouring channels, hands or steps, and noise is not. So each of the
three differences bounds the noise from above, and the least of them is the estimate.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.radio.solver.evidence.fit import BaselineFit
from torchkf.radio.solver.evidence.snapshot import Snapshot, power
from torchkf.radio.solver.evidence.sums import NOISE_FLOOR, Tally

SAMPLING_PERIOD = 16  # after this many steps, two in every this many are sampled
_FEWEST_PAIRS = 20


def channels_apart(channels: int) -> int:
    """How far apart the channels are that are compared. Hanning smoothing makes those up to two apart share noise."""
    return 3 if channels > 8 else 1


class NoiseSampler:
    """Takes the differences. It holds the whitened residuals of the last step, when the next is sampled too."""

    def __init__(self) -> None:
        self.previous: Tensor | None = None
        self.current: Tensor | None = None

    @staticmethod
    def samples(step: int) -> bool:
        """Whether this step is sampled."""
        return step < SAMPLING_PERIOD or step % SAMPLING_PERIOD < 2

    def advance(self, step: int) -> None:
        """Close this step."""
        carried = self.samples(step + 1) and (step + 1) % SAMPLING_PERIOD
        self.previous, self.current = self.current if carried else None, None

    def opened(self, snapshot: Snapshot) -> Tensor:
        """Where this step's whitened residuals go, like ``snapshot.data``."""
        if self.current is None:
            self.current = torch.zeros_like(snapshot.data)
        return self.current

    def tallies(self, fit: BaselineFit, snapshot: Snapshot, rows: slice) -> list[Tensor]:
        """The six noise columns of `Tally`, for each datum."""
        # Turning the residual by the model's phase stops the gains' own phases from counting as a difference.
        white = torch.view_as_complex(fit.cross * fit.strength.clamp_min(1e-30).rsqrt()[..., None])
        if white.shape == snapshot.data.shape:
            self.current = white
        else:
            self.opened(snapshot)[rows] = white
        earlier, (_, channels, products) = white if self.previous is None else self.previous[rows], white.shape
        apart = min(channels_apart(channels), channels)
        others = torch.stack([pad(white[:, apart:], (0, 0, 0, apart)), white[..., -1:].expand_as(white), earlier])
        # A datum without weight is zero here, and makes no pair.
        squares = power(others - white).mul_(0.5).masked_fill_(others.mul_(white) == 0, 0)
        hand = squares[1]
        if snapshot.hand_noise is not None:
            hand.copy_(snapshot.hand_noise[rows, :, None]).masked_fill_(hand > fit.gates.limit, 0)
        elif products > 2:
            hand[..., 1:] = 0
        return [column for pair in zip(squares, squares.sign(), strict=True) for column in pair]


def thermal_noise(tallies: Tensor) -> Tensor:
    """(station,) the variance of a datum of unit weight, from `Tally` columns summed over the steps."""
    kept = tallies[:, Tally.KEPT].clamp_min(1)
    noise = tallies[:, Tally.MISFIT] / kept
    for column in (Tally.CHANNEL_NOISE, Tally.HAND_NOISE, Tally.TIME_NOISE):
        pairs = tallies[:, column + 1]
        # An estimate must be lower by more than its own scatter, or the least of several would be too low.
        estimate = tallies[:, column] / pairs.clamp_min(1)
        clearly = (pairs >= _FEWEST_PAIRS) & (estimate * (1 + 3 / pairs.clamp_min(1).sqrt()) < noise)
        noise = torch.where(clearly, estimate, noise)
    return noise.clamp_min(NOISE_FLOOR * tallies[:, Tally.POWER].sum() / kept.sum())
