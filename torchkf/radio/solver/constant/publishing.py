"""A fitted bandpass and leakage, made relative to the reference station and joined to the tracked solutions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import phasor
from torchkf.radio.solver.constant.bandpass import Bandpass
from torchkf.radio.solver.constant.handover import hand_over_means, hand_over_shapes
from torchkf.radio.solver.constant.leakage import Leakage
from torchkf.radio.solver.constant.ratios import parallel_hands
from torchkf.radio.solver.constant.terms import by_feed
from torchkf.radio.solver.editing import shifted
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.data import HANDS, Observation
from torchkf.visibilities.solutions.tables import Axis, SolutionTable, polar_tables


class Published:
    """Splits a bandpass into shares for the tracked terms, a delay for each feed, and the rest.

    Args:
        results: the calibration of each field, whose ``constants`` hold the bandpass whole.
        optional: whether the rest is dropped if the data do not need it.

    Attributes:
        results: the same models, with the shares moved.
        tables: of the delays and of the rest, as far as they are kept; ``has_delays`` and ``has_rest`` say which.
        shaped: whether the rest is more than a constant for each feed.
    """

    def __init__(self, results: Sequence[Calibration], bandpass: Bandpass, *, optional: bool) -> None:
        equation, constants = results[0].equation, results[0].constants
        assert constants is not None
        self._observation, valid = equation.observation, constants.valid[..., : bandpass.values.shape[-1]]
        self._reference = reference = self._observation.stations.index(results[0].summary["reference"])
        frequencies, self.tables = self._observation.frequencies, list[SolutionTable]()
        rest = bandpass.times(bandpass.values[reference].sgn().conj())
        rest, shares = hand_over_shapes(rest, equation, reference)
        delays, variance = self._delays(bandpass)
        significance = (delays**2 / variance).nan_to_num(0.0)
        self.has_delays = not shares and float(significance.sum()) > 3 * int(significance.count_nonzero()) + 20
        turned = phasor(self.has_delays * delays[:, None] * frequencies[:, None], torch.complex64)
        if self.has_delays:
            sigmas = (variance * bandpass.widening).sqrt()
            sigmas[reference] = 0
            self.tables.append(_table("clock", self._axes(), delays, sigmas, valid.any(1)))
        rest, means = hand_over_means(rest.times(turned.conj()), equation)
        # In each feed's own phase the estimates are free of the reference's noise, which no smoother has seen.
        self.shaped = bandpass.beats((bandpass.values / rest.values).sgn() * rest.values[reference].sgn())
        self.has_rest = self.shaped or not optional or sum(bool(share.quantity.labels) for share in means) < 2
        if self.has_rest:
            self.tables += self._rest_tables(rest, valid)
        response = by_feed(rest.values * turned if self.has_rest else turned)
        self.results = []
        for result in results:
            for share in (*shares, *means):
                result = shifted(result, share.quantity, share.values, share.variance)
            assert result.constants is not None
            self.results.append(replace(result, constants=replace(result.constants, response=response)))

    def _delays(self, bandpass: Bandpass) -> tuple[Tensor, Tensor]:
        """(station, hand) relative to the reference, and their variances, in the segment that measures them best."""
        strength, certainty = (bandpass.precision * power(bandpass.values)).double(), []
        for segment in bandpass.segments:
            weight, slope = strength[:, segment.channels], 2 * math.pi * segment.offsets[:, None]
            middle = ((weight * slope).sum(1, keepdim=True) / weight.sum(1, keepdim=True)).nan_to_num(0.0)
            certainty.append(2 * (weight * (slope - middle) ** 2).sum(1))
        best = int(torch.stack(certainty).sqrt().sum((1, 2)).argmax())
        delays, variance = bandpass.delays[:, best], certainty[best].reciprocal()
        return (delays - delays[self._reference]) * variance.isfinite(), variance + variance[
            self._reference
        ].nan_to_num(0, 0)

    def _rest_tables(self, rest: Bandpass, valid: Tensor) -> list[SolutionTable]:
        variance, size = (rest.variance * rest.widening[:, None] / 2).double(), rest.values.abs().double()
        turning = variance / size**2
        turning = turning + turning[self._reference].nan_to_num(0.0, 0.0)
        turning[self._reference] = 0
        axes: dict[str, Axis] = {"ant": self._observation.stations, "freq": self._observation.frequencies.cpu()}
        axes |= self._axes()
        return [
            _table("amplitude", axes, size, variance.sqrt(), valid),
            _table("phase", axes, rest.values.angle().double(), turning.sqrt(), valid),
        ]

    def _axes(self) -> dict[str, Axis]:
        return {"ant": self._observation.stations, "pol": _feeds(self._observation)}


def leakage_tables(leakage: Leakage, result: Calibration) -> list[SolutionTable]:
    """The cross-hand phase at the times of ``result``, if it varies, and the leakage as whole matrices."""
    observation, tables = result.equation.observation, []
    assert result.constants is not None
    if leakage.cross_phase is not None:
        phase = result.constants.cross_phase
        phase = (0 * result.times if phase is None else phase).to(result.tracked.device)
        values = torch.stack([0 * phase, phase], -1)[:, None].expand(-1, len(observation.stations), -1)
        axes: dict[str, Axis] = {"time": result.times, "ant": observation.stations, "pol": _feeds(observation)}
        tables.append(SolutionTable("phase", axes, values.cpu()))
    names = tuple(sorted(observation.correlations, key=HANDS.__getitem__))
    axes = {"ant": observation.stations, "freq": observation.frequencies.cpu(), "pol": names}
    one = torch.ones_like(leakage.values[..., :1])
    values = torch.cat([one, leakage.values, one], -1).to(torch.complex128).cpu()
    sigmas = torch.nn.functional.pad((leakage.variance.clamp_max(1) / 2).sqrt(), (1, 1)).double().cpu()
    return [*tables, *polar_tables(axes, values, sigmas=sigmas)]


def _feeds(observation: Observation) -> tuple[str, ...]:
    return tuple(observation.correlations[place] for place in parallel_hands(observation))


def _table(kind: str, axes: dict[str, Axis], values: Tensor, sigmas: Tensor, valid: Tensor) -> SolutionTable:
    values, sigmas = (array.where(valid, torch.nan).cpu() for array in (values, sigmas))
    return SolutionTable(kind, axes, values, sigmas=sigmas, weights=valid.float().cpu())
