"""The constant terms of a calibration, as they are applied to data."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Constants:
    """What stands between the tracked terms and the data. A last axis of 2 is that of the two feeds.

    Attributes:
        frequencies: (channel,) those of the other arrays.
        response: (station, channel, 2) the bandpass with its delays, or 1.
        valid: like it, whether there is a solution.
        spectrum: (channel,) a factor on the field's model.
        leakage: like ``response``, how much of the other hand each feed takes in; None if that is not solved.
        cross_phase: (step,) the phase of every second feed that the reference station's own hides, with leakage.
    """

    frequencies: Tensor
    response: Tensor
    valid: Tensor
    spectrum: Tensor
    leakage: Tensor | None = None
    cross_phase: Tensor | None = None

    @classmethod
    def unity(cls, stations: int, frequencies: Tensor) -> "Constants":
        """Those that change nothing."""
        response = frequencies.new_ones(stations, len(frequencies), 2, dtype=torch.complex64)
        return cls(frequencies, response, response.real.bool(), torch.ones_like(frequencies, dtype=torch.float32))

    def diagonal(self, step: int) -> Tensor:
        """(station, channel, 2) all but the leakage."""
        if self.cross_phase is None:
            return self.response
        angles = torch.stack([0 * self.cross_phase[step], self.cross_phase[step]]).float()
        return self.response * torch.polar(torch.ones_like(angles), angles)

    def jones(self, step: int, receiver: Tensor) -> Tensor:
        """The packed matrices (station, channel, 2 or 4) by which to multiply the tracked chain from the left.

        The leakage belongs after the chain's leading diagonal terms, whose product is ``receiver``.
        """
        diagonal = self.diagonal(step)
        if self.leakage is None:
            return diagonal
        mixed = diagonal * self.leakage * (receiver / receiver.flip(-1))
        return torch.stack([diagonal[..., 0], mixed[..., 0], mixed[..., 1], diagonal[..., 1]], -1)


def by_feed(values: Tensor) -> Tensor:
    """(..., hand) as (..., 2): data with one hand have the same in both places."""
    return values.expand(*values.shape[:-1], 2)
