"""A whole pass: from its arguments, through the loop, to a result that has been looked over."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchkf._support.errors import NumericalError
from torchkf.filters import smoothing
from torchkf.filters.arguments import Inputs, check_used, controls_used
from torchkf.filters.choice import is_sound
from torchkf.filters.finishing import add_details, finished, gone_back
from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.loop import Mode, Record, Step, record, walk
from torchkf.filters.readings import Readings, joined_steps
from torchkf.filters.result import FilterResult
from torchkf.filters.stepper import Stepper
from torchkf.linalg.precision import in_full_precision
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian
from torchkf.models.information import StructuredObservation
from torchkf.models.schedule import Schedule
from torchkf.models.update import Update

if TYPE_CHECKING:
    from torchkf.filters.base import Filter


def begin(kf: Filter, y: Any, prior: Gaussian, inputs: Inputs) -> tuple[Stepper, Readings, Gaussian]:
    """Check the arguments of a pass, and bind the model to them."""
    prior = kf._checked(prior, "prior", y)
    structured = isinstance(kf.model.observation, StructuredObservation)
    readings = Readings(y, prior.mean, structured=structured, validate=kf.validate, lengths=inputs.lengths)
    used = None if inputs.controls is None else controls_used(kf.model.parts(), inputs.controls, readings)
    schedule = Schedule.of_sequence(
        prior.mean, readings.steps, *inputs[:2], validate=kf.validate, active=readings.active, used=used
    )._replace(streamed=readings.tensor is None, data=None if structured else readings.tensor)
    stepper = kf._stepper(kf._with_extra(schedule.starting_at(inputs.step), inputs.extra_noise), prior.mean)
    stepper.patient = not prior.mean.is_cpu
    check_used(stepper.model, inputs.times, inputs.controls, None, inputs.extra_noise)
    batches = {"prior": tuple(prior.mean.shape[:-1])} | schedule.batches() | stepper.evolution.batches()
    if readings.tensor is not None and not structured:
        batches |= {"y": tuple(readings.tensor.shape[:-2])} | stepper.measurement(readings.tensor).batches()
    checks.joint_batch(batches)
    if kf.validate:
        kf.model.check_parameters()
        if isinstance(kf.method.points, SigmaPoints):
            kf.method.points.warn_if_folded(prior)
    return stepper, readings, prior


@in_full_precision
def run_pass(
    kf: Filter,
    y: Any,
    prior: Gaussian,
    inputs: Inputs,
    mode: Mode,
    finish: Callable[[Stepper, Record], Any],
    *,
    wanted: smoothing.Wanted | None = None,
    details: bool = False,
    anchors: Gaussian | None = None,
) -> Any:
    """Run forwards and ``finish``. If the default form breaks down, the square-root form has a second try."""
    if type(y) in (list, tuple) and getattr(kf, "compiled", False):
        y = y if isinstance(kf.model.observation, StructuredObservation) else joined_steps(y)
    bare = not details and all(each is None for each in (*inputs, wanted, anchors))
    if bare and (result := kf._usual_pass(y, prior, mode)) is not None:
        return result
    stepper, readings, prior = begin(kf, y, prior, inputs)
    stepper.anchors, stepper.wanted, stepwise = anchors, wanted, details or anchors is not None
    shortcut = None if stepwise or readings.tensor is None else kf._shortcut(readings.tensor, mode)
    repeatable = readings.tensor is not None or isinstance(y, Sequence)
    for form in (kf._form(), SQUARE_ROOT):
        taken: Iterable[Step] = walk(stepper, readings, prior, form, shortcut)
        taken = list(taken) if details else taken
        passed = record(iter(taken), mode)
        stepper.schedule.settle()
        result = gone_back(finish, stepper, passed)
        if isinstance(result, FilterResult):
            result = finished(result, stepper, passed, readings.tensor)
            if details:
                add_details(result, stepper, [update for _, update in taken if isinstance(update, Update)])
        if passed.sound:
            return result
        states = result.states if isinstance(result, FilterResult) and passed.beliefs else None
        if not kf.validate or is_sound(states, passed.log_likelihood):
            return result
        if kf.form is not None or stepper.form.factored or not repeatable:
            break
    report(kf, stepper, states, passed.log_likelihood)
    return result


def report(kf: Filter, stepper: Stepper, states: Gaussian | None, log_likelihood: Tensor) -> None:
    """Raise on a breakdown, and warn of a negative variance."""
    if not kf.validate or is_sound(states, log_likelihood):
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
