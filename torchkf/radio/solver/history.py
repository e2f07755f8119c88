"""Estimates step by step, and their layout as solution tables."""

import torch
from torch import Tensor

from torchkf.radio.jones.screen import ScreenTerm
from torchkf.radio.jones.term import Quantity
from torchkf.radio.solver.refining.record import RunRecord, relative
from torchkf.radio.solver.terms import SCALE
from torchkf.visibilities.solutions.tables import Axis, Solutions, SolutionTable, numbered, over_windows

_MOST_SCREEN_DIRECTIONS = 256


def referenced(anchor: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """The solved state's mean and its variance (..., n), both relative to the reference."""
    own = torch.arange(len(anchor), device=anchor.device)
    variance = cov[..., own, own] + (cov[..., anchor, anchor] - 2 * cov[..., own, anchor]) * anchor.ge(0)
    return relative(mean[..., own], anchor), variance.clamp_min(0)


class History:
    """The means and variances (step, n) of one kind of estimate, and those of a screen toward each patch."""

    def __init__(self, record: RunRecord) -> None:
        self.record, self.problem, self.layout = record, record.problem, record.layout
        equation = self.problem.equation
        self.mean, self.variance = self.layout.unit.new_zeros(2, len(record), self.layout.size)
        self.screen = next((term for term in equation.terms if isinstance(term, ScreenTerm)), None)
        if self.screen is not None and equation.sky is not None:
            self.patches = torch.arange(self.layout.patches, device=self.mean.device)
            if self.layout.patches > _MOST_SCREEN_DIRECTIONS:
                self.patches = equation.directions.patch.unique()
            self.lmn = equation.sky.patch_lmn(equation.observation.phase_centre)[self.patches]
            self.seen, self.seen_variance = self.mean.new_zeros(2, len(record), self.layout.stations, len(self.patches))

    def set(self, steps: slice, mean: Tensor, cov: Tensor) -> None:
        """Take some steps' estimates of the solved state."""
        own, self.variance[steps] = referenced(self.record.anchor, mean, cov)
        self.mean[steps] = own + self.problem.offset()
        if self.screen is not None:
            name, equation = self.screen.quantities[0].name, self.problem.equation
            part = self.layout.slices[name]
            frames = (equation.frame(mean.new_zeros(0, 3), time) for time in self.record.times[steps].tolist())
            basis = torch.stack([self.screen.basis(frame, self.lmn) for frame in frames]) * self.layout.units[name]
            basis = basis - basis[:, self.record.reference, None]
            self.seen[steps] = (basis @ mean[:, None, part, None])[..., 0]
            self.seen_variance[steps] = (basis @ cov[:, None, part, part] * basis).sum(-1)

    def values(self) -> dict[str, Tensor]:
        """(step, ...) for each quantity, as the measurement equation takes them."""
        return self.layout.unpack(self.mean)

    def solutions(self) -> Solutions:
        """The tables. Where a step has no data the weight is 0, and a station that never has any is NaN."""
        record, observation, sky = self.record, self.problem.observation, self.problem.equation.sky
        values, sigmas = self.values(), self.layout.unpack((self.variance + record.turn_variance()).sqrt())
        tables, companions = list[SolutionTable](), list[SolutionTable]()
        for term in self.problem.equation.terms:
            if term.kind == "full":  # the tables so far commute, and must all come before this one
                tables, companions = tables + companions, []
            for quantity in (quantity for quantity in term.quantities if quantity is not SCALE):
                name = quantity.name
                table = self._table(quantity, values[name], sigmas[name], record.measured[:, self.layout.index[name]])
                tables.append(table)
                companions += term.companions(table)
        tables += companions
        if self.screen is not None:
            axes = {"time": record.times, "ant": observation.stations, "dir": self._directions(self.patches.tolist())}
            weights = record.locked[..., None].expand_as(self.seen)
            tables.append(_masked(self.screen.table, axes, self.seen, self.seen_variance.clamp_min(0).sqrt(), weights))
        used = {label for table in tables for label in table.axes.get("dir", ())}
        directions = {"[POINTING]": observation.phase_centre}
        if sky is not None and used:
            places = [*torch.stack([sky.ra, sky.dec], -1).tolist(), *sky.patch_directions.tolist()]
            labels = (f"[{name}]" for name in (*sky.names, *sky.patch_names))
            directions = {label: (ra, dec) for label, (ra, dec) in zip(labels, places, strict=True) if label in used}
        attributes: dict[str, str | float] = {"reference": observation.stations[record.reference]}
        return Solutions(
            numbered(tables),
            stations=observation.stations,
            positions=observation.positions.cpu(),
            directions=directions,
            attributes=attributes,
        )

    def _directions(self, patches: list[int]) -> tuple[str, ...]:
        sky = self.problem.equation.sky
        assert sky is not None
        return tuple(f"[{sky.patch_names[patch]}]" for patch in patches)

    def _table(self, quantity: Quantity, values: Tensor, sigmas: Tensor, weights: Tensor) -> SolutionTable:
        observation = self.problem.observation
        axes: dict[str, Axis] = {"time": self.record.times}
        axes |= {} if quantity.per == "array" else {"ant": observation.stations}
        axes |= {"dir": self._directions(list(range(self.layout.patches)))} if quantity.per == "patch" else {}
        axes |= {"window": torch.arange(self.layout.windows)} if quantity.per == "window" else {}
        if quantity.axis == "pol":
            feeds = {
                row: name
                for (row, column), name in zip(observation.hands, observation.correlations, strict=True)
                if row == column
            }
            axes["pol"] = tuple(feeds[row] for row in sorted(feeds))
            values, sigmas, weights = (array[..., sorted(feeds)] for array in (values, sigmas, weights))
        elif quantity.labels:
            axes[quantity.axis] = (
                tuple(f"[{x}]" for x in quantity.labels) if quantity.axis == "dir" else quantity.labels
            )
        if quantity.logarithmic:
            values, sigmas = values.exp(), values.exp() * sigmas
        table = _masked(quantity.table or quantity.name, axes, values, sigmas, weights)
        return over_windows(table, observation.to("cpu")) if quantity.per == "window" else table


def _masked(kind: str, axes: dict, values: Tensor, sigmas: Tensor, weights: Tensor) -> SolutionTable:
    values, sigmas = (torch.where(weights.any(0), array, torch.nan).cpu() for array in (values, sigmas))
    return SolutionTable(kind, axes, values, sigmas=sigmas, weights=weights.float().cpu())
