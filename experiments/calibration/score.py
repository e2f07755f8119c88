"""A score that treats all calibrators alike: it needs only a Measurement Set's DATA and a corrected column.

The gain is taken as DATA over the corrected value, or 0 where that is flagged. The source is the real quartic in
ln(frequency), for each hand, that fits best through those gains. The score is the rms that is left over that of DATA.
"""

from pathlib import Path

import numpy as np
from casacore.tables import table

WITHHELD = 7  # one value in this many


def _blocks(main):
    """For each spectral window: its rows, their channels' frequencies, and the places of the parallel hands."""
    name = main.name()
    with (
        table(f"{name}/DATA_DESCRIPTION", ack=False) as described,
        table(f"{name}/SPECTRAL_WINDOW", ack=False) as windows,
    ):
        for number in np.unique(main.getcol("DATA_DESC_ID")).tolist():
            with main.query(f"DATA_DESC_ID == {number}") as rows:
                hands = sorted({0, rows.getcell("DATA", 0).shape[1] - 1})
                yield rows, windows.getcell("CHAN_FREQ", described.getcell("SPECTRAL_WINDOW_ID", number)), hands


def _withheld(rows, times, channels):
    turn = rows.getcol("ANTENNA1") + rows.getcol("ANTENNA2") + np.searchsorted(times, rows.getcol("TIME"))
    return ((turn[:, None] + np.arange(channels)) % WITHHELD == 0)[..., None]


def withhold(path: Path) -> None:
    """Flag the values whose two antenna numbers, channel and step add up to a multiple of `WITHHELD`."""
    with table(str(path), readonly=False, ack=False) as main:
        times = np.unique(main.getcol("TIME"))
        for rows, frequencies, _ in _blocks(main):
            rows.putcol("FLAG", rows.getcol("FLAG") | _withheld(rows, times, len(frequencies)))


def score(raw: Path, corrected: Path, *, withheld: bool = False, scan: int | None = None) -> tuple[float, float]:
    """The residual and the mid-band flux. ``raw`` has the original flags, and ``corrected`` has CORRECTED_DATA."""
    hands: dict[int, list] = {}
    with table(str(raw), ack=False) as before, table(str(corrected), ack=False) as after:
        times = np.unique(before.getcol("TIME"))
        for (rows, frequencies, places), (fixed, _, _) in zip(_blocks(before), _blocks(after), strict=True):
            data, values = rows.getcol("DATA").astype(complex), fixed.getcol("CORRECTED_DATA").astype(complex)
            chosen = (rows.getcol("ANTENNA1") != rows.getcol("ANTENNA2")) & ~rows.getcol("FLAG_ROW")
            chosen &= scan is None or rows.getcol("SCAN_NUMBER") == scan
            used = chosen[:, None, None] & ~rows.getcol("FLAG") & np.isfinite(data) & (data != 0)
            used &= _withheld(rows, times, len(frequencies)) if withheld else True
            solved = used & ~fixed.getcol("FLAG") & np.isfinite(values) & (values != 0)
            data, gains = np.where(used, data, 0), np.where(solved, data / np.where(solved, values, 1), 0)
            sums = np.stack([abs(data) ** 2, (data * gains.conj()).real, abs(gains) ** 2]).sum(1)
            for hand, place in enumerate(places):
                hands.setdefault(hand, []).append(np.vstack([frequencies, sums[..., place]]))
    left = total = flux = 0.0
    for parts in hands.values():
        frequencies, squares, cross, weight = np.hstack(parts)
        x = np.log(frequencies / ((frequencies.min() + frequencies.max()) / 2))
        basis = np.vander(x / (abs(x).max() or 1), 5, increasing=True)
        terms = np.linalg.lstsq(basis.T @ (basis * weight[:, None]), basis.T @ cross, rcond=None)[0]
        source = basis @ terms
        left, total = left + (squares - 2 * source * cross + source**2 * weight).sum(), total + squares.sum()
        flux += terms[0] / len(hands)
    return float(np.sqrt(left / total)), float(flux)
