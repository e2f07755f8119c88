"""From the record of a forward pass to filtered, smoothed or sampled sequences."""

import torch
from torch import Tensor

from torchkf.filters.backward import bounded
from torchkf.filters.loop import Record
from torchkf.filters.result import FilterResult, assemble
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import joint_shape, stack_steps, with_batch
from torchkf.linalg.covariance import Dense, Factor
from torchkf.models.gaussian import Gaussian, stack_beliefs, step_of


def filtered(record: Record) -> FilterResult:
    return _result(record, record.beliefs)


def smoothed(stepper: Stepper, record: Record, *, cross_cov: bool) -> FilterResult:
    beliefs = [record.beliefs[-1] if record.tail is None else step_of(record.tail, 0)]
    crosses = []
    for prediction in reversed(record.predictions):
        reversal = stepper.reverse(prediction)
        if cross_cov:
            crosses.append(reversal.cross_cov(beliefs[-1]))
        beliefs.append(reversal.smooth(beliefs[-1]))
    beliefs.reverse()
    cross = None
    if cross_cov:
        cross = stack_steps(crosses[::-1], 2) if crosses else beliefs[0].spread.matrix.unsqueeze(-3).narrow(-3, 0, 0)
    return _result(record, beliefs if record.tail is None else beliefs[:-1], cross)


def lagged(stepper: Stepper, record: Record, lag: int) -> FilterResult:
    """Each state given the data up to ``lag`` steps later."""
    reversals = [stepper.reverse(prediction) for prediction in record.predictions]
    beliefs: list[Gaussian] = []
    for end in range(min(lag, len(reversals)), len(reversals) + 1):
        window = [record.beliefs[end]]
        for reversal in reversed(reversals[max(end - lag, 0) : end]):
            window.append(reversal.smooth(window[-1]))
        beliefs += window[::-1] if end == len(reversals) else window[-1:]
    return _result(record, beliefs)


def sampled(stepper: Stepper, record: Record, samples: int, generator: torch.Generator | None) -> Tensor:
    """Whole trajectories (samples, ..., T, n), each drawn backwards from the last state."""
    draws = [bounded(record.beliefs[-1]).sample((samples,), generator=generator)]
    for prediction in reversed(record.predictions):
        draws.append(stepper.reverse(prediction).sample(draws[-1], generator))
    return stack_steps(draws[::-1], 1)


def _result(record: Record, beliefs: list[Gaussian], cross_cov: Tensor | None = None) -> FilterResult:
    if record.tail is None:
        return assemble(stack_beliefs(beliefs), record.log_likelihood, record.beliefs[-1], cross_cov)
    states = _joined(stack_beliefs(beliefs), record.tail) if beliefs else record.tail
    return assemble(states, record.log_likelihood, step_of(record.tail, -1) if beliefs else None)


def _joined(head: Gaussian, tail: Gaussian) -> Gaussian:
    def join(first: Tensor, second: Tensor, event_ndim: int) -> Tensor:
        batch = joint_shape(first.shape[:-event_ndim], second.shape[:-event_ndim])
        return torch.cat([with_batch(first, batch, event_ndim), with_batch(second, batch, event_ndim)], -event_ndim)

    factored = isinstance(tail.spread, Factor)
    values = join(head.spread.scale if factored else head.spread.matrix, tail.spread.values, 3)
    flat = None if head.flat is None else torch.nn.functional.pad(head.flat, (0, 0, 0, 0, 0, tail.mean.shape[-2]))
    return Gaussian.of(join(head.mean, tail.mean, 2), Factor(values) if factored else Dense(values), flat)
