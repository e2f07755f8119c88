"""The one time loop."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.backward import Prediction
from torchkf.filters.choice import has_collapsed, starting_form, warn_of_width, worst_collapse
from torchkf.filters.compiled.unseen import unseen_directions
from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.filters.forms.form import Form
from torchkf.filters.readings import Readings
from torchkf.filters.stepper import Stepper
from torchkf.models.gaussian import Gaussian, without_spent_flat
from torchkf.models.update import Update

Mode = Literal["filter", "smooth", "likelihood"]


class Tail(NamedTuple):
    """The rest of a sequence, from a path that takes it in one piece."""

    states: Gaussian | None  # (..., T - start, n); None when only the likelihood is wanted
    log_likelihood: Tensor
    sound: bool = False  # whether it has been seen to have a finite likelihood and no negative variance
    extra: Tensor | None = None  # cross-covariances or samples, where they are wanted


# Offered the stepper, the predicted belief and its step. None leaves the rest to the loop.
Shortcut = Callable[[Stepper, Gaussian, int], Tail | None]


class Step(NamedTuple):
    prediction: Prediction | None  # None at the first step
    outcome: Update | Tail


def walk(
    stepper: Stepper, readings: Readings, prior: Gaussian, form: Form | None, shortcut: Shortcut | None = None
) -> Iterator[Step]:
    """Update, predict, update, and so on. With no ``form``, factors carry a wide start and the standard form the rest.

    If a variance turns out too wide later on, factors take over from there. A device's values are read only during the
    start, which ends when the belief is neither diffuse nor wide. A patient stepper looks only between stretches of
    steps, each as long as all before it, and may go on a little longer than it must.
    """
    belief, prediction, update, starting, step, look = prior, None, None, True, -1, 0
    collapse: Tensor | None = None
    if prior.flat is not None:  # the prediction that ends the diffuse phase comes before any choice of form
        stepper.form = form or SQUARE_ROOT
    for step, (y, parts) in enumerate(readings):
        if step:
            prediction = stepper.predict(belief, step - 1)
            belief = prediction.belief
        stepper.replace(parts, y=y)
        unseen, looking = None, starting and step >= look
        if looking and stepper.patient and y is not None:
            look = _next_look(step, belief, y)
        if looking and belief.flat is not None and shortcut is not None and step <= 2 * belief.spread.size:
            unseen = unseen_directions(stepper, belief.flat, readings.tensor, step)
        if looking and (belief.flat is None or unseen is not None):
            ahead = readings.steps is not None and step + 1 < readings.steps
            stepper.form, wide = starting_form(stepper, form, belief, y, step, look_ahead=ahead, last=update)
            # A belief that stays wide, as with states that are never observed, keeps its factors for good.
            starting = y is None or (wide and step < 2 * belief.mean.shape[-1])
            tail = None if starting or shortcut is None else shortcut(stepper, belief, step)
            if tail is not None:
                if unseen is not None and tail.states is not None:
                    tail = tail._replace(states=Gaussian.of(tail.states.mean, tail.states.spread, unseen))
                yield Step(prediction, tail)
                return
        update = stepper.assimilate(belief, reading := readings.reading(y, step), step)
        if stepper.schedule.validate and has_collapsed(update):
            if form is None:
                stepper.form = form = SQUARE_ROOT
                update, starting = stepper.assimilate(belief, reading, step), True
            else:
                warn_of_width(form)
        elif stepper.schedule.validate and stepper.patient:
            collapse = worst_collapse(update, collapse)
            if form is None and collapse is not None and step + 1 == readings.steps:  # fail, for a second try
                total, collapse = torch.where((collapse > 0).any(-1), torch.nan, update.log_likelihood), None
                update = update._replace(log_likelihood=total)
        if stepper.patient and stepper.schedule.validate and step + 1 in (look, readings.steps):
            update = update._replace(belief=without_spent_flat(update.belief))
        yield Step(prediction, update)
        belief = update.belief
    if step < 0:
        raise InputError("y is empty; expected at least one step")
    if collapse is not None and (collapse > 0).any():
        warn_of_width(form or STANDARD)


def _next_look(step: int, belief: Gaussian, y: object) -> int:
    """Each entry of an observation bounds at most one diffuse direction."""
    if belief.flat is None or not isinstance(y, Tensor):
        return max(2 * step, 1)
    return max(2 * step, math.ceil(belief.flat.shape[-1] / y.shape[-1]))


class Record(NamedTuple):
    """What a forward pass leaves behind."""

    beliefs: list[Gaussian]  # of the steps that the loop took; only the last when only the likelihood is wanted
    predictions: list[Prediction]  # only for smoothing
    tail: Gaussian | None
    log_likelihood: Tensor
    sound: bool  # whether it is all one sound `Tail`, which needs no second look
    extra: Tensor | None = None  # the tail's


def record(steps: Iterator[Step], mode: Mode) -> Record:
    beliefs, predictions, tail = [], [], None
    total: Tensor | None = None
    for prediction, outcome in steps:
        term = outcome.log_likelihood
        # A single-precision running sum would stop growing properly on a long sequence.
        total = term if total is None else _wide(total) + _wide(term)
        if prediction is not None and mode == "smooth":
            predictions.append(
                prediction._replace(evidence=outcome.evidence) if isinstance(outcome, Update) else prediction
            )
        if isinstance(outcome, Tail):
            tail = outcome.states
        elif mode == "likelihood":
            beliefs = [outcome.belief]
        else:
            beliefs.append(outcome.belief)
    assert total is not None
    sound = not beliefs and isinstance(outcome, Tail) and outcome.sound
    extra = outcome.extra if isinstance(outcome, Tail) else None
    return Record(beliefs, predictions, tail, total if total is term else total.to(term.dtype), sound, extra)


def _wide(total: Tensor) -> Tensor:
    return total if total.dtype is torch.float64 or total.is_mps else total.double()
