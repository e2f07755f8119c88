"""Solution tables as Jones matrices, packed in a last axis of 2 (a diagonal) or 4 (a matrix, row by row)."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.visibilities.data import Observation
from torchkf.visibilities.solutions.grid import AXES, SolutionGrid
from torchkf.visibilities.solutions.sources import NamedSolutions
from torchkf.visibilities.solutions.tables import SolutionTable

TEC_PHASE = -8.44797245e9  # rad Hz / TECU
# For each kind of table, the angle in radians that a unit of it gives at some frequencies.
_PHASES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "phase": np.ones_like,
    "clock": lambda frequencies: math.tau * frequencies,
    "tec": lambda frequencies: TEC_PHASE / frequencies,
}
_ROTATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "rotation": np.ones_like,
    "rotationmeasure": lambda frequencies: (SPEED_OF_LIGHT / frequencies) ** 2,
}
_SYNONYMS = {"delay": "clock", "rotationangle": "rotation"}
_SAME_STATION_METRES = 1.0
_SAME_ARRAY_METRES = 100.0
_FAR_SECONDS = 3600.0
# A window whose gains are all low is judged against the table's usual gain divided by this.
_WEAKEST_WINDOW = 10.0


@dataclass(frozen=True, eq=False)
class _Term:
    """One factor. A matrix is an amplitude table and a ``phase`` table together."""

    kind: str
    grid: SolutionGrid
    phase: SolutionGrid | None = None


@dataclass(frozen=True, eq=False)
class Jones:
    """For one window at one time: ``matrices`` (station, channel, 2 or 4), each feed's ``valid``, the usual gain."""

    matrices: np.ndarray
    valid: np.ndarray
    usual: float


class Chain:
    """The product of the tables of some solution sets, the first next to the receiver, for an observation's stations.

    ``direction`` names the one to take from tables that have several. By default it is the nearest to the field.
    With ``nearest``, the nearest solution in time is taken, and none is interpolated.
    """

    def __init__(
        self,
        sets: Sequence[NamedSolutions],
        observation: Observation,
        *,
        centre: float,
        direction: str | None = None,
        nearest: bool = False,
    ) -> None:
        self._sets, self._observation, self._centre, self._direction = sets, observation, centre, direction
        self._nearest = nearest
        self._lookups: dict[tuple[int, bytes], tuple[list[list[np.ndarray]], float]] = {}
        self._terms: list[list[_Term]] = []
        built: dict[tuple, list[_Term]] = {}
        for field in range(max(1, len(observation.fields))):
            tables = [self._tables(each, observation.for_field(field)) for each in sets]
            key = tuple(toward for each in tables for _, toward in each.values())
            if key not in built:
                built[key] = [
                    term for each, chosen in zip(sets, tables, strict=True) for term in self._build(each, chosen)
                ]
            self._terms.append(built[key])

    def _tables(self, named: NamedSolutions, observation: Observation) -> dict[str, tuple[SolutionTable, int]]:
        """Those that are Jones terms, each with the place of the direction to take."""
        found = {}
        for name, table in named.solutions.tables.items():
            kind = table.kind.lower().removeprefix("common").removeprefix("scalar")
            kind = _SYNONYMS.get(kind, kind)
            if "ant" in table.axes and kind in ("amplitude", *_PHASES, *_ROTATIONS):
                found[name] = replace(table, kind=kind), self._toward(named, table, observation.phase_centre)
            elif "ant" in table.axes:
                warnings.warn(f"{named.label}: {name} is not applied; no Jones term of its kind is known", stacklevel=2)
        if not found:
            raise InputError(f"{named.label}: none of {', '.join(named.solutions.tables)} is a table to apply")
        return found

    def _toward(self, named: NamedSolutions, table: SolutionTable, centre: tuple[float, float]) -> int:
        labels = [str(label) for label in table.axes.get("dir", ())]
        if len(labels) < 2:
            return 0
        if self._direction is not None:
            if (wanted := self._direction.strip("[]")) not in (bare := [label.strip("[]") for label in labels]):
                raise InputError(f"{named.label}: has no direction {wanted!r}; choose from: {', '.join(bare[:50])}")
            return bare.index(wanted)
        if not set(labels) <= set(named.solutions.directions):
            raise InputError(f"{named.label}: does not say where its directions are; name one with --direction")
        ra, dec = np.array([named.solutions.directions[label] for label in labels]).T
        cosine = np.sin(dec) * math.sin(centre[1]) + np.cos(dec) * math.cos(centre[1]) * np.cos(ra - centre[0])
        warnings.warn(
            f"{named.label}: has solutions for {len(labels)} directions; those toward {labels[cosine.argmax()]}, "
            "the nearest to the phase centre, are applied",
            stacklevel=2,
        )
        return int(cosine.argmax())

    def _build(self, named: NamedSolutions, tables: dict[str, tuple[SolutionTable, int]]) -> list[_Term]:
        terms = []
        for name, (table, toward) in tables.items():
            try:
                grid = SolutionGrid(_one_direction(table, toward), self._stations(named, table))
            except InputError as error:
                raise InputError(f"{named.label}: {name} cannot be applied: {error}") from error
            if grid.values.shape[-1] > (4 if table.kind in ("amplitude", "phase") else 1 + (table.kind in _PHASES)):
                raise InputError(f"{named.label}: {name} cannot be applied: it has too many polarisations for its kind")
            self._check_times(named, grid)
            terms.append(_Term(table.kind, grid))
        for term in terms:
            if term.kind != "phase":
                term.grid.bridge()
        for term in terms:
            if term.kind == "phase":
                term.grid.unwrap(self._other_phases(term.grid, terms))
                term.grid.bridge()
        for term in terms:
            term.grid.join_scans(self._whole(term, terms))
        return _paired(terms, named.label)

    def _whole(self, term: _Term, terms: Sequence[_Term]) -> np.ndarray:
        """A term's values; or for the parts of one phase their sum, since their errors cancel only if treated alike."""
        if term.kind not in _PHASES:
            return term.grid.values
        alike = [
            other for other in terms if other.kind in _PHASES and np.array_equal(other.grid.times, term.grid.times)
        ]
        lead = term if term.kind == "phase" else min(alike, key=lambda other: other.kind != "phase")
        return lead.grid.values * (lead.kind == "phase") + self._other_phases(lead.grid, terms)

    def _other_phases(self, grid: SolutionGrid, terms: Sequence[_Term]) -> np.ndarray | float:
        """What clock and TEC that were solved with this phase add to it. Only the sum changes slowly."""
        frequencies = grid.frequencies if len(grid.frequencies) > 1 else np.array([self._centre])
        total: np.ndarray | float = 0.0
        for term in terms:
            if term.kind in ("clock", "tec") and np.array_equal(term.grid.times, grid.times):
                values = term.grid.values[:, term.grid.channels(frequencies)]
                if values.shape[-1] not in (1, grid.values.shape[-1]):
                    values = values.mean(-1, keepdims=True)
                total = total + values * _PHASES[term.kind](frequencies)[:, None, None]
        return total

    def _stations(self, named: NamedSolutions, table: SolutionTable) -> list[str | None]:
        """The table's name for each station. Formats name antennas differently, so a position will do too."""
        observation, solutions = self._observation, named.solutions
        labels = {str(label).strip(): str(label) for label in table.axes["ant"]}
        solved = table.valid.movedim(list(table.axes).index("ant"), 0).reshape(len(table.axes["ant"]), -1).any(1)
        with_values = {str(label).strip() for label, any_ in zip(table.axes["ant"], solved, strict=True) if any_}
        places = list(enumerate(zip(map(str.strip, solutions.stations), solutions.positions.tolist(), strict=False)))
        found = [labels.get(name.strip()) for name in observation.stations]
        positions = observation.positions.numpy(force=True)
        if len(places) == len(positions):  # Programs differ on where an array's centre is.
            shift = np.median(solutions.positions.numpy(force=True) - positions, 0)
            positions = positions + (shift if np.linalg.norm(shift) < _SAME_ARRAY_METRES else 0)
        for station, position in enumerate(positions):
            if found[station] is None:
                here = {row: name for row, (name, at) in places if math.dist(at, position) < _SAME_STATION_METRES}
                # An antenna that is out of use may be listed at the place of another.
                here = {row: name for row, name in here.items() if name in with_values and labels[name] not in found}
                if len(here) == 1 or station in here:
                    found[station] = labels[here.get(station) or next(iter(here.values()))]
        used = np.union1d(observation.antenna1.numpy(force=True), observation.antenna2.numpy(force=True)).tolist()
        missing = [observation.stations[station] for station in used if found[station] is None]
        if len(missing) == len(used):
            raise InputError(f"its stations ({', '.join(list(labels)[:3])}...) are not the data's ({missing[0]}...)")
        if missing:
            warnings.warn(f"{named.label}: has no solutions for {', '.join(missing[:20])}", stacklevel=2)
        return found

    def _check_times(self, named: NamedSolutions, grid: SolutionGrid) -> None:
        first, last = (float(self._observation.times[end]) for end in (0, -1))
        beyond = max(grid.times[0] - first, last - grid.times[-1])
        if len(grid.times) > 1 and beyond > max(_FAR_SECONDS, np.diff(grid.times).max()):
            warnings.warn(
                f"{named.label}: the data lie up to {beyond / 3600:,.1f} h outside the times of the solutions, whose "
                "first or last values are used there",
                stacklevel=2,
            )

    def covers(self, frequencies: np.ndarray) -> bool:
        """Whether any channel of this window is within the frequencies of every table."""
        return bool(np.all([place >= 0 for each in self._lookup(0, frequencies)[0] for place in each], 0).any())

    def _lookup(self, field: int, frequencies: np.ndarray) -> tuple[list[list[np.ndarray]], float]:
        if (key := (field, frequencies.tobytes())) not in self._lookups:
            terms = self._terms[field]
            places = [[grid.channels(frequencies) for grid in (term.grid, term.phase) if grid] for term in terms]
            gains = [_usual(t.grid, at[0]) for t, at in zip(terms, places, strict=True) if t.kind == "amplitude"]
            self._lookups[key] = places, math.prod(gains)
        return self._lookups[key]

    def at(self, time: float, field: int, frequencies: np.ndarray) -> Jones:
        """For the channels of one window. Where neither feed has a solution the matrix is the identity."""
        places, usual = self._lookup(field, frequencies)
        product = np.ones((len(self._observation.stations), len(frequencies), 2), np.complex128)
        valid = np.ones(product.shape, bool)
        for term, channels in zip(self._terms[field], places, strict=True):
            factor, known = self._factor(term, time, channels, frequencies)
            if factor.shape[-1] == 2 and not known.all():
                factor = np.where(
                    known, factor, factor[..., ::-1]
                )  # so that a matrix with one dead feed has an inverse
            product = multiply(product, factor)
            valid &= known.all(-1, keepdims=True) if known.shape[-1] == 4 else known
        identity = [1, 1] if product.shape[-1] == 2 else [1, 0, 0, 1]
        return Jones(np.where(valid.any(-1, keepdims=True), product, identity), valid, usual)

    def _factor(
        self, term: _Term, time: float, channels: list[np.ndarray], frequencies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, valid = term.grid.at(time, channels[0], nearest=self._nearest)
        if term.phase is not None:
            angles, known = term.phase.at(time, channels[1], nearest=self._nearest)
            return values * _phasor(angles), valid & known
        if term.kind == "amplitude":
            return values, valid
        angles = values * (_PHASES | _ROTATIONS)[term.kind](frequencies)[:, None]
        if term.kind in _PHASES:
            return _phasor(angles), valid
        if self._observation.circular:
            return _phasor(angles * [1, -1]), valid
        cos, sin = np.cos(angles), np.sin(angles)
        return np.concatenate([cos, -sin, sin, cos], -1), valid


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The packed product. ``right`` may also be a multiple of the identity, with a last axis of 1."""
    sizes = left.shape[-1], right.shape[-1]
    if sizes == (4, 4):
        return left[..., [0, 0, 2, 2]] * right[..., [0, 1, 0, 1]] + left[..., [1, 1, 3, 3]] * right[..., [2, 3, 2, 3]]
    if sizes == (2, 4):
        return left[..., [0, 0, 1, 1]] * right
    return left * (right[..., [0, 1, 0, 1]] if sizes == (4, 2) else right)


def _phasor(angles: np.ndarray) -> np.ndarray:
    return np.cos(angles) + 1j * np.sin(angles)


def _one_direction(table: SolutionTable, toward: int) -> SolutionTable:
    """Without its ``dir`` axis, and any others that have a single entry and no meaning here."""
    if unknown := [name for name, labels in table.axes.items() if name not in (*AXES, "dir") and len(labels) != 1]:
        raise InputError(f"it has an axis {unknown[0]!r}")
    index = tuple(slice(None) if name in AXES else toward if name == "dir" else 0 for name in table.axes)
    axes = {name: labels for name, labels in table.axes.items() if name in AXES}
    return SolutionTable(table.kind, axes, table.values[index], weights=table.valid[index], spans=table.spans)


def _paired(terms: Sequence[_Term], label: str) -> list[_Term]:
    """With the amplitudes and phases of whole matrices joined, in the order in which they come."""
    full = {
        kind: [t for t in terms if t.kind == kind and t.grid.values.shape[-1] == 4] for kind in ("amplitude", "phase")
    }
    if len(full["amplitude"]) != len(full["phase"]):
        raise InputError(f"{label}: a table with four polarisations needs its partner: an amplitude and a phase")
    partners = dict(zip(full["amplitude"], full["phase"], strict=True))
    return [replace(t, phase=partners[t].grid) if t in partners else t for t in terms if t not in full["phase"]]


def _usual(grid: SolutionGrid, channels: np.ndarray) -> float:
    """The median amplitude in a window. Of a matrix, that of its diagonal."""

    def median(points: slice | np.ndarray) -> float:
        sample = slice(None, None, len(grid.times) // 16 + 1), points, slice(None), slice(None, None, 3 if full else 1)
        values = np.abs(grid.values[sample][grid.valid[sample]])
        return float(np.median(values)) if len(values) else 0.0

    full = grid.values.shape[-1] == 4
    whole = median(slice(None, None, len(grid.frequencies) // 256 + 1))
    return max(median(np.unique(channels[channels >= 0])), whole / _WEAKEST_WINDOW)
