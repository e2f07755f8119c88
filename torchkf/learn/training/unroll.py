"""Filtering a long batch piece by piece, so that back-propagation need not hold all of it."""

from itertools import pairwise
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from torchkf.filters import Filter
from torchkf.learn.datasets.sequences import Sequences
from torchkf.learn.training.scores import Scores, score
from torchkf.linalg.tracing import has_values
from torchkf.models import Gaussian


def unroll(
    kf: Filter,
    batch: Sequences,
    belief: Gaussian,
    steps: range,
    *,
    burn_in: int,
    recompute_every: int | None,
    smoothed: bool,
) -> tuple[Scores | None, Gaussian]:
    """Score ``steps`` after the burn-in, going on from the prior or from the belief at the step before.

    With ``recompute_every``, autograd keeps only the beliefs that far apart and recomputes the rest when it needs them.
    """
    cuts = {*steps[:: recompute_every or len(steps)], steps.stop} | ({burn_in} if burn_in in steps else set())
    total = None
    for start, stop in pairwise(sorted(cuts)):
        arguments = (kf, batch, belief, range(start, stop), start >= burn_in, smoothed)
        if recompute_every and torch.is_grad_enabled():
            scores, belief = checkpoint(_piece, *arguments, use_reentrant=False)
        else:
            scores, belief = _piece(*arguments)
        total = total if scores is None else scores.plus(total)
    return total, belief


def _piece(
    kf: Filter, batch: Sequences, belief: Gaussian, steps: range, scored: bool, smoothed: bool
) -> tuple[Scores | None, Gaussian]:
    window = slice(steps.start, steps.stop)
    y, x, controls = (None if part is None else part[..., window, :] for part in (batch.y, batch.x, batch.controls))
    assert y is not None
    times = None if batch.times is None else batch.times[..., window]
    run = kf.smooth if smoothed and scored else kf
    # A state that ran on through its padding could overflow, and so spoil the gradient of the whole batch.
    lengths = (batch.lengths() - steps.start).clamp(1, len(steps))
    options: dict[str, Any] = {"lengths": lengths} if has_values(lengths) and lengths.min() < len(steps) else {}
    start = _predicted(kf, batch, belief, steps.start)
    out = run(y, start, times=times, controls=controls, step=steps.start, **options)
    scores = score(out.mean, out.cov, out.log_likelihood, y, x, kf.model.state_manifold) if scored else None
    return scores, out.final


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
