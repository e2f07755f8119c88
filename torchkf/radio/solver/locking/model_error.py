"""Telling a model's error from interference, among the data that the outlier gate has cut.

Interference adds a signal of its own, of any size. A missing bandpass scales all of a station's baselines alike in one
channel, and a wrong sky or a fault of the correlator is there in most of a baseline's channels. Neither leaves a
residual much greater than the model. Data like that are kept, so that the fit, its sigmas and the verdict all see them.
"""

import torch
from torch import Tensor

from torchkf.radio.solver.evidence.engine import Engine
from torchkf.radio.solver.evidence.fit import GATE, passes
from torchkf.radio.solver.evidence.snapshot import Snapshot, power

_HOT = 4.0  # times the residual level; noise is over this 2 % of the time
_BY_BASELINE, _BY_CHANNEL = 4, 25  # the most that is excused; a pattern over a station's baselines is the surer sign
_FEWEST = 4  # data in a baseline, or baselines of a station, from which anything can be told


def excused(engine: Engine, snapshot: Snapshot, state: Tensor, locked: Tensor, levels: Tensor) -> Tensor | None:
    """(baseline, channel, product) the w |r|^2 over w |m|^2 that is put down to the model, at ``state``.

    It is None unless that lets some datum through the gate.
    """
    first, second = engine.first, engine.second
    state, locked, levels = (x.to(first.device) for x in (state, locked, levels))
    weight, model = snapshot.weight * (locked[first] & locked[second])[:, None, None], engine.model(state, snapshot)
    residual, level = snapshot.data - model, torch.maximum(levels[first], levels[second]).to(weight)[:, None, None]
    misfit, strength, valid = weight * power(residual), weight * power(model), weight.sign()
    hot = (~passes(misfit, strength, _HOT * level, None)).to(weight)
    count = valid.sum((1, 2), keepdim=True)
    by_baseline = (count >= _FEWEST) & (hot.sum((1, 2), keepdim=True) > 0.3 * count)
    cross = weight * residual * model.conj()
    sums = weight.new_zeros(len(locked), 6, *weight.shape[1:])
    for ends, sign in ((first, 1), (second, -1)):
        sums.index_add_(0, ends, torch.stack([valid, hot, misfit, strength, cross.real, sign * cross.imag], 1))
    count, hot, left, modelled, real, imag = sums.unbind(1)
    coherent = real.square() + imag.square() > (0.3 + 1.2 / count.clamp_min(1)) * left * modelled
    by_channel = (count >= min(_FEWEST, int(locked.sum()) - 1)) & (hot > 0.5 * count) & coherent
    wider = torch.maximum(_BY_BASELINE * by_baseline, _BY_CHANNEL * (by_channel[first] | by_channel[second])).to(weight)
    freed = passes(misfit, strength, GATE * level, wider) & ~passes(misfit, strength, GATE * level, None)
    return wider.contiguous() if freed.any() else None
