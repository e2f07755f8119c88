"""Filtering a long batch piece by piece, so that back-propagation need not hold all of it."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchkf.filters import Filter
from torchkf.learn.datasets.sequences import Sequences
from torchkf.learn.training.scores import Scores, score
from torchkf.linalg.basics import stack_steps
from torchkf.models import Gaussian, PerStep


def unroll(
    kf: Filter, batch: Sequences, belief: Gaussian, steps: range, *, burn_in: int, recompute_every: int | None
) -> tuple[Scores | None, Gaussian]:
    """Score ``steps`` after the burn-in, going on from the prior or from the belief at the step before.

    With ``recompute_every``, autograd keeps only the beliefs that far apart and recomputes the rest when it needs them.
    """
    cuts = {*steps[:: recompute_every or len(steps)], steps.stop} | ({burn_in} if burn_in in steps else set())
    total = None
    for start, stop in pairwise(sorted(cuts)):
        arguments = (kf, batch, belief, range(start, stop), start >= burn_in)
        if recompute_every and torch.is_grad_enabled():
            scores, belief = checkpoint(_piece, *arguments, use_reentrant=False)
        else:
            scores, belief = _piece(*arguments)
        total = total if scores is None else scores.plus(total)
    return total, belief


def _piece(
    kf: Filter, batch: Sequences, belief: Gaussian, steps: range, scored: bool
) -> tuple[Scores | None, Gaussian]:
    window = slice(steps.start, steps.stop)
    y, x, controls = (None if part is None else part[..., window, :] for part in (batch.y, batch.x, batch.controls))
    assert y is not None
    if len(steps) < batch.y.shape[-2] and _counts_steps(kf):
        mean, cov, log_likelihood, belief = _step_by_step(kf, batch, belief, steps)
    else:
        times = None if batch.times is None else batch.times[..., window]
        out = kf(y, _predicted(kf, batch, belief, steps.start), times=times, controls=controls)
        mean, cov, log_likelihood, belief = out.mean, out.cov, out.log_likelihood, out.final
    return score(mean, cov, log_likelihood, y, x) if scored else None, belief


def _counts_steps(kf: Filter) -> bool:
    """Whether the model depends on the step's index, which a call on part of a sequence would restart at zero."""
    return kf.model.uses("step") or any(isinstance(module, PerStep) for module in kf.model.modules())


def _step_by_step(
    kf: Filter, batch: Sequences, belief: Gaussian, steps: range
) -> tuple[Tensor, Tensor, Tensor, Gaussian]:
    updates = []
    for step in steps:
        updates.append(
            kf.assimilate(_predicted(kf, batch, belief, step), batch.y[..., step, :], **_inputs(batch, step))
        )
        belief = updates[-1].belief
    mean = stack_steps([update.belief.mean for update in updates], 1)
    cov = stack_steps([update.belief.cov for update in updates], 2)
    return mean, cov, stack_steps([update.log_likelihood for update in updates], 0), belief


def _predicted(kf: Filter, batch: Sequences, belief: Gaussian, step: int) -> Gaussian:
    if step == 0:
        return belief
    dt = None if batch.times is None else batch.times[..., step] - batch.times[..., step - 1]
    return kf.predict(belief, dt=dt, **_inputs(batch, step - 1))


def _inputs(batch: Sequences, step: int) -> dict[str, Any]:
    return {
        "step": step,
        "time": None if batch.times is None else batch.times[..., step],
        "control": None if batch.controls is None else batch.controls[..., step, :],
    }
