"""The interface that every filter shares."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError, NumericalError
from torchkf.filters import smoothing
from torchkf.filters.backward import Prediction
from torchkf.filters.choice import is_sound, is_wide
from torchkf.filters.finishing import add_details, finished
from torchkf.filters.forecast import Forecast, forecast, observed
from torchkf.filters.forms import SQUARE_ROOT, STANDARD, named_form
from torchkf.filters.forms.form import Form
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.loop import Mode, Record, Shortcut, Step, record, walk
from torchkf.filters.readings import Readings, single_reading
from torchkf.filters.result import FilterResult
from torchkf.filters.robust import OutlierRule
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.covariance import Factor
from torchkf.linalg.precision import in_full_precision
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.gaussian import Gaussian, in_precision_of, symmetrised, within
from torchkf.models.information import StructuredObservation
from torchkf.models.parts import OF_PREDICTION, OF_UPDATE, Parts, checked_part, is_function
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Update

Times = Any  # numbers in a tensor, an array or a list; None if the model takes no time


class Inputs(NamedTuple):
    """What a pass is given besides its data and its prior."""

    times: Times = None
    controls: Any = None
    lengths: Any = None
    extra_noise: Any = None
    step: int | None = None


class Filter(nn.Module):
    """Base class of the filters. A filter holds a model and settings, and no belief."""

    def __init__(self, model: StateSpaceModel, method: Method, form: str | None, validate: bool) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise InputError(f"model must be a StateSpaceModel, not {type(model).__name__}")
        if not isinstance(method.robust, OutlierRule | None):
            raise InputError(f"robust must be a Gate or a StudentT, not {method.robust!r}")
        self.model, self.method, self.validate = model, method, validate
        self.form = None if form is None else named_form(form).name

    def forward(
        self,
        y: Any,
        prior: Gaussian,
        *,
        times: Times = None,
        controls: Tensor | None = None,
        lengths: Any = None,
        extra_noise: Any = None,
        step: int | None = None,
        details: bool = False,
    ) -> FilterResult:
        """Filter a sequence: each state given the data up to its own step."""
        inputs = Inputs(times, controls, lengths, extra_noise, step)
        return self._pass(y, prior, inputs, "filter", lambda _, passed: smoothing.filtered(passed), details=details)

    def smooth(
        self,
        y: Any,
        prior: Gaussian,
        *,
        times: Times = None,
        controls: Tensor | None = None,
        lag: int | None = None,
        cross_cov: bool = False,
        lengths: Any = None,
        extra_noise: Any = None,
        step: int | None = None,
        iterations: int = 1,
        details: bool = False,
    ) -> FilterResult:
        """Each state given all the data, or those up to ``lag`` steps later. ``cross_cov`` fills that field."""
        if lag is not None and cross_cov:
            raise InputError("cross_cov needs the full smoother: leave out lag")

        def finish(stepper: Stepper, passed: Record) -> FilterResult:
            if lag is not None:
                return smoothing.lagged(stepper, passed, checks.check_count("lag", lag, 0))
            return smoothing.smoothed(stepper, passed, cross_cov=cross_cov)

        inputs = Inputs(times, controls, lengths, extra_noise, step)
        if checks.check_count("iterations", iterations, 1) > 1:
            y = self._for_iterating(y, lag)
        anchors, stepwise = None, lag is not None or cross_cov
        for _ in range(iterations):
            result = self._pass(y, prior, inputs, "smooth", finish, stepwise=stepwise, details=details, anchors=anchors)
            anchors = result.states
        return result

    def log_likelihood(
        self,
        y: Any,
        prior: Gaussian,
        *,
        times: Times = None,
        controls: Tensor | None = None,
        lengths: Any = None,
        extra_noise: Any = None,
        step: int | None = None,
    ) -> Tensor:
        """The log-likelihood (...) alone, without storing the states."""
        inputs = Inputs(times, controls, lengths, extra_noise, step)
        return self._pass(y, prior, inputs, "likelihood", lambda _, passed: passed.log_likelihood)

    def sample(
        self,
        y: Any,
        prior: Gaussian,
        samples: int = 1,
        *,
        times: Times = None,
        controls: Tensor | None = None,
        generator: torch.Generator | None = None,
        lengths: Any = None,
        extra_noise: Any = None,
        step: int | None = None,
    ) -> Tensor:
        """Trajectories (samples, ..., T, n) drawn from the posterior given all the data."""
        count = checks.check_count("samples", samples, 1)

        def finish(stepper: Stepper, passed: Record) -> Tensor:
            return smoothing.sampled(stepper, passed, count, generator)

        return self._pass(
            y, prior, Inputs(times, controls, lengths, extra_noise, step), "smooth", finish, stepwise=True
        )

    def steps(
        self,
        y: Any,
        prior: Gaussian,
        *,
        times: Times = None,
        controls: Tensor | None = None,
        lengths: Any = None,
        extra_noise: Any = None,
        step: int | None = None,
    ) -> Iterator[Update]:
        """Filter lazily, giving each step's `Update` as its observation arrives. Nothing is stored."""
        stepper, readings, prior = self._begin(y, prior, Inputs(times, controls, lengths, extra_noise, step))
        total = prior.mean.real.new_zeros(())
        taken, advance = walk(stepper, readings, prior, self._form()), in_full_precision(next)
        while (outcome := advance(taken, None)) is not None:
            update = outcome.outcome
            assert isinstance(update, Update)
            total = total + update.log_likelihood.detach()
            yield update
        self._report(stepper, None, total)

    def explain(self, y: Any, prior: Gaussian, *, method: str = "forward", **options: Any) -> str:
        """Run ``method`` with these arguments, and say which path took the steps, and why."""
        from torchkf.filters.explain import explain

        return explain(self, y, prior, method, **options)

    def update(
        self,
        belief: Gaussian,
        y: Any,
        *,
        step: int | None = None,
        time: Times = None,
        control: Tensor | None = None,
        **parts: Any,
    ) -> Gaussian:
        """The belief after one observation ``y`` (..., m)."""
        return self.assimilate(belief, y, step=step, time=time, control=control, **parts).belief

    def assimilate(
        self,
        belief: Gaussian,
        y: Any,
        *,
        step: int | None = None,
        time: Times = None,
        control: Tensor | None = None,
        **parts: Any,
    ) -> Update:
        """`update`, with the step's likelihood and innovation."""
        return self._assimilate(belief, y, step, time, control, parts)

    @in_full_precision
    def _assimilate(
        self, belief: Gaussian, y: Any, step: int | None, time: Times, control: Any, parts: Mapping[str, Any]
    ) -> Update:
        belief = self._checked(belief, "belief", y)
        observation = parts.get("observation")
        structured = isinstance(self.model.observation if observation is None else observation, StructuredObservation)
        reading = single_reading(y, belief.mean, structured=structured, validate=self.validate)
        data = None if structured else reading.y
        stepper = self._single(belief, step, time, None, control, None, parts, OF_UPDATE, data)
        if not stepper.structured and reading.y is not None:
            batches = {"y": reading.y.shape[:-1], "the belief": belief.mean.shape[:-1]}
            checks.joint_batch(batches | stepper.schedule.batches() | stepper.measurement(reading.y).batches())
        if self.form is None:
            stepper.form = SQUARE_ROOT if is_wide(stepper, belief, reading.y, step, look_ahead=False) else STANDARD
        update = stepper.assimilate(belief, reading, step)
        if not self.validate or is_sound(update.belief, update.log_likelihood):
            return update
        if self.form is None and not stepper.form.factored:
            stepper.form = SQUARE_ROOT
            update = stepper.assimilate(belief, reading, step)
        self._report(stepper, update.belief, update.log_likelihood)
        return update

    def predict(
        self,
        belief: Gaussian,
        *,
        step: int | None = None,
        dt: Times = None,
        time: Times = None,
        control: Tensor | None = None,
        extra_noise: Any = None,
        **parts: Any,
    ) -> Gaussian:
        """The belief one step later. ``extra_noise`` (..., n, n) adds to this step's process noise, as for a jump."""
        return self._predict(belief, step, time, dt, control, extra_noise, parts)[1].belief

    @in_full_precision
    def predict_observation(
        self,
        belief: Gaussian,
        *,
        step: int | None = None,
        time: Times = None,
        control: Tensor | None = None,
        **parts: Any,
    ) -> Gaussian:
        """The observation (..., m) that ``belief`` expects at its own step, noise included."""
        belief = self._checked(belief, "belief")
        stepper = self._single(belief, step, time, None, control, None, parts, OF_UPDATE)
        if stepper.structured:
            raise InputError("a structured observation has no expected value: give observation= and observation_noise=")
        measurement = stepper.measurement(stepper.blank(belief, step))
        checks.joint_batch({"the belief": belief.mean.shape[:-1]} | stepper.schedule.batches() | measurement.batches())
        return observed(stepper, measurement, belief, step)

    @in_full_precision
    def smooth_step(
        self,
        filtered: Gaussian,
        later: Gaussian,
        *,
        step: int | None = None,
        dt: Times = None,
        time: Times = None,
        control: Tensor | None = None,
        extra_noise: Any = None,
        **parts: Any,
    ) -> Gaussian:
        """Smooth a ``filtered`` belief, given the next step's smoothed one and the arguments that `predict` had."""
        stepper, prediction = self._predict(filtered, step, time, dt, control, extra_noise, parts)
        later, mean = self._checked(later, "later", prediction.belief.mean), prediction.belief.mean
        checks.check_shape("later's mean", later.mean, mean.shape[-1], why=" to match filtered")
        checks.conform("later's mean", later.mean, mean, "filtered")
        checks.joint_batch({"filtered": mean.shape[:-1], "later": later.mean.shape[:-1]})
        smoothed, bounds = stepper.reverse(prediction).smooth(later).on(later.manifold), stepper.model.state_bounds
        return smoothed if bounds is None else within(smoothed, bounds)

    @in_full_precision
    def forecast(
        self,
        belief: Gaussian,
        steps: int,
        *,
        step: int = 0,
        times: Times = None,
        controls: Tensor | None = None,
    ) -> Forecast:
        """The next ``steps`` states and observations, with no data.

        ``times`` (..., steps + 1) and ``controls`` begin at the belief's own step: ``step`` in `PerStep` parts.
        """
        belief = self._checked(belief, "belief")
        length = checks.check_count("steps", steps, 1) + 1
        schedule = Schedule.of_sequence(belief.mean, length, times, controls, validate=self.validate)
        stepper = self._stepper(schedule.starting_at(step), belief.mean)
        _check_used(stepper.model, times, controls)
        stepper.form = self._form_following(belief)
        checks.joint_batch({"the belief": belief.mean.shape[:-1]} | schedule.batches() | stepper.evolution.batches())
        return forecast(stepper, belief, range(steps))

    def _stepper(self, schedule: Schedule, state: Tensor) -> Stepper:
        return Stepper(self.model, schedule, state, self.method)

    def _shortcut(self, y: Tensor, mode: Mode) -> Shortcut | None:
        """A path that may take the rest of a sequence in one piece."""
        return None

    def _form(self) -> Form | None:
        return None if self.form is None else named_form(self.form)

    def _form_following(self, belief: Gaussian) -> Form:
        return self._form() or (SQUARE_ROOT if isinstance(belief.spread, Factor) else STANDARD)

    def _checked(self, belief: Gaussian, name: str, like: object = None) -> Gaussian:
        """The belief on the model's manifold. One of no precision takes that of the data ``like``, or the model's."""
        if not isinstance(belief, Gaussian):
            raise InputError(f"{name} must be a Gaussian, not {type(belief).__name__}")
        if checks.is_untyped(belief.mean):
            typical = _typed(like)
            typical = self.model.parts().typical() if typical is None else typical
            belief = belief if typical is None else in_precision_of(belief, typical)
        manifold = self.model.state_manifold
        placed = belief.manifold is manifold and (manifold is not None or belief.spread.size == belief.mean.shape[-1])
        return symmetrised(belief if placed else belief.on(manifold))

    def _for_iterating(self, y: Any, lag: int | None) -> Any:
        """The data in a form that can be read again."""
        if lag is not None:
            raise InputError("iterations needs the full smoother: leave out lag")
        rule = self.method.points
        if rule is not None and (not rule.centred or isinstance(self.model.observation, StructuredObservation)):
            raise InputError("iterations needs the extended filter, or the unscented one with a plain observation")
        return list(y) if isinstance(y, Iterator) else y

    def _single(
        self,
        belief: Gaussian,
        step: int | None,
        time: Times,
        dt: Times,
        control: Any,
        extra_noise: Any,
        parts: Mapping[str, Any],
        allowed: tuple[str, ...],
        y: Tensor | None = None,
    ) -> Stepper:
        schedule = Schedule.of_step(belief.mean, step, time, dt, control, validate=self.validate)
        stepper = self._stepper(self._with_extra(schedule._replace(data=y), extra_noise), belief.mean)
        own = stepper.model
        stepper.replace(parts, allowed, y)
        _check_used(stepper.model, dt if time is None else time, control, own, extra_noise)
        stepper.form = self._form_following(belief)
        return stepper

    def _with_extra(self, schedule: Schedule, noise: Any) -> Schedule:
        if noise is None:
            return schedule
        return schedule._replace(extra_noise=checked_part("extra_noise", noise, validate=self.validate))

    @in_full_precision
    def _predict(
        self,
        belief: Gaussian,
        step: int | None,
        time: Times,
        dt: Times,
        control: Any,
        extra_noise: Any,
        parts: Mapping[str, Any],
    ) -> tuple[Stepper, Prediction]:
        belief = self._checked(belief, "belief")
        stepper = self._single(belief, step, time, dt, control, extra_noise, parts, OF_PREDICTION)
        batches = {"the belief": tuple(belief.mean.shape[:-1])} | stepper.schedule.batches()
        checks.joint_batch(batches | stepper.evolution.batches())
        return stepper, stepper.predict(belief, step)

    @in_full_precision
    def _begin(self, y: Any, prior: Gaussian, inputs: Inputs) -> tuple[Stepper, Readings, Gaussian]:
        prior = self._checked(prior, "prior", y)
        structured = isinstance(self.model.observation, StructuredObservation)
        readings = Readings(y, prior.mean, structured=structured, validate=self.validate, lengths=inputs.lengths)
        observed = inputs.controls is not None and self.model.parts().observes("control")
        schedule = Schedule.of_sequence(
            prior.mean, readings.steps, *inputs[:2], validate=self.validate, active=readings.active, observed=observed
        )._replace(streamed=readings.tensor is None, data=None if structured else readings.tensor)
        stepper = self._stepper(self._with_extra(schedule.starting_at(inputs.step), inputs.extra_noise), prior.mean)
        _check_used(stepper.model, inputs.times, inputs.controls, None, inputs.extra_noise)
        batches = {"prior": tuple(prior.mean.shape[:-1])} | schedule.batches() | stepper.evolution.batches()
        if readings.tensor is not None and not structured:
            batches |= {"y": tuple(readings.tensor.shape[:-2])} | stepper.measurement(readings.tensor).batches()
        checks.joint_batch(batches)
        if self.validate:
            self.model.check_parameters()
            if isinstance(self.method.points, SigmaPoints):
                self.method.points.warn_if_folded(prior)
        return stepper, readings, prior

    @in_full_precision
    def _pass(
        self,
        y: Any,
        prior: Gaussian,
        inputs: Inputs,
        mode: Mode,
        finish: Callable[[Stepper, Record], Any],
        *,
        stepwise: bool = False,
        details: bool = False,
        anchors: Gaussian | None = None,
    ) -> Any:
        """Run forwards and ``finish``. If the default form breaks down, the square-root form has a second try."""
        stepper, readings, prior = self._begin(y, prior, inputs)
        stepper.anchors, stepwise = anchors, stepwise or details or anchors is not None
        shortcut = None if stepwise or readings.tensor is None else self._shortcut(readings.tensor, mode)
        repeatable = readings.tensor is not None or isinstance(y, Sequence)
        stepper.watchful = self.form is None and self.validate and repeatable
        for form in (self._form(), SQUARE_ROOT):
            taken: Iterable[Step] = walk(stepper, readings, prior, form, shortcut)
            taken = list(taken) if details else taken
            passed = record(iter(taken), mode)
            result = finish(stepper, passed)
            if isinstance(result, FilterResult):
                result = finished(result, stepper, passed, readings.tensor)
                if details:
                    add_details(result, stepper, [update for _, update in taken if isinstance(update, Update)])
            if passed.sound:
                return result
            states = result.states if isinstance(result, FilterResult) and passed.beliefs else None
            if not self.validate or (is_sound(states, passed.log_likelihood) and not stepper.strained):
                return result
            if self.form is not None or stepper.form.factored or not repeatable:
                break
        self._report(stepper, states, passed.log_likelihood)
        return result

    def _report(self, stepper: Stepper, states: Gaussian | None, log_likelihood: Tensor) -> None:
        if not self.validate or is_sound(states, log_likelihood):
            return
        if not is_sound(None, log_likelihood):
            failed = (~log_likelihood.isfinite()).nonzero()[0].tolist()
            raise NumericalError(
                f"the {stepper.form.name} form broke down{f' on sequence {failed}' if failed else ''}: "
                f"{stepper.form.limits}; or a part of the model gave NaN or overflowed"
            )
        warnings.warn(
            f"round-off left a negative variance in the {stepper.form.name} form; use form='sqrt'",
            RuntimeWarning,
            stacklevel=2,
        )


def _check_used(parts: Parts, clock: Any, control: Any, own: Parts | None = None, extra_noise: Any = None) -> None:
    """Refuse inputs that nothing reads: neither the call's parts, nor the model's ``own``, nor the extra noise."""

    def read(*names: str) -> bool:
        if parts.uses(*names) or (own is not None and own.uses(*names)):
            return True
        return is_function(extra_noise) and any(name in needs(extra_noise).named for name in names)

    if clock is not None and not read("dt", "time"):
        raise InputError("times were given, but no part of the model takes dt or time: use a continuous-time process")
    if control is not None and not read("control"):
        raise InputError("control inputs were given, but the model has no control matrix and no part takes 'control'")


def _typed(data: object) -> Tensor | None:
    """A tensor in the precision of the data, if they have one."""
    if isinstance(data, list | tuple) and data:
        return _typed(data[0])
    if not isinstance(data, Tensor | np.ndarray):
        return None
    tensor = checks.as_tensor("y", data)
    return None if checks.is_untyped(tensor) or not tensor.ndim else tensor
