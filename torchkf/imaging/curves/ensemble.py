"""Changes that the sources share.

An error that is common to all the antennas, such as a drift of the flux scale, leaves no residual. It shows only in
that every source changes by the same share of its flux.
"""

from collections.abc import Sequence

import torch

from torchkf.imaging.curves.light_curve import LightCurve

# Another source follows a shared change to within this share of it, since its own errors are not all thermal.
_LEEWAY = 0.2
# The logarithm of the odds past which a change is taken to be shared.
_CLEARLY = 3.0


def shared_changes(curves: Sequence[LightCurve]) -> dict[int, float]:
    """The variable sources whose change the others show too, by their places in ``curves``, and its relative rms.

    The curves are over the same steps.
    """
    if len(curves) < 2:
        return {}
    flux, sigma = (torch.stack(part) for part in zip(*(curve.measured for curve in curves), strict=True))
    levels, shared = flux.new_tensor([curve.variability.mean for curve in curves])[:, None], {}
    relative, weight = flux / levels - 1, (levels / sigma).square()
    for k, curve in enumerate(curves):
        if not curve.variability.variable or levels[k] <= 0:
            continue
        change = curve.smoothed.flux / levels[k] - 1
        centred = change - (weight @ change / weight.sum(1))[:, None]
        precision = (weight * centred.square()).sum(1)
        slope, variance = (weight * centred * relative).sum(1) / precision, 1 / precision + _LEEWAY**2
        # Student's t with four degrees of freedom, so that a source which itself varies has only a bounded say.
        votes = 2.5 * ((slope.square() / variance / 4).log1p() - ((slope - 1).square() / variance / 4).log1p())
        votes[k] = 0
        if votes.nansum() > _CLEARLY:
            shared[k] = float(change.std())
    return shared
