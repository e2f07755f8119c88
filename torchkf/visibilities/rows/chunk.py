"""A few time steps of dense visibilities, gathered from the rows of every band."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torchkf.visibilities.rows.catalogue import Band, Placement
from torchkf.visibilities.rows.file import Block

Index = slice | np.ndarray


def mirrored(correlations: Sequence[str]) -> np.ndarray:
    """For each correlation, the one that holds it when the antennas change places (YX for XY), or -1."""
    return np.array([correlations.index(name[::-1]) if name[::-1] in correlations else -1 for name in correlations])


class Chunk:
    """Arrays (step * baseline, channel, correlation): ``columns`` of visibilities, and their ``weight``."""

    def __init__(
        self, slots: int, frequencies: np.ndarray, correlations: Sequence[str], columns: Sequence[str]
    ) -> None:
        self._frequencies, self._correlations = frequencies, correlations
        self._shape, self._names = (slots, len(frequencies), len(correlations)), columns
        self.uvw = np.zeros((slots, 3))
        self._has_uvw = np.zeros(slots, bool)
        self._has_channel = np.zeros(len(frequencies), bool)
        self.invalid = 0
        self.unflagged = False

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Zeros are made only if no band's own arrays take their place."""
        return {name: np.zeros(self._shape, np.complex64) for name in self._names}

    @cached_property
    def weight(self) -> np.ndarray:
        return np.zeros(self._shape, np.float32)

    def add(self, band: Band, placement: Placement, block: Block) -> None:
        """Read these rows into their slots."""
        stored = band.channels[np.isin(band.frequencies, self._frequencies)]
        channels = np.searchsorted(self._frequencies, band.window.frequencies[stored])
        cross = _simplest(np.flatnonzero(placement.slot >= 0))
        slot, flipped = placement.slot[cross], np.flatnonzero(placement.reversed[cross])
        if not len(slot):
            return
        arrays = [block.weights(), block.flags(), *map(block.values, self._names)]
        weight, flag, *columns = self._arrange([x[cross] for x in arrays], stored, band.window.correlations, flipped)
        self._clean(weight, flag, columns)
        if not self._has_uvw[slot].all():
            self._add_uvw(_north_up(block.uvw(), placement.turn)[cross], slot, flipped, weight, columns)
        if self._has_channel[channels].any() or _repeats(slot):
            self._average_in(slot, channels, weight, columns)
        elif weight.shape == self._shape and _ascends(slot) and _ascends(channels):
            self.weight, self.columns = weight, dict(zip(self._names, columns, strict=True))
        else:
            place = _outer(_simplest(slot), _simplest(channels))
            for target, values in zip([self.weight, *self.columns.values()], [weight, *columns], strict=True):
                target[place] = values
        self._has_channel[channels] = True

    def _arrange(
        self, arrays: list[np.ndarray], channels: np.ndarray, stored: Sequence[str], flipped: np.ndarray
    ) -> list[np.ndarray]:
        """Take these channels and our correlations, and turn round rows with ANTENNA1 > ANTENNA2. FLAG is second."""
        straight, turned = (
            np.array([stored.index(name[::way]) if name[::way] in stored else -1 for name in self._correlations])
            for way in (1, -1)
        )
        # As places in a whole row, since numpy copies a short last axis slowly.
        places, turned_places = (channels[:, None] * len(stored) + each.clip(0) for each in (straight, turned))
        as_stored = places.size == arrays[0][0].size and _ascends(places.ravel())
        outer = len(stored) == 4 and places.size * 2 == arrays[0][0].size and _ascends(channels)
        outer = outer and straight.tolist() == [0, 3]
        arranged = []
        for values in arrays:
            rows = values.reshape(len(values), -1)
            others = rows[flipped].take(turned_places, 1)
            if as_stored or outer:
                values = np.ascontiguousarray(values) if as_stored else _first_and_last(rows.ravel())
            else:
                values = rows.take(places, 1, mode="clip")
            values = values.reshape(len(rows), *places.shape)
            values[flipped] = others.conj() if np.iscomplexobj(others) else others
            arranged.append(values)
        if min(straight.min(), turned.min()) < 0:
            absent = np.repeat([straight < 0], len(arranged[1]), axis=0)
            absent[flipped] = turned < 0
            arranged[1] |= absent[:, None]
        return arranged

    def _clean(self, weight: np.ndarray, flag: np.ndarray, columns: list[np.ndarray]) -> None:
        """Zero, in place, whatever is flagged, has no weight or is not a number."""
        self.unflagged = self.unflagged or not flag.all()
        lightest = weight.min(initial=np.inf)
        unusable = flag if lightest > 0 else flag | (weight == 0)
        # The sum of squares shows any value that is not finite, and is the quickest way to look at them all.
        with np.errstate(all="ignore"):
            squares = sum(np.vdot(*[values.view(np.float32)] * 2) for values in (weight, *columns))
        if not (lightest >= 0 and squares < np.inf):
            sound = (weight >= 0) & (weight < np.inf)
            for values in columns:
                # The two parts' flags, read as one 16-bit number: much quicker than a complex test.
                sound &= np.isfinite(values.view(np.float32)).view(np.uint16) == 0x0101
            self.invalid += int(np.count_nonzero(~sound & ~flag))
            unusable = unusable | ~sound
        if unusable.any():
            for values in (weight, *columns):
                np.putmask(values, unusable, 0)

    def _add_uvw(
        self, uvw: np.ndarray, slot: np.ndarray, flipped: np.ndarray, weight: np.ndarray, columns: list[np.ndarray]
    ) -> None:
        uvw[flipped] *= -1
        if not np.isfinite(uvw).all():
            lost = ~np.isfinite(uvw).all(-1)
            self.invalid += int(np.count_nonzero(weight[lost]))
            for values in (uvw, weight, *columns):
                values[lost] = 0
        # A flagged row's coordinates are often placeholders, so a later band may still replace them.
        usable = weight[:, 0, 0] > 0
        usable[~usable] = weight[~usable].any((1, 2))
        for source in (~usable, usable):
            fresh = _simplest(np.flatnonzero(source & ~self._has_uvw[slot]))
            self.uvw[_simplest(slot[fresh])] = uvw[fresh]
        self._has_uvw[slot[usable]] = True

    def _average_in(
        self, slot: np.ndarray, channels: np.ndarray, weight: np.ndarray, columns: list[np.ndarray]
    ) -> None:
        """Data that fall on the same baseline, step and channel make one weighted mean."""
        pending = np.arange(len(slot))
        while len(pending):
            first = np.unique(slot[pending], return_index=True)[1]
            rows, pending = pending[first], np.delete(pending, first)
            place = _outer(slot[rows], channels)
            total = self.weight[place] + weight[rows]
            share = np.divide(weight[rows], total, out=np.zeros_like(total), where=total > 0)
            for target, values in zip(self.columns.values(), columns, strict=True):
                target[place] = (1 - share) * target[place] + share * values[rows]
            self.weight[place] = total


def _first_and_last(values: np.ndarray) -> np.ndarray:
    """Of every four: the parallel hands. Each last one lies beside the next first, and the two are copied as one."""
    kept, pair = np.empty(len(values) // 2, values.dtype), f"V{2 * values.itemsize}"
    kept[1:-1].view(pair)[:], kept[0], kept[-1] = values[3:-1].view(pair)[::2], values[0], values[-1]
    return kept


def _north_up(uvw: np.ndarray, turn: np.ndarray | None) -> np.ndarray:
    """The coordinates along J2000's east and north, from those whose v axis is at the position angle ``turn``."""
    if turn is not None:
        plane = (uvw[:, 0] + 1j * uvw[:, 1]) * np.exp(-1j * turn)
        uvw[:, 0], uvw[:, 1] = plane.real, plane.imag
    return uvw


def _simplest(index: np.ndarray) -> Index:
    """A slice where one does the same, since slicing copies nothing."""
    if len(index) == 0 or index.min() < 0:
        return index
    first, last = int(index[0]), int(index[-1])
    step = int(index[1]) - first if len(index) > 1 else 1
    if step == 0 or last - first != step * (len(index) - 1) or (np.diff(index) != step).any():
        return index
    return slice(first, last + step if last + step >= 0 else None, step)


def _outer(rows: Index, channels: Index) -> tuple[Index, Index]:
    both = isinstance(rows, np.ndarray) and isinstance(channels, np.ndarray)
    return (rows[:, None] if both else rows, channels)  # type: ignore[index]


def _repeats(slot: np.ndarray) -> bool:
    return not _ascends(slot) and np.bincount(slot).max() > 1


def _ascends(index: np.ndarray) -> bool:
    return bool((index[1:] > index[:-1]).all())
