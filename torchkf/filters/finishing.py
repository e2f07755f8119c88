"""What a pass's result needs whichever path made it: its manifold, bounds, ends, and a final belief of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchkf.filters import attitude, correlated, ragged
from torchkf.filters.loop import Record
from torchkf.filters.readings import single_reading
from torchkf.filters.result import FilterResult
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import cut, stack_steps, with_batch
from torchkf.linalg.covariance import Factor
from torchkf.models.gaussian import Gaussian, stack_beliefs, within, without_spent_flat
from torchkf.models.manifold import canonical, to_world
from torchkf.models.update import Update


def gone_back(finish: Callable[[Stepper, Record], Any], stepper: Stepper, record: Record) -> Any:
    """What ``finish`` makes of a record. One with attitudes is smoothed in the world's frame."""
    manifold = stepper.model.state_manifold
    if manifold is None or not record.predictions or not attitude.turns(manifold):
        return finish(stepper, record)
    beliefs, predictions = (
        map(attitude.belief_in_world, record.beliefs),
        map(attitude.prediction_in_world, record.predictions),
    )
    result = finish(stepper, record._replace(beliefs=list(beliefs), predictions=list(predictions)))
    if not isinstance(result, FilterResult):
        return result
    cross, frames = result.cross_cov, to_world(manifold, result.mean)
    if cross is not None:
        cross = cut(frames, -1, -3)[0].mT @ cross @ cut(frames, 1, -3)[1]
    return FilterResult(attitude.belief_in_body(result.states, manifold), result.log_likelihood, None, cross)


def finished(result: FilterResult, stepper: Stepper, record: Record, y: Tensor | None) -> FilterResult:
    states, active = result.states, stepper.schedule.active
    manifold, bounds = stepper.model.state_manifold, stepper.model.state_bounds
    if manifold is not None:
        states = Gaussian.of(canonical(manifold, states.mean), states.spread, states.flat, states.memory, manifold)
    if bounds is not None:
        states = within(states, bounds.unsqueeze(-3))
    if active is not None:
        states = ragged.held(states, active)
    if record.tail is None:
        final = record.beliefs[-1] if active is None else ragged.at_ends(record.beliefs.__getitem__, active)
    else:
        assert y is not None
        final = _final_of_tail(stepper, own_last_step(states, record.tail.memory), y)
    return FilterResult(states, result.log_likelihood, final, result.cross_cov)


def own_last_step(states: Gaussian, memory: Mapping[str, Tensor]) -> Gaussian:
    """A copy, so that it neither changes with the pass nor keeps the pass in memory."""
    spread = states.spread.map(lambda values: _last(values, -3))
    if isinstance(states.spread, Factor) and states.spread.slack is not None:
        spread = Factor(spread.values, states.spread.slack.select(-3, -1))
    flat = None if states.flat is None else _last(states.flat, -3)
    return without_spent_flat(Gaussian.of(_last(states.mean, -2), spread, flat, memory, states.manifold))


def _last(tensor: Tensor, axis: int) -> Tensor:
    return tensor.select(axis, -1).clone()


def _final_of_tail(stepper: Stepper, last: Gaussian, y: Tensor) -> Gaussian:
    """With correlated noise, the belief also carries what the last data say of the next step."""
    if stepper.model.noise_cross_cov is None or stepper.measurement(y).cross is None:
        return last

    def after(step: int) -> Gaussian:
        reading = single_reading(y.select(-2, step), last.mean, structured=False, validate=False)
        noise = stepper.measurement(y).noise.at(step, last, factored=False)
        return correlated.remembered(stepper, last, reading, step, noise, None)

    active = stepper.schedule.active
    return after(y.shape[-2] - 1) if active is None else ragged.at_ends(after, active)


def add_details(result: FilterResult, stepper: Stepper, updates: list[Update]) -> None:
    """Fill the fields that tell how each step went."""
    batch = result.mean.shape[:-2]
    predicted = stack_beliefs([update.prior for update in updates])
    mean = with_batch(predicted.mean, batch, 2)
    result.predicted = Gaussian.of(mean, predicted.spread, predicted.flat, None, predicted.manifold)
    result.step_log_likelihood = with_batch(stack_steps([update.log_likelihood for update in updates], 0), batch, 1)
    gains = [stepper.gain(update) for update in updates]
    known = [gain for gain in gains if gain is not None]
    if known and all(gain.shape[-1] == known[0].shape[-1] for gain in known):
        stacked = stack_steps([torch.zeros_like(known[0]) if gain is None else gain for gain in gains], 2)
        result.gain = with_batch(stacked, batch, 3)
