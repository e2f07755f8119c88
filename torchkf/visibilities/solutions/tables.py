"""Calibration solutions: named tables with labelled axes, as an H5parm holds them."""

from dataclasses import KW_ONLY, dataclass, field

import torch
from torch import Tensor

from torchkf._support.errors import InputError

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
    """

    kind: str
    axes: dict[str, Axis]
    values: Tensor
    _: KW_ONLY
    sigmas: Tensor | None = None
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        shape = tuple(len(labels) for labels in self.axes.values())
        for name in ("values", "sigmas", "weights"):
            if (array := getattr(self, name)) is not None and tuple(array.shape) != shape:
                raise InputError(
                    f"{self.kind} {name} have shape {tuple(array.shape)}; axes {list(self.axes)} need {shape}"
                )

    @property
    def valid(self) -> Tensor:
        """Like ``values``: whether there is a solution."""
        finite = self.values.isfinite()
        return finite if self.weights is None else finite & (self.weights > 0)


@dataclass(frozen=True, eq=False)
class Solutions:
    """A set of solution tables. ``solutions["clock000"]`` and ``solutions["clock"]`` both give a table.

    Attributes:
        tables: by their H5parm names, such as ``clock000``.
        stations: names, which label the ``ant`` axes.
        positions: (station, 3) ITRF, metres.
        directions: J2000 right ascension and declination in radians, by the names that label the ``dir`` axes.
        attributes: facts about the run, stored with the tables.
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
