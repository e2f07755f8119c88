"""Constant and tracked terms solved in turn.

The tracker sees data from which the constant terms have been taken out, and the constant terms are then fitted to
sums over time against the tracked model. That is repeated until it gains little.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from operator import add
from typing import Protocol

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.constant.bandpass import Bandpass, fit_bandpass
from torchkf.radio.solver.constant.baselines import BaselineSums
from torchkf.radio.solver.constant.handover import shaping
from torchkf.radio.solver.constant.leakage import Leakage, solve_leakage
from torchkf.radio.solver.constant.levels import outliers
from torchkf.radio.solver.constant.publishing import Published, leakage_tables
from torchkf.radio.solver.constant.ratios import Ratios, baselines_of, ratios_of, sample, sampled_steps
from torchkf.radio.solver.constant.start import Start
from torchkf.radio.solver.constant.terms import Constants, by_feed
from torchkf.radio.solver.constant.trust import trusted_power, uneven
from torchkf.radio.solver.editing import with_tables
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.fields import Target, unknown_fields
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import Changed, StepSource, for_equation, without_cross_hands
from torchkf.radio.solver.windows import track_windows, windows_apart
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel

SAMPLE = 4_000_000  # visibilities that are held at once
_MOST_ROUNDS, _MOST_RESTARTS = 3, 6
_FALLING = 0.8  # of the residuals' power, below which another start is worth while
_WORTH_A_ROUND = 0.1  # of the noise's power
_BLURRED = 0.02  # of the signal's power, from which the whole sample makes a poor first bandpass under such terms
_FIRST_SNR = 10.0  # of a feed in a channel, in the first bandpass under terms that shape the phase
_LARGEST_LEAKAGE = 0.2  # rms, beyond which the cross hands are not taken for leakage unasked


class TrackPass(Protocol):
    """Runs the tracker over a field and finishes it, without warnings."""

    def __call__(
        self, source: StepSource, sky: SkyModel | None, terms: Sequence[JonesTerm], reference: str | None
    ) -> Calibration: ...


def track_fields(
    track: TrackPass, sources: Sequence[StepSource], targets: Sequence[Target], terms: Sequence[JonesTerm]
) -> list[Calibration]:
    """Each field on its own, since their phases have nothing in common; but with one reference station."""
    results: list[Calibration] = []
    for source, target in zip(sources, targets, strict=True):
        results.append(track(source, target.sky, terms, results[0].summary["reference"] if results else None))
    return results


@dataclass(frozen=True)
class Solved:
    """The calibration of each field, and which constant terms they have.

    Attributes:
        shaped: whether the bandpass is more than a constant for each feed, once the tracked terms have their share.
        weighting: (baseline, channel, hand) the factor that makes the weights inverse variances.
        silent: (station, channel, hand) where there are data but no signal.
        polarisation: see `Leakage`.
    """

    results: list[Calibration]
    delays: bool
    bandpass: bool
    leakage: bool
    shaped: bool
    weighting: Tensor
    silent: Tensor
    polarisation: float


class InTurn:
    """Samples the fields and fits a first bandpass when it is made. ``known`` terms, such as a beam, are in the model.

    Attributes:
        runs, start: the sample against the uncorrupted model, and the fit to it.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        observation: Observation,
        track: TrackPass,
        known: Sequence[JonesTerm],
        *,
        robust: bool,
    ) -> None:
        self._targets, self._observation, self._track, self._robust = targets, observation, track, robust
        self._baselines = baselines_of(observation)
        self.runs = [run for number in range(len(targets)) for run in self._sample(number, known)]
        if empty := [target.name for number, target in enumerate(targets) if all(x.field != number for x in self.runs)]:
            where = f" in field {empty[0]}" if len(targets) > 1 else ""
            raise InputError(
                f"there are no usable data{where}: all are flagged, have zero weight or are zero, or the model is zero"
            )
        self.start = Start(self.runs, observation, unknown=unknown_fields(targets), robust=robust)

    def _sample(self, number: int, known: Sequence[JonesTerm]) -> list[Ratios]:
        source, sky = without_cross_hands(self._targets[number].source), self._targets[number].sky
        observation = source.observation.to(self._observation.frequencies.device)
        equation = MeasurementEquation(
            observation, sky and sky.to(observation.frequencies.device), known, dtype=torch.complex64
        )

        def model(step: Visibilities) -> Tensor:
            return equation({}, step.uvw, step.time, model=for_equation(step, equation).model)

        return sample(source, model, observation, SAMPLE // len(self._targets), number)

    def weight_power(self) -> float:
        """The power to which the data's weights should be raised: 1, unless they plainly do not follow the noise."""
        if not uneven(self.runs):
            return 1.0
        # The sample's weights hold the model too, and that part is right.
        weights, device = [], self._observation.frequencies.device
        for source in (without_cross_hands(target.source) for target in self._targets):
            budget, observation = SAMPLE // len(self._targets), source.observation.to(device)
            weights += [run.weight for run in sample(source, lambda x: torch.ones_like(x.data), observation, budget)]
        alike = [x.shape for x in weights] == [run.weight.shape for run in self.runs]
        return trusted_power(self.start.residuals(), weights) if alike else 1.0

    def solve(self, terms: Sequence[JonesTerm], *, bandpass: bool | None, leakage: bool | None) -> Solved:
        """Solve for these tracked terms, and for each constant term if it is True, or if it is None and needed."""
        moving = bool(shaping(terms, self._observation.frequencies)) and sum(run.steps for run in self.runs) > 1
        start = self._short_start() if moving and self.start.unexplained > _BLURRED else self.start
        silent = start.bandpass.by_channel(start.silent & self.start.silent)
        needed = start.bandpass.beats(among=~silent.all(1)) if bandpass is None else bandpass
        sources = [target.source for target in self._targets]
        leaked: Leakage | None = None
        for _ in range(needed * (_MOST_RESTARTS if self._misleading(terms) else moving)):
            # The first bandpass lacked these terms or rests on few data, and so do its noise levels and its outliers.
            first, earlier = self._first_response(start, silent, terms), self._weighting(start, silent)
            start = self._start_under(self._tracked(sources, first, silent, earlier, terms))
            if (earlier / start.levels.weighting)[earlier > 0].median() > _FALLING:
                break
        fitted = self._first_response(start, silent, terms) if needed else None
        weighting, results = self._weighting(start, silent), list[Calibration]()
        for number in range(_MOST_ROUNDS):
            if leaked is not None:
                sources = [_without_leakage(*pair) for pair in zip(self._targets, results, strict=True)]
            results = self._tracked(sources, fitted, silent, weighting, terms)
            gained, published = 0.0, None
            if fitted is not None:
                fitted, gained = self._refit(fitted, sources, results, start, weighting)
                results = [replace(x, constants=self._constants(fitted, silent, n)) for n, x in enumerate(results)]
                published = Published(results, fitted, optional=bandpass is None)
                results = published.results
            results = [
                x.for_observation(target.source.observation) for x, target in zip(results, self._targets, strict=True)
            ]
            if leakage is not False and (number == 0 or leaked is not None):
                before, (leaked, results) = leaked, self._leakage(results, forced=bool(leakage))
                gained += self._second_order(leaked, start, terms) if before is None else 0.0
            if gained < _WORTH_A_ROUND:
                break
        tables = [] if published is None else published.tables
        return Solved(
            [with_tables(x, tables + ([] if leaked is None else leakage_tables(leaked, x))) for x in results],
            delays=published is not None and published.has_delays,
            bandpass=published is not None and published.has_rest,
            leakage=leaked is not None,
            shaped=published is not None and published.shaped,
            weighting=weighting,
            silent=silent,
            polarisation=0.0 if leaked is None else leaked.polarisation,
        )

    def _misleading(self, terms: Sequence[JonesTerm]) -> bool:
        """Whether these terms hold what a first bandpass would take for its own, or for noise between its channels."""
        levels, windows = self.start.levels, len(self._observation.channel_windows.unique())
        spoiled = len(self.start.bandpass.segments) < windows or bool(levels.excess.max() > levels.thermal.median())
        return any(
            term.direction_dependent or (spoiled and part.per == "window") for term in terms for part in term.quantities
        )

    def _first_response(self, start: Start, silent: Tensor, terms: Sequence[JonesTerm]) -> Bandpass:
        fitted = start.first_response()
        if not any(term.kind == "full" for term in terms):
            return fitted
        # Parallel hands leave the phase between the feeds open, and such a term takes it to be 0 at one station.
        whole = ~silent.all(1).any(-1) & fitted.valid.all(-1).any(1)
        return fitted.times(fitted.values[int(whole.byte().argmax())].sgn().conj())

    def _weighting(self, start: Start, silent: Tensor) -> Tensor:
        return start.levels.weighting * self._baselines.product((~silent).float())

    def _tracked(
        self,
        sources: Sequence[StepSource],
        bandpass: Bandpass | None,
        silent: Tensor,
        weighting: Tensor,
        terms: Sequence[JonesTerm],
    ) -> list[Calibration]:
        """A pass of the tracker over each field, with the ``bandpass`` taken out."""
        constants = [self._constants(bandpass, silent, field) for field in range(len(sources))]
        seen = [self._seen(*pair, weighting, terms) for pair in zip(sources, constants, strict=True)]
        results = track_fields(partial(self._track_field, weighting), seen, self._targets, terms)
        return [replace(result, constants=own) for result, own in zip(results, constants, strict=True)]

    def _start_under(self, results: Sequence[Calibration]) -> Start:
        """A fresh fit to the sample, with the tracked terms in its model."""
        runs, budget = [], SAMPLE // len(self._targets)
        for number, (target, result) in enumerate(zip(self._targets, results, strict=True)):
            source, tracked = self._against_tracked(target.source, result)
            runs += sample(source, tracked.predicted, tracked.equation.observation, budget, number)
        return Start(runs, self._observation, robust=self._robust) if runs else self.start

    def _against_tracked(self, source: StepSource, result: Calibration) -> tuple[StepSource, Calibration]:
        """The parallel hands, and their model under the tracked terms alone."""
        source, constants = without_cross_hands(source), result.constants
        assert constants is not None
        plain = replace(Constants.unity(self._baselines.stations, constants.frequencies), spectrum=constants.spectrum)
        return source, replace(result, constants=plain).for_observation(source.observation)

    def _track_field(
        self,
        weighting: Tensor,
        source: StepSource,
        sky: SkyModel | None,
        terms: Sequence[JonesTerm],
        reference: str | None,
    ) -> Calibration:
        if not windows_apart(source.observation, terms):
            return self._track(source, sky, terms, reference)
        usable = weighting.any(-1).any(0) & self.start.bandpass.precision.any(-1).any(0)
        return track_windows(lambda window, name: self._track(window, sky, terms, name), source, reference, usable)

    def _short_start(self) -> Start:
        """A fit to as few steps as give a fair bandpass, since it would blur as the tracked terms move."""
        bandpass, steps = self.start.bandpass, sum(run.steps for run in self.runs)
        signal = bandpass.precision * power(bandpass.values)
        needed = math.ceil(_FIRST_SNR**2 * steps / float(signal[signal > 0].median()))
        heard = (bandpass.by_segment(bandpass.precision).gt(0) & ~self.start.silent).flatten(1).any(1)
        if self._baselines.product(heard.float()).sum() <= heard.sum():
            needed = max(needed, 2)  # with so few baselines, only a second step tells the noise from the response
        known = [run for run in self.runs if run.field not in unknown_fields(self._targets)]
        counts = [self._baselines.gather(run.weight.sum((2, 3))).count_nonzero(0) for run in known]
        run, count = max(zip(known, counts, strict=True), key=lambda pair: int(pair[1].max()))
        first = max(0, min(int(count.argmax()), run.steps - needed))
        if needed >= steps or steps == 1:
            return self.start
        return Start([run[first : first + needed]], self._observation, robust=self._robust)

    def _constants(self, bandpass: Bandpass | None, silent: Tensor, field: int) -> Constants:
        frequencies, valid = self._observation.frequencies, ~silent if bandpass is None else bandpass.valid & ~silent
        response = torch.ones_like(valid, dtype=torch.complex64) if bandpass is None else bandpass.values
        return Constants(frequencies, by_feed(response), by_feed(valid), self.start.spectra[field])

    def _seen(
        self, source: StepSource, constants: Constants, weighting: Tensor, terms: Sequence[JonesTerm]
    ) -> StepSource:
        """What the tracker is to see: no bandpass, and weights that are inverse variances."""
        if not any(term.kind == "full" for term in terms):
            source = without_cross_hands(source)
        rows, columns = ([hand[end] for hand in source.observation.hands] for end in (0, 1))
        response, root = constants.response, by_feed(weighting).sqrt()
        factor = response[..., rows][self._baselines.first] * response[..., columns].conj()[self._baselines.second]
        factor *= constants.spectrum[:, None]
        undo, weighting = factor.reciprocal(), power(factor) * root[..., rows] * root[..., columns]

        def change(step: Visibilities) -> Visibilities:
            step = step.to(undo.device)
            return replace(step, data=step.data * undo, weight=step.weight * weighting)

        return Changed(source, change, source.observation)

    def _refit(
        self,
        bandpass: Bandpass,
        sources: Sequence[StepSource],
        results: Sequence[Calibration],
        start: Start,
        weighting: Tensor,
    ) -> tuple[Bandpass, float]:
        """The bandpass that suits the tracked terms over all the data, and its gain over the noise's power."""
        product, count = self._baselines.product(bandpass.values), 0

        def summed(run: Ratios) -> BaselineSums:
            nonlocal count
            weight = run.weight * weighting[:, None]
            if self._robust:
                weight.masked_fill_(outliers(power(run.values - product[:, None]).mul_(weight), self._baselines), 0)
            count += int(weight.count_nonzero())
            return BaselineSums((run.values * weight).sum(1), weight.sum(1))

        sums = reduce(add, (summed(run) for pair in zip(sources, results, strict=True) for run in self._batches(*pair)))
        fitted = fit_bandpass(sums, bandpass, self._baselines, start.levels, retune=count > 1.5 * start.count)
        gained = (
            sums.explained(self._baselines.product(fitted.values)).double().sum()
            - sums.explained(product).double().sum()
        )
        return fitted, float(gained) / max(count, 1)

    def _batches(self, source: StepSource, result: Calibration) -> Iterator[Ratios]:
        """All of a field's data against the tracked terms alone."""
        source, tracked = self._against_tracked(source, result)
        observation, steps = tracked.equation.observation, source.steps(0, None)
        length = max(1, SAMPLE // 4 // math.prod(observation.shape))
        for _ in range(0, len(observation.times), length):
            yield ratios_of(islice(steps, length), tracked.predicted, observation)

    def _leakage(self, results: list[Calibration], *, forced: bool) -> tuple[Leakage | None, list[Calibration]]:
        """From the field with the most signal: first on its sample, which decides whether to go on."""
        if len(self._observation.correlations) < 4:
            return None, results
        power_of = [x.summary["steps"] / max(x.summary["residual"], 1e-6) ** 2 for x in results]
        field = power_of.index(max(power_of))
        target, result = self._targets[field], results[field]
        solve = partial(solve_leakage, polarisation_known=not target.assumed)
        segments = self.start.bandpass.segments
        leakage = solve(sampled_steps(target.source, SAMPLE // 4), result, segments)
        if not (
            forced or (leakage.detected and float(power(leakage.values[leakage.measured]).mean()) < _LARGEST_LEAKAGE**2)
        ):
            return None, results
        leakage = solve(target.source.steps(0, None), result, segments, leakage)
        with_leakage = []
        for number, result in enumerate(results):
            assert result.constants is not None
            phase = leakage.cross_phase if number == field else None
            with_leakage.append(
                replace(result, constants=replace(result.constants, leakage=leakage.values, cross_phase=phase))
            )
        return leakage, with_leakage

    def _second_order(self, leakage: Leakage | None, start: Start, terms: Sequence[JonesTerm]) -> float:
        """The power, over the noise's, of what leakage adds to the data that the tracker saw."""
        if leakage is None:
            return 0.0
        signal = float((start.bandpass.precision * power(start.bandpass.values)).sum()) / (2 * start.count)
        polarised = any(target.sky is None or target.sky.polarised for target in self._targets)
        size = float(power(leakage.values).mean())
        return signal * size * (1 if any(term.kind == "full" for term in terms) else size + 0.01 * polarised)


def _without_leakage(target: Target, result: Calibration) -> StepSource:
    """The field's data less what the leakage adds to its model."""
    assert result.constants is not None
    tight = replace(result, constants=replace(result.constants, leakage=None, cross_phase=None))

    def change(step: Visibilities) -> Visibilities:
        leaked = (result.predicted(step) - tight.predicted(step)).nan_to_num(0.0).to(step.data.device)
        return replace(step, data=step.data - (leaked * step.data.ne(0)).to(step.data.dtype))

    return Changed(target.source, change, target.source.observation)
