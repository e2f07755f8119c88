"""Ambiguities resolved on arrival, for the filter that cannot wait for later data."""

from dataclasses import dataclass

import numpy as np

from torchkf.vlbi.ambiguities import Ambiguities, receiver_constants, rounded_counts

_MEMORY = 30  # scans


@dataclass
class Receivers:
    """Each station's group delay less its single-band delay (S, 2), as a running mean over its ``scans`` (S,)."""

    constants: np.ndarray
    scans: np.ndarray

    @classmethod
    def unknown(cls, stations: int) -> "Receivers":
        return cls(np.full((stations, 2), np.nan), np.zeros(stations))

    def resolve(self, ambiguities: Ambiguities, pair: np.ndarray) -> np.ndarray:
        """The counts (m, 2) of one scan, whatever a reader made of them. An analyst's are kept."""
        if not ambiguities.automatic:
            return ambiguities.count
        if np.isnan(self.constants[pair][..., np.isfinite(ambiguities.excess).any(axis=0)]).any():
            self.constants = receiver_constants(ambiguities, pair, self.constants)
        return rounded_counts(ambiguities, pair, self.constants)

    def misfit(self, ambiguities: Ambiguities, pair: np.ndarray) -> np.ndarray:
        """By how many spacings (m, 2) the counts exceed what the single-band delays say; NaN without those."""
        with np.errstate(all="ignore"):
            return (ambiguities.resolved_excess - np.diff(self.constants[pair], axis=1)[:, 0]) / ambiguities.spacing

    def learn(self, ambiguities: Ambiguities, pair: np.ndarray) -> None:
        """Move the constants towards a scan whose counts are final."""
        if not ambiguities.automatic:
            return
        error = self.misfit(ambiguities, pair) * ambiguities.spacing
        pulls, ties = np.zeros_like(self.constants), np.bincount(pair.ravel(), minlength=len(self.scans))
        np.add.at(pulls, pair, np.nan_to_num(error)[:, None] * [[-1], [1]])
        self.scans += ties > 0
        # A station with k baselines takes k / (k + 1) of their mean error, and the other ends take the rest.
        self.constants += pulls / ((ties + 1) * np.clip(self.scans, 1, _MEMORY))[:, None]
