"""Calibration solutions: named tables with labelled axes, as an H5parm holds them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.visibilities.data import Observation

Axis = Tensor | tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SolutionTable:
    """One kind of solution.

    Attributes:
        kind: what the values are, such as ``clock`` (s), ``tec`` (TECU), ``phase`` (rad) or ``amplitude``.
        axes: the labels of each dimension, in order. ``time`` (UTC seconds since MJD 0) and ``freq`` (Hz) are
            float64 tensors; ``ant``, ``dir`` and ``pol`` are names. Other axes may be either.
        values: one dimension an axis.
        sigmas: standard deviations like ``values``, if they are known.
        weights: like ``values``, 0 where there is no solution. Left out, they are 1 wherever the value is finite.
        spans: (freq, 2) for a table with one solution for each spectral window, the lowest and highest channel
            frequency of the window that each point of the ``freq`` axis stands for.
    """

    kind: str
    axes: dict[str, Axis]
    values: Tensor
    _: KW_ONLY
    sigmas: Tensor | None = None
    weights: Tensor | None = None
    spans: Tensor | None = None

    def __post_init__(self) -> None:
        shape = tuple(len(labels) for labels in self.axes.values())
        for name in ("values", "sigmas", "weights"):
            if (array := getattr(self, name)) is not None and tuple(array.shape) != shape:
                raise InputError(
                    f"{self.kind} {name} have shape {tuple(array.shape)}; axes {list(self.axes)} need {shape}"
                )
        if self.spans is not None and self.spans.shape != (len(self.axes.get("freq", ())), 2):
            raise InputError(f"{self.kind} spans have shape {tuple(self.spans.shape)}, which is not (freq, 2)")

    @property
    def valid(self) -> Tensor:
        """Like ``values``: whether there is a solution."""
        finite = self.values.isfinite()
        return finite if self.weights is None else finite & (self.weights > 0)


@dataclass(frozen=True, eq=False)
class Solutions:
    """A set of solution tables. ``solutions["clock000"]`` and ``solutions["clock"]`` both give a table.

    Attributes:
        tables: by their H5parm names, such as ``clock000``, in their order from the receiver to the sky.
        stations: names, which label the ``ant`` axes.
        positions: (station, 3) ITRF, metres.
        directions: J2000 right ascension and declination in radians, by the names that label the ``dir`` axes.
        attributes: facts about the run, stored with the tables.

    Example:
        >>> import torch
        >>> from torchkf.radio import Solutions, SolutionTable
        >>> clock = SolutionTable("clock", {"ant": ("A", "B")}, torch.tensor([0.0, torch.nan]))
        >>> Solutions({"clock000": clock})["clock"].valid.tolist()
        [True, False]
    """

    tables: dict[str, SolutionTable]
    _: KW_ONLY
    stations: tuple[str, ...] = ()
    positions: Tensor = field(default_factory=lambda: torch.zeros(0, 3, dtype=torch.float64))
    directions: dict[str, tuple[float, float]] = field(default_factory=dict)
    attributes: dict[str, str | float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> SolutionTable:
        if name not in self:
            raise KeyError(f"no table '{name}'; there are {', '.join(self.tables)}")
        return self.tables[name if name in self.tables else f"{name}000"]

    def __contains__(self, name: str) -> bool:
        return name in self.tables or f"{name}000" in self.tables


def numbered(tables: Sequence[SolutionTable]) -> dict[str, SolutionTable]:
    """The tables under their H5parm names, ``phase000``, ``phase001`` and so on, in the same order."""
    kinds = [table.kind for table in tables]
    return {f"{kind}{kinds[:n].count(kind):03}": tables[n] for n, kind in enumerate(kinds)}


def polar_tables(
    axes: dict[str, Axis], values: Tensor, *, sigmas: Tensor | None = None, weights: Tensor | None = None
) -> tuple[SolutionTable, SolutionTable]:
    """Complex values as an amplitude and a phase table. ``sigmas`` are those of the real or the imaginary part."""
    size = values.abs()
    # The phase of a value that is lost in its noise could be anything.
    turn = None if sigmas is None else (sigmas / size).nan_to_num(0.0).clamp_max(torch.pi / 3**0.5)
    return (
        SolutionTable("amplitude", axes, size, sigmas=sigmas, weights=weights),
        SolutionTable("phase", axes, values.angle(), sigmas=turn, weights=weights),
    )


def over_windows(table: SolutionTable, observation: Observation) -> SolutionTable:
    """A table with a ``window`` axis, numbered as in the observation, on a ``freq`` axis instead.

    That axis has the first and last channel of each stretch of a window, so that DP3, which takes the nearest
    frequency, gives every channel its own window's solution however the widths differ.
    """
    windows, frequencies = observation.channel_windows.cpu(), observation.frequencies.cpu()
    change = windows.diff() != 0
    ends = torch.cat([change.new_ones(1), change]) | torch.cat([change, change.new_ones(1)])
    owners, place = windows[ends], list(table.axes).index("window")
    spans = torch.stack([torch.stack(frequencies[windows == owner].aminmax()) for owner in owners])
    axes = dict(("freq", frequencies[ends]) if name == "window" else (name, at) for name, at in table.axes.items())
    values, sigmas, weights = (
        None if array is None else array.index_select(place, owners.to(array.device))
        for array in (table.values, table.sigmas, table.weights)
    )
    return replace(table, axes=axes, values=values, sigmas=sigmas, weights=weights, spans=spans)  # type: ignore[arg-type]
