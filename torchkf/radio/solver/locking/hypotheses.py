"""What a fringe peak says of the state, and which hypothesis of a station's history it supports."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.models import Gaussian
from torchkf.radio.frame import Frame
from torchkf.radio.solver.bases import Basis, mask_of
from torchkf.radio.solver.locking.search import FringeSearch, Peaks
from torchkf.radio.solver.problem import CalibrationProblem

_JOLT, _LURCH = 1.5**2, 6.0**2  # variances of sudden changes: within a turn, and of a turn or two
_MARGIN = 4.0  # log odds by which the chosen turn must beat the next, or the station starts a new arc


class Choice(NamedTuple):
    """For each station searched: the best hypothesis's log odds against no signal, and what it implies.

    ``rows`` (station, coordinates, n) map the state to the peak's ``place``, which is now unwrapped. ``extra``
    (station, n) is the variance that the hypothesis adds to the state.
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

    def move(self, cov: Tensor) -> Tensor:
        """(n,) how far the peaks take a state of covariance ``cov`` from where the spectra were taken."""
        rows, weighted = self.rows.flatten(0, 1), (self.precision @ self.rows).flatten(0, 1)
        spread, pull = cov @ rows.mT, (self.precision @ self.place[..., None]).flatten()
        system = weighted @ spread
        system.diagonal().add_(1)
        return spread @ torch.linalg.solve_ex(system, pull)[0].nan_to_num(0.0, 0.0, 0.0)


class Hypotheses:
    """The hypotheses of a known station say which of its terms has changed and how much; those of a new one, how wide
    the prior should have been. That one term alone has changed is what settles the turn of phase after a jump.
    """

    def __init__(self, problem: CalibrationProblem) -> None:
        self.problem, layout, band, bases = problem, problem.layout, problem.band.cpu(), problem.bases
        # A delay goes first: its axis has the longest grid, and repeats if the channels are evenly spaced.
        self.slopes = sorted(bases.slopes, key=lambda basis: not _is_delay(basis.slope, band))
        first = next((basis.slope for basis in self.slopes[:1] if _is_delay(basis.slope, band)), None)
        period = math.inf if first is None else math.tau / float(first.diff().abs().min())
        # A screen reaches no further than a station's own term of the same slope.
        owned = [basis.slope for basis in self.slopes if basis is not bases.screen]
        twice = bases.screen is not None and any(torch.equal(slope, bases.screen.slope) for slope in owned)
        reach = [x.quantity.reach * x.quantity.sigma * (not twice or x is not bases.screen) for x in self.slopes]
        feeds = max((basis.index(layout).shape[-1] for basis in self.slopes if basis is not bases.screen), default=1)
        self.search = FringeSearch(band, [basis.slope for basis in self.slopes], reach, period, feeds)
        self.screen, self.searches = bases.screen, bool(bases.slopes or bases.offsets)
        self.anchors = mask_of([basis for basis in bases.offsets if basis.quantity.constant], layout)
        own, prior = layout.station.ge(0) & ~self.anchors, layout.sigma**2
        nothing = 0 * prior
        # The variance added, the factor on the covariance, and the log odds against.
        known = [(nothing, 0.0), (_JOLT * own.double(), 6.0), (prior * own, 9.0)]
        for basis in (basis for basis in self.slopes if basis is not bases.screen):
            # The ionosphere often changes quickly but never steps. An instrument does the opposite.
            mask, cost = mask_of([basis], layout).double(), 3.0 if basis.quantity.spatial else 4.0
            known += [(_JOLT * mask, cost), (_LURCH * mask, cost + 1)]
            known += [] if basis.quantity.spatial else [(prior * mask, 5.0)]
        hypotheses = [(extra, 1.0, cost) for extra, cost in known]
        hypotheses += [(nothing, 0.01, 1.0), (nothing, 1.0, 0.5), (nothing, 16.0, 3.0)]
        self.extras = torch.stack([extra for extra, *_ in hypotheses])
        self.widths, self.costs = prior.new_tensor([numbers for _, *numbers in hypotheses]).unbind(-1)
        self.for_new = torch.arange(len(hypotheses), device=prior.device) >= len(known)

    def groups(self, bases: Sequence[Basis]) -> Tensor:
        """(station, group, n): the sum of these flat bases that each group of a station's spectra sees."""
        layout, engine = self.problem.layout, self.problem.engine
        rows = layout.unit.new_zeros(layout.stations, engine.patches, engine.windows, engine.feeds, layout.size)
        for basis in (basis for basis in bases if basis.quantity.per != "array"):
            index = basis.index(layout).expand(rows.shape[:-1])
            rows.scatter_(-1, index[..., None], float(basis.slope[0]) * layout.units[basis.quantity.name])
        return rows.flatten(1, 3)

    def shares(self, frame: Frame) -> Tensor:
        """(direction,) each one's share of the sky's power."""
        directions = frame.directions
        if directions.sky is None:
            return self.problem.layout.unit.new_ones(1)
        flux = frame.uvw.new_zeros(len(directions)).index_add(0, directions.member, directions.sky.stokes[:, 0])
        return (flux.square() / flux.square().sum()).cpu()

    def rows(self, frame: Frame) -> Tensor:
        """(station, coordinates, n): the derivative of a peak's place by the state."""
        layout, search = self.problem.layout, self.search
        physical = layout.unit.new_zeros(layout.stations, search.feeds, len(self.slopes), layout.size)
        for number, basis in enumerate(self.slopes):
            index, unit = basis.index(layout), layout.units[basis.quantity.name]
            weights = physical.new_ones(1, 1) if basis.weights is None else basis.weights(frame).cpu()
            weights = (
                weights
                if weights.ndim == 2
                else weights[:, 0]
                if weights.shape[1] == 1
                else self.shares(frame) @ weights
            )
            # The search finds one slope for all of a station's patches and windows, which is their mean.
            index = index[None, None] if basis is self.screen else index.flatten(1, 2).mT
            share = (weights * (unit / (1 if basis is self.screen else index.shape[-1])))[:, None]
            shape = layout.stations, search.feeds, index.shape[-1]
            physical[:, :, number].scatter_(-1, index.expand(shape), share.expand(shape))
        along, offsets = search.coordinates @ physical, self.groups(self.problem.bases.offsets)
        mean = along[:, :, -1].repeat(1, offsets.shape[1] // search.feeds, 1)
        return torch.cat([along[:, :, :-1].flatten(1, 2), mean + offsets], 1)

    def choose(self, peaks: Peaks, rows: Tensor, stations: Tensor, new: Tensor, belief: Gaussian) -> Choice:
        """Weigh every peak under every hypothesis. ``rows`` are the ``stations``', less the locked ones' mean."""
        layout = self.problem.layout
        own = layout.station == stations[:, None]
        extras = self.extras * own[:, None]  # (station, hypothesis, n)
        predicted = _spread(rows, belief.cov)[:, None] * self.widths[:, None, None]
        predicted = predicted + (rows[:, None] * extras[:, :, None]) @ rows[:, None].mT
        odds, phases, margin = _weigh(peaks, predicted, self.search.axes)
        odds = (odds - self.costs).masked_fill((self.for_new != new[:, None])[:, None], -torch.inf)
        best, where = odds.flatten(1).max(1)
        each = torch.arange(len(stations), device=stations.device)
        peak, hypothesis = where // len(self.costs), where % len(self.costs)
        odds, phases, margin, chosen = (
            odds[each, peak],
            phases[each, peak],
            margin[each, peak],
            phases[each, peak, hypothesis],
        )
        other_turn = (phases - chosen[:, None]).abs().amax(-1) > math.pi
        unsure = (torch.where(other_turn, odds, odds - margin).amax(-1) > best - _MARGIN) & ~new
        extra = extras[each, hypothesis] + (self.anchors & own & unsure[:, None]) * layout.sigma**2
        place = torch.cat([peaks.place[each, peak, : self.search.axes], chosen], -1)
        return Choice(best, rows, place, peaks.precision[each, peak], peaks.amplitude[each, peak], extra)

    def amplitude_move(self, choice: Choice, stations: Tensor) -> Tensor:
        """(n,) the change of the stations' log amplitudes that their peaks ask for."""
        rows = self.groups(self.problem.bases.amplitudes)[stations]
        wanted = choice.amplitude.clamp(0.05, 20).log() * (choice.amplitude > 0)
        return torch.einsum("sgn,sg->n", rows / rows.square().sum(-1, keepdim=True).clamp_min(1e-300), wanted)


def _is_delay(slope: Tensor, band: Tensor) -> bool:
    """Whether the slope is a straight line over the band."""
    steep = slope.diff() / band.diff()
    return len(band) > 1 and bool(steep.max() - steep.min() < 1e-6 * steep.abs().max())


def _spread(rows: Tensor, cov: Tensor) -> Tensor:
    """(station, coordinates, coordinates) rows @ cov @ rows^T, made safe against the round-off of a wide prior."""
    spread = (rows @ cov) @ rows.mT
    floor = 1e-14 * (rows.square() @ cov.diagonal())
    return (spread + spread.mT) / 2 + floor.diag_embed()


def _weigh(peaks: Peaks, predicted: Tensor, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each (station, peak, hypothesis): the log odds against no signal, the phases (..., group) at their likeliest
    turn, and the log odds of that turn over the next. ``predicted`` (station, hypothesis, ...) is its covariance.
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
