"""A step's evidence as a likelihood of its visibilities, and as a differentiable function of them and of the sky."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.models import Information
from torchkf.radio.solver.evidence.engine import Engine
from torchkf.radio.solver.evidence.fit import GATE
from torchkf.radio.solver.evidence.snapshot import Snapshot, power
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.visibilities.data import Visibilities


def normaliser(
    engine: Engine, step: Visibilities, snapshot: Snapshot, tallies: Tensor, locked: Tensor, noise: Tensor | float
) -> Tensor:
    """What turns a step's misfit into -2 log of the density of its data between ``locked`` stations.

    That is the logarithm of each datum's variance, the scatter between hands that were merged, and for each
    outlier the misfit at which the gate closes.
    """
    reducer, used = engine.reducer, (locked[engine.first] & locked[engine.second]).double()
    data, weight = reducer.used(step.data), reducer.used(step.weight).to(reducer.dtype.to_real())
    with torch.no_grad():
        strength = weight * power(data)
        usable = (strength > 0) & (strength < torch.inf)
    log_variance = torch.as_tensor(noise * (math.pi * reducer.weight_unit), dtype=torch.float64).log()
    each = usable.sum((1, 2)) * log_variance - torch.where(usable, weight, 1.0).log().sum((1, 2))
    if snapshot.hand_noise is not None:
        each = each + (snapshot.hand_noise / noise).clamp_max(GATE).sum(1)
    outliers = (tallies[:, Tally.COUNT] - tallies[:, Tally.KEPT]).detach() @ locked.double() / 2
    return 2 * (each @ used + GATE * outliers)


def evidence_at(
    engine: Engine,
    step: Visibilities,
    sources: Sequence[Tensor],
    state: Tensor,
    locked: Tensor,
    gate: Tensor,
    excused: Tensor | None,
    noise: Tensor,
) -> Information:
    """The information at ``state``, by an engine in plain torch, with its `normaliser` as ``log_det``."""
    snapshot = engine.reducer.reduce(step, sample_noise=True, sources=sources)
    snapshot.excused = excused
    sums = engine.evaluate(snapshot, state, locked, gate)
    gram = sums.gram * (2 / noise)
    log_det = normaliser(engine, step, snapshot, sums.stations, locked, noise)
    return Information(gram[:-1, :-1], gram[-1, :-1], gram[-1, -1], 0.0, log_det)
