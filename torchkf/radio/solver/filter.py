"""The calibrator as a module: batched over observations, and differentiable."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters.compiled.eligibility import are_plain, need_gradient, torch_is_watching
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.history import referenced
from torchkf.radio.solver.lock import Lock, combined, evidence_of, lock_sequence
from torchkf.radio.solver.problem import CalibrationProblem, plain_engine, usual_step
from torchkf.radio.solver.refining.dynamics import Dynamics, ProcessNoise, StationModes
from torchkf.radio.solver.refining.record import StepEvidence, anchors, split_runs
from torchkf.radio.solver.refining.smoothing import (
    Estimates,
    Moments,
    RunOutline,
    SecondPass,
    chosen_evolution,
)
from torchkf.radio.solver.terms import build_terms
from torchkf.radio.solver.verdict import MODEL_ERROR
from torchkf.radio.sources import detached
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel


@dataclass(frozen=True, eq=False)
class FilteredSolutions:
    """What `CalibrationFilter` returns. All is in double precision.

    Attributes:
        values, sigmas: for each quantity (..., step, station, ...), as `MeasurementEquation` takes them. Phases,
            clocks and TEC are relative to ``reference``.
        log_likelihood: (...) of the visibilities between locked stations, the sum of ``step_log_likelihood``.
        step_log_likelihood: (..., step) each step's, given the steps before.
        locked: (...) whether the fit is credible, as `Calibration.locked`.
        tracked: (..., step, station) whether the station's data were used. Elsewhere its values are predictions.
        reference: (...) the first station, or if that was never locked the first of those with the most data.
    """

    values: dict[str, Tensor]
    sigmas: dict[str, Tensor]
    log_likelihood: Tensor
    step_log_likelihood: Tensor
    locked: Tensor
    tracked: Tensor
    reference: Tensor


class CalibrationFilter(nn.Module):
    """Solves for Jones terms in a batch of observations, with the lock-on, filter and smoother of `calibrate`.

    Locking on branches on values. It runs for each sequence without gradient, and fixes the points of linearisation,
    the outliers, the noise level, the jumps and the whole turns of phase. Given those, the result is differentiable
    in the process noises, the evolution, the sky model, the terms' own parameters, the weights and the data.

    Args:
        observation: the stations, baselines, channels and correlations that all sequences share.
        sky: the sky model, or None if each call brings ``model`` visibilities. Any of its tensors that is an
            `nn.Parameter` becomes a parameter of the filter.
        solve: names as for `calibrate`, or `JonesTerm` objects.
        learnable: whether the process noises are parameters. Otherwise they are fitted to each sequence.
        evolution: a model of the TEC and its rate, such as a `RecurrentEvolution`, or its checkpoint.
        dynamics: ``trend``, ``random-walk`` or ``learned``, as for `calibrate`.
        process_noise: by quantity, the variance that its value gains in a second, or a pair of that and the
            variance that its rate gains. Learnable noises start there; others are then held there.
        directions, robust, compiled, model_error: as for `calibrate`.

    Attributes:
        equation: the `MeasurementEquation`, which holds the sky model and the terms.
        dynamics: the learnable noises, as ``log_level`` and ``log_rate`` by quantity.

    Raises:
        InputError: a term or quantity is unknown, or ``evolution`` has no TEC to act on.

    Example:
        >>> from torchkf.radio import CalibrationFilter, Scenario, simulate
        >>> run = simulate(Scenario(stations=4, channels=8, steps=3, effects="clock", sources=1))
        >>> kf = CalibrationFilter(run.observation, run.sky, "clock", learnable=True, compiled=False)
        >>> given = run.tensors()
        >>> out = kf(given["data"], given["weight"], given["uvw"], given["time"])
        >>> bool(out.locked), bool((out.values["clock"] - given["clock"]).abs().max() < 1e-10)
        (True, True)
        >>> (-out.log_likelihood).backward()
    """

    def __init__(
        self,
        observation: Observation,
        sky: SkyModel | None,
        solve: str | JonesTerm | Sequence[str | JonesTerm] = "gain",
        *,
        learnable: bool = False,
        evolution: nn.Module | str | os.PathLike[str] | None = None,
        dynamics: str = "trend",
        process_noise: Mapping[str, float | tuple[float, float]] | None = None,
        directions: str = "auto",
        robust: bool = True,
        compiled: bool = True,
        model_error: float = MODEL_ERROR,
    ) -> None:
        super().__init__()
        if not 0 <= model_error < 1:
            raise InputError(f"the model error is a share of the signal, from 0 to below 1, not {model_error}")
        self.model_error = model_error
        self.robust, self.compiled, self.trends = robust, compiled, dynamics != "random-walk"
        problem = CalibrationProblem(observation, sky and detached(sky), build_terms(solve), directions=directions)
        self.equation = MeasurementEquation(
            observation, sky, problem.equation.terms, directions=directions, compiled=compiled
        )
        self.evolution = chosen_evolution(problem.equation.quantities, dynamics, evolution)
        self._falls_back, self._blocks = dynamics == "learned", problem.solved_blocks
        self._solved, self._tracked, self._band = problem.solved, problem.engine.layout, problem.band
        used = torch.cat([observation.antenna1, observation.antenna2]).bincount(minlength=problem.solved.stations) > 0
        modes = StationModes.of(observation.positions, used)
        self.dynamics = Dynamics(
            problem.solved, modes, problem.tick, process_noise or {}, learnable=learnable, trends=self.trends
        )

    @property
    def sky(self) -> SkyModel | None:
        """The sky model. It may be replaced by another of the same sources."""
        return self.equation.sky

    @sky.setter
    def sky(self, sky: SkyModel | None) -> None:
        self.equation.sky = sky

    @property
    def process_noise(self) -> dict[str, tuple[Tensor, Tensor]]:
        """For each quantity whose noise is given or learned, the variances that its value and rate gain in a second."""
        return self.dynamics.variances()

    def forward(
        self,
        data: Tensor,
        weight: Tensor,
        uvw: Tensor,
        time: Tensor,
        *,
        model: Tensor | None = None,
        lock: Sequence[Lock] | None = None,
    ) -> FilteredSolutions:
        """Each step's solutions from the data up to that step.

        The leading axes of all arguments broadcast.

        Args:
            data: (..., step, baseline, channel, correlation), complex. In complex128 the evidence is found in
                double precision.
            weight: like ``data``, the relative inverse variance; 0 for missing data.
            uvw: (..., step, baseline, 3), metres.
            time: (..., step) ascending, UTC seconds since MJD 0, in float64.
            model: like ``data``, to stand in for the sky.
            lock: what `lock` gave for the same data, to spare locking on again.

        Raises:
            InputError: a shape does not fit the observation, or a sequence has no usable data.
        """
        return self._solve(data, weight, uvw, time, model, lock, smooth=False)

    def smooth(
        self,
        data: Tensor,
        weight: Tensor,
        uvw: Tensor,
        time: Tensor,
        *,
        model: Tensor | None = None,
        lock: Sequence[Lock] | None = None,
    ) -> FilteredSolutions:
        """Each step's solutions from all the data. The arguments and errors are those of `forward`."""
        return self._solve(data, weight, uvw, time, model, lock, smooth=True)

    @torch.no_grad()
    def lock(
        self, data: Tensor, weight: Tensor, uvw: Tensor, time: Tensor, *, model: Tensor | None = None
    ) -> list[Lock]:
        """Lock on to each sequence. With the result as ``lock``, `forward` and `smooth` read no value on the host.

        Returns:
            One lock for each sequence, in the order of the flattened batch.
        """
        _, sequences = self._sequences(data, weight, uvw, time, model)
        equation, sky, locks = self.equation, self.equation.sky, []
        problem = CalibrationProblem(
            equation.observation,
            sky and detached(sky),
            list(equation.terms),
            directions=equation.division,
            compiled=self.compiled,
            units=self._tracked.units,
        )
        for *tensors, times in sequences:
            problem.tick = usual_step(times, equation.observation.interval)
            steps = _steps([x if x is None else x.detach() for x in tensors], times.tolist())
            fit = not self.dynamics.complete
            locks.append(
                lock_sequence(
                    problem, steps, robust=self.robust, trends=self.trends, fit=fit, model_error=self.model_error
                )
            )
        return locks

    def _sequences(
        self, data: Tensor, weight: Tensor, uvw: Tensor, time: Tensor, model: Tensor | None
    ) -> tuple[torch.Size, list[tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor]]]:
        """The shape of the batch, and each sequence's tensors."""
        shape = self.equation.observation.shape
        if not isinstance(data, Tensor) or not data.is_complex() or data.ndim < 4 or data.shape[-3:] != shape:
            raise InputError(f"data must be a complex tensor (..., step, baseline, channel, correlation), with {shape}")
        if (model is None) == (self.equation.sky is None):
            raise InputError("give the filter a sky model or each call a model, and not both")
        if time.dtype != torch.float64:
            raise InputError(f"time must be float64, not {time.dtype}: single precision rounds a date to minutes")
        steps, given = data.shape[-4], {"data": data, "weight": weight, "uvw": uvw, "model": model, "time": time}
        own = dict.fromkeys(given, (steps, *shape)) | {"uvw": (steps, shape[0], 3), "time": (steps,)}
        for name, x in given.items():
            if x is not None and x.shape[-len(own[name]) :] != own[name]:
                raise InputError(f"{name} has shape {tuple(x.shape)}; expected (..., {str(own[name])[1:]}")
        batches = {name: tuple(x.shape[: -len(own[name])]) for name, x in given.items() if x is not None}
        try:
            batch = torch.broadcast_shapes(*batches.values())
        except RuntimeError as error:
            raise InputError(f"the batches do not broadcast: {batches}") from error
        if not (count := math.prod(batch)) or not steps:
            raise InputError(f"data is empty, with shape {tuple(data.shape)}")
        parts = [[None] * count if x is None else _unbound(x, batch, own[name]) for name, x in given.items()]
        return batch, list(zip(*parts, strict=True))

    def _solve(
        self,
        data: Tensor,
        weight: Tensor,
        uvw: Tensor,
        time: Tensor,
        model: Tensor | None,
        locks: Sequence[Lock] | None,
        *,
        smooth: bool,
    ) -> FilteredSolutions:
        batch, sequences = self._sequences(data, weight, uvw, time, model)
        reused = locks is not None
        locks = self.lock(data, weight, uvw, time, model=model) if locks is None else locks
        if [len(lock.times) for lock in locks] != [data.shape[-4]] * len(sequences):
            raise InputError(f"lock is not for these data, of batch {tuple(batch)} and {data.shape[-4]} steps")
        inputs = [data, weight, uvw, model, *self.equation.parameters(), *self.equation.buffers()]
        # What can be learned may have changed since a lock was made.
        changing = any(x is not None and x.requires_grad for x in inputs) if reused else need_gradient(inputs)
        evidence = [lock.evidence for lock in locks]
        if changing or data.dtype == torch.complex128:
            engine = plain_engine(self.equation, self._tracked, self._band, data.dtype)
            evidence = [
                evidence_of(
                    lock,
                    engine,
                    _steps(tensors, lock.times),
                    anchors(self._solved, lock.outline.reference),
                    unchanged=not reused,
                )
                for lock, (*tensors, _) in zip(locks, sequences, strict=True)
            ]
        mean, variance, log_likelihood = self._second_pass(locks, evidence, smooth)
        offset, doubt, locked, tracked = (
            torch.stack([getattr(lock, name) for lock in locks]) for name in ("offset", "doubt", "locked", "tracked")
        )
        variance = variance + doubt
        sigma = torch.where(variance > 0, variance, 1.0).sqrt() * (variance > 0)  # the reference's has no gradient
        reference = self._solved.indices([lock.outline.reference for lock in locks])

        def shaped(values: Tensor) -> Tensor:
            return values.reshape((*batch, *values.shape[1:]))

        values, sigmas = (self._solved.unpack(shaped(x)) for x in (mean + offset[:, None], sigma))
        others = map(shaped, (log_likelihood.sum(-1), log_likelihood, locked, tracked, reference))
        return FilteredSolutions(values, sigmas, *others)

    def _second_pass(self, locks: Sequence[Lock], evidence: Sequence[StepEvidence], smooth: bool) -> Moments:
        """(sequence, step, ...). The kernel takes one sequence at a time, and the core all of like stations."""
        by_kernel = self.compiled and are_plain([self._band], torch.float64) and not torch_is_watching()
        by_kernel = by_kernel and (self.evolution is None or len(locks) == 1)
        groups: dict[object, list[int]] = {}
        for number, outline in enumerate(lock.outline for lock in locks):
            stations = outline.stations if self.evolution is not None else ()
            groups.setdefault(number if by_kernel else (outline.reference, stations), []).append(number)
        found: dict[int, Iterable[Tensor]] = {}
        for numbers in groups.values():
            join = (lambda tensors: tensors[0]) if by_kernel else torch.stack
            joined = [combined([locks[n].outline for n in numbers], join)]
            joined += [
                combined([locks[n].noise for n in numbers], join),
                combined([evidence[n] for n in numbers], join),
            ]
            moments = self._moments(*joined, smooth, by_kernel)  # type: ignore[call-arg]
            found |= {numbers[0]: moments} if by_kernel else dict(zip(numbers, zip(*moments, strict=True), strict=True))
        mean, variance, log_likelihood = map(torch.stack, zip(*(found[n] for n in range(len(locks))), strict=True))
        return mean, variance, log_likelihood

    def _moments(
        self, outline: RunOutline, fitted: ProcessNoise, evidence: StepEvidence, smooth: bool, by_kernel: bool
    ) -> Moments:
        layout, count = self._solved, outline.dt.shape[-1]
        noise, anchor = self.dynamics(layout, outline.reference, fitted), anchors(layout, outline.reference)
        runs = split_runs(count, layout.size, outline.tick.numel())
        options = {"trends": self.trends, "compiled": by_kernel, "positions": self.equation.observation.positions}

        blocks = self._blocks and [index.cpu() for index in self._blocks] if by_kernel else None

        def during(steps: slice) -> StepEvidence:
            return combined(
                [evidence],
                lambda tensors: tensors[0].narrow(outline.dt.ndim - 1, steps.start, steps.stop - steps.start),
            )

        def estimates(evolution: nn.Module | None) -> Iterable[Estimates]:
            second = SecondPass(layout, outline, noise, blocks=blocks, evolution=evolution, **options)  # type: ignore[arg-type]
            return second.run(during, runs, smooth=smooth)

        if not self._falls_back:
            return _gathered(estimates(self.evolution), anchor, smooth)
        from torchkf.radio.learned.fallback import Fallback

        fallback = Fallback(layout, outline.reference)
        both = fallback.follow(estimates(None), estimates(self.evolution), during)
        mean, variance, log_likelihood = _gathered(both, anchor, smooth)
        change = fallback.amendment(smoothed=smooth)
        # The likelihood is the filter's, whether or not the solutions are smoothed.
        lead = fallback.amendment(smoothed=False).log_likelihood
        return mean + change.mean, variance + change.variance, log_likelihood + lead

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self._band[:0]).device
        self._solved, self._tracked, self._band = (
            self._solved.to(device),
            self._tracked.to(device),
            self._band.to(device),
        )
        return super()._apply(fn, recurse)


def _unbound(tensor: Tensor, batch: torch.Size, own: tuple[int, ...]) -> list[Tensor]:
    """Views of each sequence, with no copy of what the sequences share."""
    parts = [tensor.expand(*batch, *own)]
    for _ in batch:
        parts = [each for part in parts for each in part.unbind(0)]
    return parts


def _steps(tensors: Sequence[Tensor | None], times: Sequence[float]) -> list[Visibilities]:
    data, weight, uvw, model = ([None] * len(times) if x is None else x.unbind(0) for x in tensors)
    return list(map(Visibilities, range(len(times)), times, data, weight, uvw, model))


def _gathered(estimates: Iterable[Estimates], anchor: Tensor, smooth: bool) -> Moments:
    moments, terms = {}, []
    for steps, smoothed, mean, cov, log_likelihood in estimates:
        terms += [] if log_likelihood is None else [log_likelihood]
        if smoothed == smooth:
            moments[steps.start] = referenced(anchor, mean, cov)
    mean, variance = (
        torch.cat(parts, -2) for parts in zip(*(moments[start] for start in sorted(moments)), strict=True)
    )
    return mean, variance, torch.cat(terms, -1)
