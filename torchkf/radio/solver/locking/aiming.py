"""A first guess of the screen above a distant station.

The screen is known only near the stations that are locked. Further out its slope may be so uncertain that the sources
do not add up at any clock offset, so the slope is searched for first.
"""

import math

import torch
from torch import Tensor

from torchkf.models import Gaussian, Information
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.solver.locking.fitting import condition
from torchkf.radio.solver.locking.hypotheses import Hypotheses

UNCERTAIN = 0.5  # rad rms between the directions
TRIALS = 6.0  # about the logarithm of the number of slopes tried
_STEP, _MOST_STEPS = 0.6, 12


class ScreenGradient:
    """The two most uncertain patterns of a station's phases over the directions, given a belief.

    Attributes:
        spread: (station, 2) their standard deviations, radians rms.
    """

    def __init__(self, hypotheses: Hypotheses, frame: Frame, belief: Gaussian, locked: Tensor) -> None:
        screen = hypotheses.screen
        assert screen is not None
        assert screen.weights is not None
        self.search, self.belief, problem = hypotheses.search, belief, hypotheses.problem
        self.part, slope, share = problem.layout.slices[screen.quantity.name], screen.slope, hypotheses.shares(frame)
        self.slope = slope / slope.mean()
        basis = screen.weights(frame).cpu() * (problem.layout.units[screen.quantity.name] * slope.mean())
        basis = basis - basis[locked].mean(0)
        basis = basis - (share @ basis)[:, None]  # (station, direction, coefficient); the mean is the fringe search's
        root = torch.linalg.cholesky_ex(belief.cov[self.part, self.part])[0]
        _, spread, axes = torch.linalg.svd(share.sqrt()[:, None] * basis @ root, full_matrices=False)
        self.spread = spread[:, :2]
        self.moves = root @ axes[:, :2].mT / self.spread[:, None].clamp_min(1e-9)  # of the screen, for a radian of each
        self.patterns = basis @ self.moves
        self.rows = self.patterns.mT @ (share[:, None] * basis)

    def at(self, station: int, spectra: Tensor, noise: float) -> Gaussian:
        """The belief with the likeliest slope put in, from the station's ``spectra`` (direction, feed, channel, 3)."""
        spread = self.spread[station]
        counts = [min(math.ceil(3.5 * size / _STEP - 0.5), _MOST_STEPS) for size in spread.tolist()]
        trials = torch.cartesian_prod(*(torch.arange(-n, n + 1).to(spread) * _STEP for n in counts)).view(
            -1, len(counts)
        )
        turns = (trials @ self.patterns[station].mT)[..., None] * (self.slope / -math.tau)
        cross = (
            torch.complex(spectra[..., 0], spectra[..., 1])
            / spectra[..., 2].sum((0, 2))[:, None].clamp_min(1e-300).sqrt()
        )
        summed = torch.einsum("tdf,dgf->tgf", phasor(turns, cross.dtype), cross)
        heights = torch.stack([self.search.height(each) for each in summed])
        best = trials[(heights / noise - (trials / spread.clamp_min(1e-9)).square().sum(-1) / 2).argmax()]
        rows = self.belief.mean.new_zeros(len(best), len(self.belief.mean))
        rows[:, self.part] = self.rows[station] / (_STEP / 3)
        return condition(self.belief, Information(rows.mT @ rows, best / (_STEP / 3) @ rows), self.belief.mean)
