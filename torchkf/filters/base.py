"""The interface that every filter shares."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import attitude, smoothing
from torchkf.filters.arguments import Inputs, Times, admitted, check_used
from torchkf.filters.backward import Prediction
from torchkf.filters.choice import form_of_update, is_sound
from torchkf.filters.compiled import single
from torchkf.filters.forecast import Forecast, forecast, observed
from torchkf.filters.forms import SQUARE_ROOT, STANDARD, named_form
from torchkf.filters.forms.form import Form
from torchkf.filters.loop import Mode, Record, Shortcut, walk
from torchkf.filters.passes import begin, report, run_pass
from torchkf.filters.readings import single_reading
from torchkf.filters.result import FilterResult
from torchkf.filters.retracing import note_update, noted, retraced
from torchkf.filters.robust import OutlierRule
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.covariance import Factor
from torchkf.linalg.precision import in_full_precision
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian, symmetrised, within
from torchkf.models.information import StructuredObservation
from torchkf.models.parts import OF_PREDICTION, OF_UPDATE, checked_part
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Update


class Filter(nn.Module):
    """Base class of the filters. A filter holds a model and settings, and no belief.

    `forward`, `smooth`, `log_likelihood`, `sample` and `steps` take a whole sequence; `predict`, `update` and
    `smooth_step` take one step. Leading dimensions of every argument are a batch, and broadcast.
    """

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
        """Filter a sequence: each state given the data up to its own step.

        Args:
            y: The observations (..., T, m), or one series (T,), with NaN for a missing entry. Or an iterable with
                one item a step: its observation, None, or a dict of ``y`` and the parts that `update` takes.
            prior: The belief at the first observation, before it is seen.
            times: (..., T), if the model takes ``dt`` or ``time``. Dates count in seconds.
            controls: (..., T, k), if the model takes them. Entry t drives the step from t to t + 1.
            lengths: The number of steps (...) in each sequence. Whatever lies past its end is ignored, and the
                result repeats its last state there.
            extra_noise: Any noise part, added to the process noise. Its per-step entries count from this pass's start.
            step: The index of the first observation in the model's `PerStep` parts, to filter a stretch of them.
            details: Also fill the result's ``predicted``, ``gain`` and ``step_log_likelihood``, step by step in torch.

        Returns:
            ``mean`` (..., T, n), ``cov`` (..., T, n, n), ``log_likelihood`` (...), and the ``final`` belief.

        Raises:
            InputError: An argument does not fit the model.
            NumericalError: The arithmetic broke down, as on a singular innovation covariance.
        """
        inputs = Inputs(times, controls, lengths, extra_noise, step)
        return run_pass(self, y, prior, inputs, "filter", lambda _, passed: smoothing.filtered(passed), details=details)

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
        """Each state given all the data. The other arguments, the result and the errors are those of `forward`.

        Args:
            lag: Use only the data up to this many steps after each state.
            cross_cov: Also fill the result's ``cross_cov``.
            iterations: Smooth this many times, each time with the functions linearised about the last result. For
                the extended filter that is the Gauss-Newton method, whose limit is the likeliest track.
        """
        if lag is not None and cross_cov:
            raise InputError("cross_cov needs the full smoother: leave out lag")
        lag = None if lag is None else checks.check_count("lag", lag, 0)

        def finish(stepper: Stepper, passed: Record) -> FilterResult:
            if lag is not None:
                return smoothing.lagged(stepper, passed, lag)
            return smoothing.smoothed(stepper, passed, cross_cov=cross_cov)

        inputs = Inputs(times, controls, lengths, extra_noise, step)
        if checks.check_count("iterations", iterations, 1) > 1:
            y = self._for_iterating(y, lag)
        anchors, wanted = None, smoothing.Wanted(lag, cross_cov) if lag is not None or cross_cov else None
        for _ in range(iterations):
            result = run_pass(self, y, prior, inputs, "smooth", finish, wanted=wanted, details=details, anchors=anchors)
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
        """The log-likelihood (...) alone, without storing the states. The arguments are those of `forward`."""
        inputs = Inputs(times, controls, lengths, extra_noise, step)
        return run_pass(self, y, prior, inputs, "likelihood", lambda _, passed: passed.log_likelihood)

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
        """Trajectories (samples, ..., T, n) drawn from the posterior. The other arguments are those of `forward`.

        Raises:
            InputError: The data leave a diffuse state unbounded, or the model has bounds.
        """
        if self.model.state_bounds is not None:
            raise InputError("samples would not keep within state_bounds: draw from model.replace(state_bounds=None)")
        count = checks.check_count("samples", samples, 1)

        def finish(stepper: Stepper, passed: Record) -> Tensor:
            return smoothing.sampled(stepper, passed, count, generator)

        inputs, wanted = (
            Inputs(times, controls, lengths, extra_noise, step),
            smoothing.Wanted(None, False, count, generator),
        )
        return run_pass(self, y, prior, inputs, "smooth", finish, wanted=wanted)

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
        inputs = Inputs(times, controls, lengths, extra_noise, step)
        stepper, readings, prior = in_full_precision(begin)(self, y, prior, inputs)
        total = prior.mean.real.new_zeros(())
        taken, advance = walk(stepper, readings, prior, self._form()), in_full_precision(next)
        while (outcome := advance(taken, None)) is not None:
            update = outcome.outcome
            assert isinstance(update, Update)
            total = total + update.log_likelihood.detach()
            yield note_update(update, update.prior)
        stepper.schedule.settle()
        report(self, stepper, None, total)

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
        """The belief after one observation.

        Args:
            y: (..., m), with NaN for a missing entry, or None for no data.
            step: The index into the model's `PerStep` parts.
            time: The observation's time (...), if the model takes it.
            control: The control input (..., k), if the observation takes it.
            **parts: Any of ``observation``, ``observation_noise``, ``observation_offset``, ``observation_manifold``
                and ``noise_cross_cov``, for this call only. One that is left out is the model's own.

        Raises:
            InputError: An argument does not fit the model.
            NumericalError: The arithmetic broke down.

        Example:
            >>> import torchkf
            >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1, 1, 1, 1))
            >>> kf.update(torchkf.Gaussian([0, 0], 1), 4, observation=[[1, 0]], observation_noise=3).mean
            tensor([1., 0.], dtype=torch.float64)
        """
        if type(self).assimilate is Filter.assimilate and y is not None:
            quick = single.again(self, belief, y, parts) if time is control is None else None
            if quick is None:
                quick = single.update(self, belief, y, step, time, control, parts, False)
            if quick is not None:
                return noted(quick, belief, (self._assimilate, y, step, time, control, parts))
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
        if quick := single.update(self, belief, y, step, time, control, parts, True):
            noted(quick.belief, belief, (self._assimilate, y, step, time, control, parts))
            return quick
        return note_update(self._assimilate(belief, y, step, time, control, parts), belief)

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
            stepper.form = form_of_update(stepper, belief, reading.y, step)
        update = stepper.assimilate(belief, reading, step)
        stepper.schedule.settle()
        if not self.validate or is_sound(update.belief, update.log_likelihood):
            return update
        if self.form is None and not stepper.form.factored:
            stepper.form = SQUARE_ROOT
            update = stepper.assimilate(belief, reading, step)
        report(self, stepper, update.belief, update.log_likelihood)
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
        """The belief one step later. ``step``, ``time`` and ``control`` are those of the step that it starts from.

        Args:
            dt: The step's length (...), if the model takes it.
            extra_noise: (..., n, n) or any other noise part. It adds to this step's process noise, as for a jump.
            **parts: Any of ``transition``, ``process_noise`` and ``transition_offset``, for this call only.

        Raises:
            InputError: An argument does not fit the model.
        """
        ahead = single.again(self, belief, None, parts) if dt is time is control is extra_noise is None else None
        if ahead is None:
            ahead = single.predict(self, belief, step, dt, time, control, extra_noise, parts)
        if ahead is None:
            ahead = self._predict(belief, step, time, dt, control, extra_noise, parts)[1].belief
        ahead.trail = ()
        return ahead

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
        """The observation (..., m) that ``belief`` expects at its own step, noise included, as for gating.

        The keywords are those of `update`.
        """
        if time is None and control is None and (quick := single.expect(self, belief, step, parts)) is not None:
            return quick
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
        return self._gone_back(stepper, prediction, filtered, later)

    def smooth_steps(
        self,
        filtered: Sequence[Gaussian],
        *,
        times: Times = None,
        controls: Tensor | None = None,
        extra_noise: Any = None,
        step: int | None = None,
    ) -> Iterator[Gaussian]:
        """`smooth_step` over a whole pass, from its last step to its first. The keywords are those that it had.

        Each of ``filtered`` is read once, when it is needed, so the beliefs of a long pass may stay on disk.
        """
        if not len(filtered):
            raise InputError("filtered is empty; expected at least one belief")
        last = filtered[len(filtered) - 1]
        later = self._checked(last, "filtered")
        moving = torch.arange(len(filtered), device=later.mean.device) < len(filtered) - 1
        schedule = Schedule.of_sequence(later.mean, len(filtered), times, controls, validate=self.validate, used=moving)
        schedule = self._with_extra(schedule.starting_at(step)._replace(streamed=True), extra_noise)
        stepper = self._stepper(schedule, later.mean)
        check_used(stepper.model, times, controls, None, extra_noise)

        @in_full_precision
        def back(index: int, later: Gaussian) -> Gaussian:
            belief = self._checked(given := filtered[index], "filtered")
            stepper.form = self._form_following(belief)
            return self._gone_back(stepper, stepper.predict(belief, index), given, later)

        yield later
        for index in reversed(range(len(filtered) - 1)):
            yield (last := back(index, last))

    def _gone_back(self, stepper: Stepper, prediction: Prediction, filtered: Gaussian, given: Gaussian) -> Gaussian:
        """``filtered`` and the ``given`` later belief are the caller's own, unchecked, since those have the trails."""
        later, mean = self._checked(given, "later", prediction.belief.mean), prediction.belief.mean
        checks.check_shape("later's mean", later.mean, mean.shape[-1], why=" to match filtered")
        checks.conform("later's mean", later.mean, mean, "filtered")
        checks.joint_batch({"filtered": mean.shape[:-1], "later": later.mean.shape[:-1]})
        manifold, bounds = later.manifold, stepper.model.state_bounds
        stepper.schedule.settle()
        if manifold is not None and attitude.turns(manifold):
            reversal = stepper.reverse(attitude.prediction_in_world(prediction)).waiting(self.validate)
            return attitude.belief_in_body(reversal.smooth(attitude.belief_in_world(later)), manifold)
        if bounds is None and (self.validate or mean.is_cpu):
            smoothed = retraced(prediction, filtered, given, stepper.reverse)
            if smoothed is not None:
                return smoothed
        smoothed = stepper.reverse(prediction).waiting(self.validate).smooth(later).on(manifold)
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

        Returns:
            The Gaussians ``state`` (..., steps, n) and ``observation`` (..., steps, m).
        """
        belief = self._checked(belief, "belief")
        length = checks.check_count("steps", steps, 1) + 1
        schedule = Schedule.of_sequence(belief.mean, length, times, controls, validate=self.validate)
        stepper = self._stepper(schedule.starting_at(step), belief.mean)
        check_used(stepper.model, times, controls)
        stepper.form = self._form_following(belief)
        checks.joint_batch({"the belief": belief.mean.shape[:-1]} | schedule.batches() | stepper.evolution.batches())
        ahead = forecast(stepper, belief, range(steps))
        schedule.settle()
        return ahead

    def _stepper(self, schedule: Schedule, state: Tensor) -> Stepper:
        return Stepper(self.model, schedule, state, self.method)

    def _usual_pass(self, y: Any, prior: Gaussian, mode: Mode) -> Any:
        """The finished result of a pass with no other arguments, if it can be had without binding the model."""
        return None

    def _shortcut(self, y: Tensor, mode: Mode) -> Shortcut | None:
        """A path that may take the rest of a sequence in one piece."""
        return None

    def _form(self) -> Form | None:
        return None if self.form is None else named_form(self.form)

    def _form_following(self, belief: Gaussian) -> Form:
        return self._form() or (SQUARE_ROOT if isinstance(belief.spread, Factor) else STANDARD)

    def _checked(self, belief: Gaussian, name: str, like: object = None) -> Gaussian:
        """The belief as this filter's steps take it, on the model's manifold. ``like`` are the data, if any."""
        belief = admitted(name, belief, like, self.model)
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
        check_used(stepper.model, dt if time is None else time, control, own, extra_noise)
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
        prediction = stepper.predict(belief, step)
        stepper.schedule.settle()
        return stepper, prediction
