"""From the record of a forward pass to filtered, smoothed or sampled sequences."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.filters.loop import Record
from torchkf.filters.result import FilterResult, assemble
from torchkf.filters.smoothers.chosen import Smoother
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import joint_shape, stack_steps, with_batch
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.models.gaussian import Gaussian, stack_beliefs, step_of


class Wanted(NamedTuple):
    """What a backward pass is to give in place of the plain smoothed moments."""

    lag: int | None = None
    cross_cov: bool = False
    samples: int = 0
    generator: torch.Generator | None = None


def filtered(record: Record) -> FilterResult:
    return _result(record, record.beliefs)


def smoothed(stepper: Stepper, record: Record, *, cross_cov: bool) -> FilterResult:
    rest = record.extra
    if not record.beliefs:
        return _result(record, [], rest)
    beliefs, crosses = _smoother(stepper, record).run(lambda recursion: recursion.whole(cross_cov=cross_cov))
    cross = None
    if cross_cov:
        cross = stack_steps(crosses, 2) if crosses else beliefs[0].spread.matrix.unsqueeze(-3).narrow(-3, 0, 0)
        cross = cross if rest is None else _join(cross, rest, 3)
    return _result(record, beliefs, cross)


def lagged(stepper: Stepper, record: Record, lag: int) -> FilterResult:
    """Each state given the data up to ``lag`` steps later."""
    if not record.beliefs:
        return _result(record, [])
    return _result(record, _smoother(stepper, record).run(lambda recursion: recursion.lagged(lag)).beliefs)


def sampled(stepper: Stepper, record: Record, samples: int, generator: torch.Generator | None) -> Tensor:
    """Whole trajectories (samples, ..., T, n), each drawn backwards from the last state."""
    return _smoother(stepper, record).sample(samples, generator) if record.extra is None else record.extra


def _smoother(stepper: Stepper, record: Record) -> Smoother:
    beliefs, later = record.beliefs, None
    if record.tail is not None:
        beliefs, later = [*beliefs, record.predictions[-1].belief], step_of(record.tail, 0)
        later.flat = beliefs[-1].flat  # what is still diffuse there is never observed
    return Smoother(beliefs, record.predictions, later, stepper.reverse, wait=stepper.schedule.validate)


def _result(record: Record, beliefs: list[Gaussian], cross_cov: Tensor | None = None) -> FilterResult:
    if record.tail is None:
        return assemble(_stacked(beliefs), record.log_likelihood, record.beliefs[-1], cross_cov)
    states = _joined(_stacked(beliefs), record.tail) if beliefs else record.tail
    return assemble(states, record.log_likelihood, step_of(record.tail, -1) if beliefs else None, cross_cov)


def _stacked(beliefs: list[Gaussian]) -> Gaussian:
    states = stack_beliefs(beliefs)
    slacks = [each.spread.slack if isinstance(each.spread, Factor) else None for each in beliefs]
    if not isinstance(states.spread, Factor) or all(slack is None for slack in slacks):
        return states
    zero = states.mean.new_zeros(states.spread.size, states.spread.size)
    slack = stack_steps([zero if each is None else each for each in slacks], 2)
    return Gaussian.of(states.mean, Factor(states.spread.values, slack), states.flat)


def _join(first: Tensor, second: Tensor, event_ndim: int) -> Tensor:
    batch = joint_shape(first.shape[:-event_ndim], second.shape[:-event_ndim])
    return torch.cat([with_batch(first, batch, event_ndim), with_batch(second, batch, event_ndim)], -event_ndim)


def _joined(head: Gaussian, tail: Gaussian) -> Gaussian:
    spread: Covariance
    if all(isinstance(each.spread, Factor) and each.spread.slack is None for each in (head, tail)):
        spread = Factor(_join(head.spread.scale, tail.spread.scale, 3))
    else:
        spread = Dense(_join(head.spread.matrix, tail.spread.matrix, 3))
    flat = None if head.flat is None else torch.nn.functional.pad(head.flat, (0, 0, 0, 0, 0, tail.mean.shape[-2]))
    if head.flat is not None and tail.flat is not None:
        flat = _join(head.flat, tail.flat, 3)
    return Gaussian.of(_join(head.mean, tail.mean, 2), spread, flat)
