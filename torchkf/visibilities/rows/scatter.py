"""The way back from a dense time step to the rows of a file."""

from collections.abc import Mapping

import numpy as np

from torchkf.visibilities.data import Observation
from torchkf.visibilities.rows.catalogue import Band, Placement
from torchkf.visibilities.rows.chunk import mirrored
from torchkf.visibilities.rows.file import NewRows


def scatter(
    band: Band,
    placement: Placement,
    observation: Observation,
    arrays: Mapping[str, np.ndarray],
    usable: np.ndarray | None,
    *,
    flag: bool,
) -> NewRows:
    """A band's rows of (baseline, channel, correlation) ``arrays``.

    With ``flag``, what is not ``usable``, or not finite in any of the arrays, is unusable and 0.
    """
    channels = np.searchsorted(observation.frequencies.numpy(), band.window.frequencies)
    stored = np.array([observation.correlations.index(label) for label in band.window.correlations])
    turned, backwards = mirrored(observation.correlations)[stored], placement.reversed

    def rows(dense: np.ndarray, absent: float) -> np.ndarray:
        picked = dense.take(channels, 1, mode="clip").take(placement.slot, 0)
        block, others = picked.take(stored, 2), picked[backwards][..., turned]
        block[backwards] = np.where(turned < 0, absent, others.conj() if np.iscomplexobj(others) else others)
        return block

    values = {name: rows(array, np.nan) for name, array in arrays.items()}
    chosen = ((placement.slot >= 0)[:, None] & np.isin(np.arange(len(channels)), band.channels))[..., None]
    if not flag:
        return NewRows(placement.numbers, band.window, values, chosen)
    unusable = ~np.logical_and.reduce([np.isfinite(block) for block in values.values()])
    if usable is not None:
        unusable |= ~rows(usable, False)
    for block in values.values():
        block[unusable] = 0
    return NewRows(placement.numbers, band.window, values, chosen, unusable & chosen)
