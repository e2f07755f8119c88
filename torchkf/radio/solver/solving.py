"""From fields and a request to a judged calibration: the terms are chosen, solved and then checked on the residuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.auto import BANDPASS, DELAY, FARADAY, GAIN, LEAKAGE, Candidates, Item, SolveRequest
from torchkf.radio.solver.constant.ratios import Ratios, parallel_hands, ratios_of, sample, sampled_steps
from torchkf.radio.solver.constant.terms import Constants, by_feed
from torchkf.radio.solver.cross_hands import show_rotation
from torchkf.radio.solver.diagnosis import Diagnosis, diagnose
from torchkf.radio.solver.editing import without_feeds
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.fields import Target, joined, transfer_flux
from torchkf.radio.solver.in_turn import SAMPLE, InTurn, Solved, TrackPass, track_fields
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import with_weight_power, without_cross_hands
from torchkf.radio.solver.verdict import Summary, listed, review, with_faults
from torchkf.radio.solver.windows import windows_apart
from torchkf.visibilities.data import Observation

_MOST_TRIES = 3


class _Attempt(NamedTuple):
    """A solution with the tracked terms that `auto` chose as ``words``: for each field, judged, and its diagnosis."""

    words: list[str]
    solved: Solved
    results: list[Calibration]
    found: list[Diagnosis]


class Solving:
    """One run of the calibrator over data that can be read again. ``observation`` is on the device to work on."""

    def __init__(
        self, targets: Sequence[Target], observation: Observation, request: SolveRequest, track: TrackPass
    ) -> None:
        if not parallel_hands(observation):
            raise InputError(f"calibration needs a parallel hand; the data have {', '.join(observation.correlations)}")
        if request.leakage and len(observation.correlations) < 4:
            raise InputError(
                f"leakage needs all four correlations; the data have {', '.join(observation.correlations)}"
            )
        self._targets, self._observation, self._request, self._track = targets, observation, request, track
        self._candidates = Candidates(observation)

    @torch.no_grad()
    def run(self) -> Calibration:
        """The calibration of all the fields together."""
        results = self._with_constants() if self._request.constant else self._tracked(self._request.items)
        return joined(self._targets, transfer_flux(self._targets, results) if len(results) > 1 else results)

    def _tracked(self, items: Sequence[Item]) -> list[Calibration]:
        terms, sources = self._request.terms(items), [target.source for target in self._targets]
        if not any(term.kind == "full" for term in terms):
            sources = [without_cross_hands(source) for source in sources]
        results = track_fields(self._track, sources, self._targets, terms)
        return [
            self._judged(
                result.for_observation(target.source.observation), self._diagnosis(target, result), terms, False
            )
            for target, result in zip(self._targets, results, strict=True)
        ]

    def _with_constants(self) -> list[Calibration]:
        request = self._request
        known = [term for term in request.terms(request.items) if not term.quantities]
        turns = InTurn(self._targets, self._observation, self._track, known, robust=request.robust)
        if (exponent := turns.weight_power()) < 1:
            self._targets = [replace(x, source=with_weight_power(x.source, exponent)) for x in self._targets]
            del turns
            turns = InTurn(self._targets, self._observation, self._track, known, robust=request.robust)
        results = self._chosen(turns)
        return [replace(result, summary=result.summary | {"weight_power": exponent}) for result in results]

    def _chosen(self, turns: InTurn) -> list[Calibration]:
        request, words = self._request, list[str]()
        if request.auto:
            first = diagnose(turns.start.residuals(), self._observation, self._candidates.shapes, robust=False)
            words = self._candidates.choose(first, [], first=True)
        wanted = {name: asked or (None if request.auto else False) for name, asked in self._asked().items()}
        attempts = []
        for _ in range(_MOST_TRIES):
            attempts.append(last := self._attempt(turns, words, wanted))
            more = self._next(words, last.results, last.found) if request.auto else words
            if (
                request.auto
                and not last.solved.bandpass
                and any(BANDPASS in x.summary["missing"] for x in last.results)
            ):
                wanted["bandpass"] = True
            elif more == words:
                break
            words = more
        best = max(attempts, key=lambda attempt: sum(diagnosis.explained for diagnosis in attempt.found))
        if request.auto and self._rotated(best):
            trial = self._attempt(turns, [*best.words, FARADAY], wanted)
            best = min(best, trial, key=partial(self._misfit, weighting=best.solved.weighting))
        return self._simpler(best.solved, self._items(best.words)) or best.results

    def _attempt(self, turns: InTurn, words: list[str], wanted: dict[str, bool | None]) -> _Attempt:
        items = self._items(words)
        terms = self._request.terms(items)
        solved, results, found = turns.solve(terms, **wanted), [], []
        for number, (target, result) in enumerate(zip(self._targets, solved.results, strict=True)):
            found.append(diagnosis := self._diagnosis(target, result, solved.weighting))
            described = self._described(result, solved, turns, number, items, diagnosis)
            results.append(self._judged(described, diagnosis, terms, True))
        return _Attempt(words, solved, results, found)

    def _rotated(self, attempt: _Attempt) -> bool:
        """Whether Faraday rotation is worth a try. On circular feeds it is a phase, which the other terms hold."""
        mixing = any(term.kind == "full" for term in self._request.terms(self._items(attempt.words)))
        pairs = zip(self._targets, attempt.results, strict=True)
        return (
            self._candidates.rotatable
            and not mixing
            and any(show_rotation(sampled_steps(target.source, SAMPLE // 4), result) for target, result in pairs)
        )

    def _misfit(self, attempt: _Attempt, weighting: Tensor) -> float:
        """What it leaves of a sample of all the correlations."""
        total, root = 0.0, weighting.sqrt()
        rows, columns = ([hand[end] for hand in self._observation.hands] for end in (0, 1))
        for target, result in zip(self._targets, attempt.results, strict=True):
            for step in (step.to(root.device) for step in sampled_steps(target.source, SAMPLE // 4)):
                squares = power(step.data - result.predicted(step).nan_to_num(0.0)) * step.weight
                # Interference must not decide it.
                total += float((squares * root[..., rows] * root[..., columns]).log1p().nansum(dtype=torch.float64))
        return total

    def _asked(self) -> dict[str, bool]:
        return {"bandpass": self._request.bandpass, "leakage": self._request.leakage}

    def _items(self, words: Sequence[str]) -> list[Item]:
        """What was asked for, and those of the chosen words that can go with it."""
        items = list(self._request.items)
        for word in words:
            try:
                self._request.build([*items, word])
            except InputError:
                continue
            items.append(word)
        return items or [GAIN]

    def _next(self, words: list[str], results: Sequence[Calibration], found: Sequence[Diagnosis]) -> list[str]:
        for result, diagnosis in zip(results, found, strict=True):
            faults = {entry["fault"] for entry in result.summary["stations"].values()}
            # Where the lock was lost there are no residuals to show that a free phase is needed.
            lost = replace(diagnosis, steps=diagnosis.misfit) if faults & {"lock lost", "poor fit"} else diagnosis
            words = self._candidates.choose(lost, words, first=False)
        return words

    def _simpler(self, solved: Solved, items: list[Item]) -> list[Calibration] | None:
        """The tracked terms alone, if the bandpass is flat and they fit; their means are then far better known."""
        request = self._request
        if not request.auto or request.bandpass or solved.leakage or solved.shaped or not solved.bandpass:
            return None
        if solved.delays or windows_apart(self._observation, request.terms(items)):
            return None
        alone = self._tracked(items)
        if not all(result.locked and not result.summary["notes"] for result in alone):
            return None
        return [replace(result, summary=result.summary | {"solved": _words(items)}) for result in alone]

    def _diagnosis(self, target: Target, result: Calibration, weighting: Tensor | None = None) -> Diagnosis:
        source = without_cross_hands(target.source)
        own = result.for_observation(source.observation)
        observation = own.equation.observation
        runs = sample(source, own.predicted, observation, SAMPLE // (4 if weighting is None else 2))
        runs = runs or [ratios_of(source.steps(0, 1), own.predicted, observation)]
        # Weights of raw data can be of any size, and their squares must fit single precision.
        largest = max(float(run.weight.max()) for run in runs) or 1.0
        for run in runs:
            run.weight.mul_(1 / largest if weighting is None else weighting[:, None])
        return diagnose(runs, observation, self._candidates.shapes, robust=self._request.robust)

    def _judged(
        self, result: Calibration, diagnosis: Diagnosis, terms: Sequence[JonesTerm], constant: bool
    ) -> Calibration:
        stations, summary = self._observation.stations, result.summary | {"model_error": self._request.model_error}
        if diagnosis.dead.any():
            constants = result.constants or Constants.unity(len(stations), self._observation.frequencies)
            constants = replace(constants, valid=constants.valid & ~by_feed(diagnosis.dead)[:, None])
            result = without_feeds(replace(result, constants=constants), diagnosis.dead)
            summary = with_faults(summary, {stations[n]: "dead feed" for n in diagnosis.dead.any(-1).nonzero()[:, 0]})
        remedies = self._candidates.remedies(
            diagnosis, terms, bandpass=constant and BANDPASS in result.summary["solved"]
        )
        return replace(result, summary=review(summary, diagnosis, remedies))

    def _described(
        self,
        result: Calibration,
        solved: Solved,
        turns: InTurn,
        field: int,
        items: Sequence[Item],
        diagnosis: Diagnosis,
    ) -> Calibration:
        """With a summary that is about the raw data and all the terms, where the tracker's was about what it saw."""
        constant = {DELAY: solved.delays, BANDPASS: solved.bandpass, LEAKAGE: solved.leakage}
        runs = [run for run in turns.runs if run.field == field]
        summary = result.summary | {
            "solved": [*_words(items), *(word for word, done in constant.items() if done)],
            "reduced_chi2_before": _misfit_before(runs, solved.weighting) / diagnosis.level,
            "reduced_chi2_after": diagnosis.misfit / diagnosis.noise,
            "residual": (diagnosis.misfit / diagnosis.signal) ** 0.5,
            "noise": float(diagnosis.level / solved.weighting[solved.weighting > 0].median()) ** 0.5,
            "notes": [] if solved.bandpass else result.summary["notes"],
        }
        if solved.polarisation:
            summary["polarisation"] = solved.polarisation
        return replace(result, summary=self._with_silence(summary, solved, result))

    def _with_silence(self, summary: Summary, solved: Solved, result: Calibration) -> Summary:
        """The tracker never saw the silent feeds and windows, and under a bandpass whole turns mean nothing."""
        observation, faults, places = self._observation, {}, []
        windows = observation.channel_windows
        for station in solved.silent.flatten(1).any(1).nonzero()[:, 0].tolist():
            name, silent = observation.stations[station], solved.silent[station]
            if summary["stations"][name]["fault"] == "no data":
                faults[name] = "no signal"
            elif silent.all(0).any():
                faults[name] = "dead feed"
            else:
                places += [f"{name} (window {window})" for window in windows[silent.any(-1)].unique().tolist()]
        assert result.constants is not None
        unsolved = result.tracked.any(0) & ~result.constants.valid.flatten(1).any(1)
        faults |= {observation.stations[station]: "no signal" for station in unsolved.nonzero()[:, 0].tolist()}
        notes = [f"there is no signal, and so no solution, in some spectral windows: {listed(places)}"] * bool(places)
        return with_faults(summary, faults, ["ambiguous turns"] * solved.bandpass) | {"notes": summary["notes"] + notes}


def _words(items: Sequence[Item]) -> list[str]:
    return [word for item in items for word in ([item] if isinstance(item, str) else [x.name for x in item.quantities])]


def _misfit_before(runs: Sequence[Ratios], weighting: Tensor) -> float:
    """The mean weighted square of the data less the model times its best scale."""
    sums = torch.zeros(4, dtype=torch.float64)
    for run in runs:
        weight = run.weight * weighting[:, None]
        parts = (weight.sign(), weight, weight * run.values.real, weight * power(run.values))
        sums += torch.stack([part.sum(1).double().sum() for part in parts]).cpu()
    count, model, cross, data = sums.tolist()
    return (data - cross**2 / model) / count
