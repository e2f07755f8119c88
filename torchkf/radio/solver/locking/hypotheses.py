"""What a fringe peak says of the state, and which account of a station's history it supports."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.models import Gaussian, Information
from torchkf.radio.frame import Frame
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.station import clock_slope, tec_slope
from torchkf.radio.solver.locking.search import FringeSearch, Peaks
from torchkf.radio.solver.problem import AMPLITUDES, FREE_PHASES, Problem

_REACH = {"clock": 20.0, "tec": 10.0}  # of the search, in standard deviations of the prior
_JOLT, _LURCH = 1.5**2, 6.0**2  # variances of sudden changes: within a turn, and of a turn or two
_MARGIN = 4.0  # log odds by which the chosen turn must beat the next, or the station starts a new arc


class Choice(NamedTuple):
    """For each station searched: the best account's log odds against no signal, and what it implies.

    ``rows`` (station, coordinates, n) map the state to the peak's ``place``, which is now unwrapped. ``extra``
    (station, n) is the variance that the account adds to the state.
    """

    odds: Tensor
    rows: Tensor
    place: Tensor
    precision: Tensor
    amplitude: Tensor
    extra: Tensor

    def select(self, chosen: Tensor) -> "Choice":
        """Those of some stations."""
        return Choice(*(field[chosen] for field in self))

    def information(self) -> Information:
        """The peaks as evidence on the state, linearised where the spectra were taken."""
        weighted = (self.precision @ self.rows).flatten(0, 1)
        return Information(self.rows.flatten(0, 1).mT @ weighted, self.place.flatten() @ weighted)


class Hypotheses:
    """The accounts of a known station say which of its terms has changed and how much; those of a new one, how wide
    the prior should have been. That one term alone has changed is what settles the turn of phase after a jump.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, layout, band = problem, problem.layout, problem.band
        self.screen = next((term for term in problem.equation.terms if isinstance(term, TecScreen)), None)
        slopes = {"clock": clock_slope(band)} if "clock" in layout.index else {}
        slopes |= {"tec": tec_slope(band)} if "tec" in layout.index or self.screen else {}
        sigmas = {name: part.sigma for name, part in layout.quantities.items()}
        reach = [_REACH[name] * sigmas[name if name in sigmas else "screen"] for name in slopes]
        period = 1 / float(band.diff().min()) if "clock" in slopes and len(band) > 1 else math.inf
        self.axes, self.search = list(slopes), FringeSearch(band, list(slopes.values()), reach, period)
        self.searches = bool(slopes) or any(name in layout.index for name in FREE_PHASES)
        own, prior = layout.station.ge(0) & ~self._mask("wrap"), layout.sigma**2
        clock, tec, nothing = self._mask("clock").double(), self._mask("tec").double(), 0 * prior
        # The variance added, the factor on the covariance, and the log odds against.
        known = [(nothing, 0.0), (_JOLT * tec, 3.0), (_LURCH * tec, 4.0), (_JOLT * clock, 4.0), (_LURCH * clock, 5.0)]
        known += [(prior * clock, 5.0), (_JOLT * own.double(), 6.0), (prior * own, 9.0)]
        accounts = [(extra, 1.0, cost) for extra, cost in known]
        accounts += [(nothing, 0.01, 1.0), (nothing, 1.0, 0.5), (nothing, 16.0, 3.0)]
        self.extras = torch.stack([extra for extra, *_ in accounts])
        self.widths, self.costs = prior.new_tensor([numbers for _, *numbers in accounts]).unbind(-1)
        self.for_new = torch.arange(len(accounts), device=prior.device) >= len(known)

    def _mask(self, name: str) -> Tensor:
        mask = torch.zeros_like(self.problem.layout.station, dtype=torch.bool)
        mask[self.problem.layout.slices.get(name, slice(0))] = True
        return mask

    def groups(self, names: tuple[str, ...]) -> Tensor:
        """(station, group, n): the sum of these quantities that each group of a station's spectra sees."""
        layout, engine = self.problem.layout, self.problem.engine
        rows = layout.unit.new_zeros(layout.stations, engine.patches, engine.feeds, layout.size)
        for name in set(names) & set(layout.index):
            patches = layout.patches if layout.quantities[name].per == "patch" else 1
            index = layout.index[name].view(layout.stations, patches, -1).expand(rows.shape[:-1])
            rows.scatter_(-1, index[..., None], layout.units[name])
        return rows.flatten(1, 2)

    def shares(self, frame: Frame) -> Tensor:
        """(direction,) each one's share of the sky's power."""
        directions = frame.directions
        assert directions.sky is not None
        flux = frame.uvw.new_zeros(len(directions)).index_add(0, directions.member, directions.sky.stokes[:, 0])
        return flux.square() / flux.square().sum()

    def rows(self, frame: Frame) -> Tensor:
        """(station, coordinates, n): the derivative of a peak's place by the state."""
        layout = self.problem.layout
        physical = layout.unit.new_zeros(layout.stations, len(self.axes), layout.size)
        for number, name in enumerate(self.axes):
            physical[:, number] = self.groups((name,))[:, 0]
        if self.screen is not None:
            mean = self.shares(frame) @ self.screen.basis(frame)
            physical[:, -1, layout.slices["screen"]] = mean * layout.units["screen"]
        along = self.search.coordinates @ physical
        return torch.cat([along[:, :-1], along[:, -1:] + self.groups((*FREE_PHASES, "wrap"))], 1)

    def choose(self, peaks: Peaks, rows: Tensor, stations: Tensor, new: Tensor, belief: Gaussian) -> Choice:
        """Weigh every peak under every account. ``rows`` are these ``stations``', less the mean of the locked ones'."""
        layout = self.problem.layout
        own = layout.station == stations[:, None]
        extras = self.extras * own[:, None]  # (station, account, n)
        seen = rows @ belief.scale
        predicted = (seen @ seen.mT)[:, None] * self.widths[:, None, None]
        predicted = predicted + (rows[:, None] * extras[:, :, None]) @ rows[:, None].mT
        odds, phases, margin = _weigh(peaks, predicted, len(self.search.basis))
        odds = (odds - self.costs).masked_fill((self.for_new != new[:, None])[:, None], -torch.inf)
        best, where = odds.flatten(1).max(1)
        each = torch.arange(len(stations), device=stations.device)
        peak, account = where // len(self.costs), where % len(self.costs)
        odds, phases, margin, chosen = (
            odds[each, peak],
            phases[each, peak],
            margin[each, peak],
            phases[each, peak, account],
        )
        other_turn = (phases - chosen[:, None]).abs().amax(-1) > math.pi
        unsure = (torch.where(other_turn, odds, odds - margin).amax(-1) > best - _MARGIN) & ~new
        extra = extras[each, account] + (self._mask("wrap") & own & unsure[:, None]) * layout.sigma**2
        place = torch.cat([peaks.place[each, peak, : len(self.search.basis)], chosen], -1)
        return Choice(best, rows, place, peaks.precision[each, peak], peaks.amplitude[each, peak], extra)

    def amplitude_move(self, choice: Choice, stations: Tensor) -> Tensor:
        """(n,) the change of the stations' log amplitudes that their peaks ask for."""
        rows = self.groups(AMPLITUDES)[stations]
        wanted = choice.amplitude.clamp(0.05, 20).log() * (choice.amplitude > 0)
        return torch.einsum("sgn,sg->n", rows / rows.square().sum(-1, keepdim=True).clamp_min(1e-300), wanted)


def _weigh(peaks: Peaks, predicted: Tensor, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each (station, peak, account): the log odds against no signal, the phases (..., group) at their likeliest
    turn, and the log odds of that turn over the next. ``predicted`` (station, account, ...) is the place's covariance.
    """
    total = predicted[:, None] + torch.linalg.inv_ex(peaks.precision)[0][:, :, None]
    lower = torch.linalg.cholesky_ex(total + 1e-12 * total.diagonal(dim1=-2, dim2=-1).diag_embed())[0]
    place = peaks.place[:, :, None]
    white = torch.linalg.solve_triangular(lower[..., :axes, :axes], place[..., :axes, None], upper=False)
    expected, spread = (lower[..., axes:, :axes] @ white)[..., 0], lower[..., axes:, axes:].norm(dim=-1)
    off = torch.remainder(place[..., axes:] - expected + math.pi, math.tau) - math.pi
    density = _wrapped_normal(off, spread).sum(-1) - white.square().sum((-2, -1)) / 2
    density = density - lower.diagonal(dim1=-2, dim2=-1)[..., :axes].log().sum(-1)
    odds = density + (peaks.score - peaks.precision.logdet() / 2)[..., None]
    return odds.nan_to_num(-1e300), expected + off, (math.tau * (math.pi - off.abs()) / spread**2).amin(-1)


def _wrapped_normal(off: Tensor, spread: Tensor) -> Tensor:
    """The log density of an angle, without the factor of sqrt(2 pi), which cancels against the peak's width."""
    spread = spread.clamp_max(4)[..., None]
    turns = torch.arange(-3, 4, device=off.device) * math.tau
    return (-((off[..., None] + turns) / spread).square() / 2 - spread.log()).logsumexp(-1)
