"""The predict, update and backward rules of one call. Each takes a belief and returns a new one."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import attitude, correlated, ragged
from torchkf.filters.backward import Prediction, Reversal, reverse
from torchkf.filters.conditioning import conclude, condition, condition_on_information, warn_if_barely_pinned
from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.filters.forms.form import Correction, Form
from torchkf.filters.linearisation import Linearisation, PointRule, round_off_of_points, sum_residuals
from torchkf.filters.robust import OutlierRule, weigh
from torchkf.filters.rows import Rows, make_rows
from torchkf.linalg.basics import as_matrix, beside, identity, joint_shape, matvec, per_matrix, product, with_batch
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor, white
from torchkf.linalg.elimination import product_without_noise
from torchkf.linalg.tracing import on_host
from torchkf.models import checks
from torchkf.models.bound import Evolution, Measurement
from torchkf.models.calls import Needs, named_inputs, needs
from torchkf.models.gaussian import Gaussian, within
from torchkf.models.information import Information, StructuredObservation, checked_information
from torchkf.models.manifold import canonical, difference, plus
from torchkf.models.maps import AffineMap, CurvedMap, FunctionMap, Map, lone_state
from torchkf.models.noise import stored_tensor
from torchkf.models.parts import OF_UPDATE, Parts, is_function, without_unused
from torchkf.models.processes import Process
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Expectation, Update


class Reading(NamedTuple):
    """One step's data (None if there are none), and which entries (..., m) are there: None for all."""

    y: Any
    present: Tensor | None = None


@dataclass(frozen=True)
class Method:
    """How a filter treats a model: by derivatives (iterated or not) or by points, and with which outlier rule."""

    points: PointRule | None = None
    iterations: int = 1
    robust: OutlierRule | None = None
    linear: bool = False  # whether functions are refused


def check_linear(parts: Parts) -> None:
    for name, part in (("transition", parts.transition), ("observation", parts.observation)):
        linear = isinstance(part, nn.Linear | nn.Identity | Process | StructuredObservation)
        if is_function(part) and not linear and getattr(part, "affine", None) is not True:
            raise InputError(
                f"KalmanFilter needs a matrix as {name}; "
                "for a function use ExtendedKalmanFilter or UnscentedKalmanFilter"
            )


class Stepper:
    """Lives for one call. It binds the model's halves when they are first needed, and keeps no belief."""

    def __init__(self, model: StateSpaceModel, schedule: Schedule, state: Tensor, method: Method) -> None:
        self.model = self._own = model.parts()
        self.schedule, self.state, self.method = schedule, state, method
        self.form: Form = STANDARD
        self.wanted: Any = None  # what a backward pass is to give, if not the plain smoothed moments
        self.patient = False  # whether a device may go on with a diffuse phase that has ended, until the loop looks
        self._waiting = True  # whether binding an observation may wait for a device, which a pass does only once
        self._evolution: Evolution | None = None
        self._measurement: Measurement | None = None
        self._recurrent: list[Any] | None = None
        self._batches: dict[str, tuple[int, ...]] = {}
        # Beliefs (..., T, n) about which to linearise, in place of each step's own: those of an earlier smoothing.
        self.anchors: Gaussian | None = None

    @property
    def structured(self) -> bool:
        return isinstance(self.model.observation, StructuredObservation)

    def replace(self, parts: Mapping[str, Any], allowed: tuple[str, ...] = OF_UPDATE, y: Any = None) -> None:
        """Use these parts in place of the model's own, until the next call of this method. ``y`` is their data."""
        if not parts and self.model is self._own:
            return
        doubts = self.schedule.doubts if self.patient else None
        if isinstance(y, Tensor) and self.schedule.may_read(y):
            parts = without_unused(parts, y, wait=doubts is None)
        self.model = self._own.given(parts, allowed, validate=self.schedule.validate, doubts=doubts)
        self._measurement = None
        self._batches.pop("observation", None)
        if self.method.linear:
            check_linear(self.model)

    @property
    def evolution(self) -> Evolution:
        if self._evolution is None:
            self._evolution = Evolution(self.model, self.schedule, self.state)
        return self._evolution

    def measurement(self, y: Tensor) -> Measurement:
        bound = self._measurement
        if bound is None or bound.map.size != y.shape[-1] or bound.map.like.dtype != y.dtype:
            schedule = self.schedule if self._waiting else self.schedule._replace(waiting=False)
            bound = self._measurement = Measurement(self.model, schedule, self.state.shape[-1], y, y.shape[-1])
            self._waiting = not self.patient
        return bound

    def with_halves(self, evolution: Evolution, measurement: Measurement) -> "Stepper":
        """The same rules for a model that is already bound, and has no correlated noise."""
        other = copy.copy(self)
        other.model = other._own = copy.copy(self.model)
        other.model.noise_cross_cov, other._evolution, other._measurement = None, evolution, measurement
        return other

    def _inputs(self, step: int | None, wanted: Needs) -> dict[str, Any]:
        """What is known at an observation, which leaves out the time to the next one."""
        return self.schedule._replace(dt=None).inputs(step, wanted.named)

    def _form(self, belief: Gaussian) -> Form:
        return self.form if belief.flat is None else SQUARE_ROOT

    def linearise(self, function: Map, belief: Gaussian) -> Linearisation:
        rule = self.method.points
        if rule is None or isinstance(function, AffineMap):
            return Linearisation(*function.linearise(belief.mean), belief.spread)
        plain, target = (function.inner, function.target) if isinstance(function, CurvedMap) else (function, None)
        points, frame = rule.points(self._for_points(belief), tuple(belief.mean.shape[:-1]))
        examined = isinstance(plain, FunctionMap) and plain.examined
        if examined or function.name not in self._batches:
            # This also shows whether the function has a batch of its own, which the points must span.
            alone = lone_state(points.select(0, -1), belief.mean)
            answer = plain(alone.clone())
            self._batches[function.name] = tuple(answer.shape[:-1])
        batch = joint_shape(self._batches[function.name], belief.mean.shape[:-1])
        points = with_batch(points.movedim(0, -2), batch, 2).movedim(-2, 0)
        values = (
            plain.at_points(points, alone, answer) if examined and isinstance(plain, FunctionMap) else plain(points)
        )
        return Linearisation(*rule.moments_on(target, values, complex_state=points.is_complex()), white(frame), frame)

    def affine(self, function: Map, belief: Gaussian) -> tuple[Tensor, Tensor, Tensor | None]:
        """A value, a Jacobian in the state's own deviations, and a factor of what sample points leave unexplained."""
        if isinstance(function, AffineMap):
            return function(belief.mean), as_matrix(function.matrix, belief.spread.size), None
        value, jacobian, _, frame = self.linearise(function, belief)
        if frame is None:
            return value, jacobian, None
        frame = frame.to(jacobian.dtype)
        slope = solve_semidefinite(frame @ frame.mH, frame @ jacobian.mH).mH
        return value, slope, jacobian - slope @ frame

    def _stand_in(self, function: Map, belief: Gaussian, step: int | None) -> Linearisation:
        if self.anchors is None or isinstance(function, AffineMap):
            return self.linearise(function, belief)
        anchor = self.anchors[..., step]
        value, slope, curvature = self.affine(function, anchor)
        target = function.target if isinstance(function, CurvedMap) else None
        start, value = value, plus(target, value, matvec(slope, anchor.minus(belief.mean).to(slope.dtype)))
        slope = product(attitude.between(target, start, value), _told_at(belief, anchor.mean, slope))
        if curvature is None:
            return Linearisation(value, slope, belief.spread)
        scale = belief.spread.scale
        frame = nn.functional.pad(scale, (0, curvature.shape[-1]))
        return Linearisation(value, beside(slope @ scale.to(slope.dtype), curvature), white(frame), frame)

    def _for_points(self, belief: Gaussian) -> Gaussian:
        """The belief with its Cholesky factor, so that the points are the same whichever form holds it."""
        if isinstance(belief.spread, Dense | Diagonal):
            return belief
        return Gaussian.of(belief.mean, Factor(belief.spread.lower), belief.flat, None, belief.manifold)

    def predict(self, belief: Gaussian, step: int | None) -> Prediction:
        form = self._form(belief)
        transition, noise = self.evolution.at(step, belief, factored=form.factored)
        linear, memory, manifold = self._stand_in(transition, belief, step), belief.memory, self.model.state_manifold
        moving = self._within_length(None if step is None else step + 1)
        if correlated.is_pending(belief):
            linear, noise, memory = correlated.conditioned(belief, linear, noise, moving, self.schedule.doubts)
        if moving is not None:
            linear, noise = ragged.standing(moving, belief, linear, noise)
        flat = belief.flat
        if flat is not None:
            flat = product_without_noise(as_matrix(linear.jacobian, flat.shape[-2]), flat)
        mean = canonical(manifold, linear.value)
        predicted = Gaussian.of(mean, self._spread_out(form, linear, noise), flat, memory, manifold)
        return Prediction(predicted, belief, linear, noise, form)

    def _within_length(self, step: int | None) -> Tensor | None:
        """The sequences (...) that have this step; None if all are seen to."""
        if self.schedule.active is None or step is None:
            return None
        active = self.schedule.active.select(-1, step)
        return None if on_host(active) and active.all() else active

    def _spread_out(self, form: Form, linear: Linearisation, noise: Covariance) -> Covariance:
        return form.combine([(linear.jacobian, linear.source), (None, noise)])

    def reverse(self, prediction: Prediction) -> Reversal:
        return reverse(prediction)

    def assimilate(self, belief: Gaussian, reading: Reading, step: int | None) -> Update:
        observation = self.model.observation
        if isinstance(observation, StructuredObservation):
            update = self._assimilate_structured(observation, belief, reading.y, step)
        elif reading.y is not None:
            update = self._assimilate_tensor(belief, reading, step)
        elif self.model.recurrent_parts():
            nothing = torch.full_like(self.blank(belief, step), torch.nan)
            update = self._assimilate_tensor(belief, Reading(nothing, nothing.isfinite()), step)
        else:
            zero = belief.mean.real.new_zeros(belief.mean.shape[:-1])
            return Update(belief, belief.with_memory(belief.memory), zero, zero, zero)
        if self.model.state_bounds is not None:
            update = update._replace(belief=within(update.belief, self.model.state_bounds))
        if self._recurrent is None:
            self._recurrent = self.model.recurrent_parts()
        if not self._recurrent:
            return update
        memory = dict(update.belief.memory)
        for part in self._recurrent:
            wanted = needs(part.remember)
            wanted = Needs(False, *(tuple(key for key in keys if key != "memory") for keys in wanted[1:]))
            inputs = named_inputs(f"{type(part).__name__}.remember", wanted, self._inputs(step, wanted))
            memory.update(part.remember(belief.memory, update, **inputs))
        return update._replace(belief=update.belief.with_memory(memory))

    def blank(self, belief: Gaussian, step: int | None) -> Tensor:
        """A tensor (m,) with the size and dtype of an observation, for when there are no data to tell them."""
        part, mean = self.model.observation, belief.mean
        if is_function(part):
            wanted = needs(part)
            inputs = {**self._inputs(step, wanted), "memory": belief.memory}
            value = checks.as_tensor(
                "the result of observation", part(mean.clone(), **named_inputs("observation", wanted, inputs))
            )
            return value.new_zeros(
                value.shape[-1:], dtype=mean.dtype.to_complex() if value.is_complex() else mean.dtype
            )
        if isinstance(part, int | float) or stored_tensor(part).ndim < 2:
            return mean.new_zeros(mean.shape[-1])
        matrix = stored_tensor(part)
        return mean.new_zeros(matrix.shape[-2], dtype=mean.dtype.to_complex() if matrix.is_complex() else None)

    def expect(self, belief: Gaussian, measurement: Measurement, step: int | None) -> Linearisation:
        """The observation's linearisation, with its Jacobian written out."""
        linear = self._stand_in(measurement.map.at(step, belief.memory), belief, step)
        return linear._replace(jacobian=as_matrix(linear.jacobian, belief.mean.shape[-1]))

    def _assimilate_tensor(self, belief: Gaussian, reading: Reading, step: int | None) -> Update:
        y, form, robust = reading.y, self._form(belief), self.method.robust
        measurement = self.measurement(y)
        linear = self.expect(belief, measurement, step)
        innovation, present = difference(measurement.manifold, y, linear.value, reading.present)
        noise = measurement.noise.at(step, belief, factored=form.factored, innovation=innovation)
        expected, residual = Expectation(linear.value, linear.jacobian, linear.source, noise), innovation
        passes = self.method.iterations if measurement.map.matrix is None and self.anchors is None else 1
        for remaining in reversed(range(passes)):
            weights = None if robust is None else weigh(robust, form, linear, belief.flat, residual, noise, present)
            rows = make_rows(linear.jacobian, residual, noise, present, weights, real=not self.state.is_complex())
            rows = rows._replace(noisy=measurement.noise.is_regular, exact=measurement.noise.is_exact)
            correction = self._correct(belief, linear, rows)
            if remaining:
                point = belief.plus(correction.shift)
                value, jacobian = measurement.map.at(step, belief.memory).linearise(point)
                jacobian = _told_at(belief, point, jacobian)
                linear = linear._replace(jacobian=jacobian)
                residual = difference(measurement.manifold, y, value, reading.present)[0]
                residual = residual + matvec(jacobian, correction.shift.to(jacobian.dtype))
                residual = residual if present is None else torch.where(present, residual, 0)
        update = self._concluded(belief, correction, rows.count)._replace(
            innovation=innovation, expected=expected, weights=weights, equations=(linear, present)
        )
        if belief.flat is not None and self.schedule.validate and on_host(y):
            warn_if_barely_pinned(expected, update.belief.spread)
        if measurement.cross is not None:
            update = update._replace(belief=correlated.remembered(self, update.belief, reading, step, noise, weights))
        if robust is None or weights is None:
            return update
        terms = robust.log_prior(weights, 1 + y.is_complex())
        return update._replace(
            log_likelihood=update.log_likelihood + (terms if present is None else terms * present).sum(-1)
        )

    def _concluded(self, belief: Gaussian, correction: Correction, count: Tensor | float) -> Update:
        update = conclude(belief, correction, count, wait=not self.patient)
        if belief.manifold is None:
            return update
        return update._replace(belief=attitude.carried(update.belief, belief.mean, self._form(belief)))

    def gain(self, update: Update) -> Tensor | None:
        """The matrix (..., n, m) that took the innovation to the move of the mean; None if there is no innovation."""
        if update.expected is None or update.innovation is None:
            return None
        (linear, present), m = update.equations, update.innovation.shape[-1]
        if update.innovation.dtype != self.state.dtype:
            return None
        H, source = linear.jacobian, linear.source
        rows = make_rows(
            H, torch.ones_like(update.innovation), update.expected.noise, present, update.weights, real=False
        )
        if update.prior.flat is not None:  # the limit is the move for each unit innovation in turn
            units = identity(m, H).reshape(m, *[1] * (update.belief.mean.ndim - 1), m)
            return self._correct(update.prior, linear, rows._replace(residual=units * rows.residual)).shift.movedim(
                0, -1
            )
        seen = rows.jacobian @ source.matrix
        gain = solve_semidefinite(seen @ rows.jacobian.mH + rows.noise.matrix, seen).mH
        return product(linear.frame, gain) * rows.residual.unsqueeze(-2)

    def _correct(self, belief: Gaussian, linear: Linearisation, rows: Rows) -> Correction:
        form = self._form(belief)
        if linear.frame is not None and not rows.noisy:
            rows = rows._replace(floor=round_off_of_points(linear, belief.mean, factored=form.factored))
        return _out_of_frame(form, linear.frame, condition(form, linear.source, belief.flat, rows))

    def _correct_summed(self, belief: Gaussian, frame: Tensor | None, terms: Information) -> Correction:
        form, source = self._form(belief), belief.spread if frame is None else white(frame)
        return _out_of_frame(form, frame, condition_on_information(form, source, belief.flat, terms))

    def _assimilate_structured(self, part: StructuredObservation, belief: Gaussian, y: Any, step: int | None) -> Update:
        rule, robust = self.method.points, self.method.robust
        summarise = part.information if rule is None else part.residuals
        name, wanted = f"{type(part).__name__}.{summarise.__name__}", needs(summarise)
        if robust is not None and "robust" not in wanted.named:
            raise InputError(f"robust= has no effect unless {name} takes a 'robust' argument")
        available = {
            **self._inputs(step, wanted),
            "memory": belief.memory,
            "belief": belief,
            "robust": robust,
        }
        inputs = named_inputs(name, wanted, available)
        source, shift = belief.spread, None
        if rule is not None:
            points, frame = rule.points(self._for_points(belief), tuple(belief.mean.shape[:-1]))
            terms = self._counted(part.reduce(sum_residuals(rule, part.residuals(points, y, **inputs), frame)), step)
            correction, source = self._correct_summed(belief, frame, terms), white(frame)
        else:
            if self.anchors is not None:
                shift = belief.minus(self.anchors[..., step].mean)
            for _ in range(self.method.iterations if shift is None else 1):
                point = belief.mean if shift is None else belief.plus(shift)
                terms = checked_information(name, part.reduce(part.information(point, y, **inputs)), point, source.size)
                if shift is not None and (back := attitude.between(belief.manifold, point, belief.mean)) is not None:
                    terms = terms._replace(matrix=back @ terms.matrix @ back.mT, vector=matvec(back, terms.vector))
                terms = self._counted(terms if shift is None else terms.shifted(-shift), step)
                correction = self._correct_summed(belief, None, terms)
                shift = correction.shift
        return self._concluded(belief, correction, terms.count)._replace(information=terms, source=source)

    def _counted(self, terms: Information, step: int | None) -> Information:
        """The terms, which are zero for sequences that have ended."""
        active = self._within_length(step)
        if active is None:
            return terms
        masks, zero = (
            (per_matrix(active), active.unsqueeze(-1), active, active, active),
            terms.vector.real.new_zeros(()),
        )
        return Information(*[torch.where(mask, term, zero) for mask, term in zip(masks, terms, strict=True)])


def _told_at(belief: Gaussian, point: Tensor, jacobian: Tensor) -> Tensor:
    """A Jacobian that was taken at ``point``, for deviations that are told at the belief's mean."""
    rotation = attitude.between(belief.manifold, belief.mean, point)
    return jacobian if rotation is None else jacobian @ rotation.to(jacobian.dtype)


def _out_of_frame(form: Form, frame: Tensor | None, correction: Correction) -> Correction:
    if frame is None:
        return correction
    spread = form.combine([(frame, correction.spread)])
    return correction._replace(shift=matvec(frame, correction.shift), spread=spread, frame=frame)
