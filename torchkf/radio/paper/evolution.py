"""Evolution by an exponentially weighted polynomial through past estimates (Tasse 2014, eqs. 33 and 34)."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.models.update import Update

MAX_DEGREE = 4
_RIDGE = 1e-13


class PolynomialEvolution(nn.Module):
    """A transition that extrapolates each state's own history. It needs ``times``, and serves any filter.

    The mean moves to the polynomial's next value and keeps its spread, so the process noise has to cover
    the error of the extrapolation. The fit's sums are updated in ``belief.memory``: the cost of a step does
    not grow with the history.

    Args:
        degree: of the polynomial, one for all or (n,).
        timescale: tau of the weights exp(-age / tau), one for all or (n,).
        start: how long after the first update the state is still left as it is. Only the second half
            of that time enters the history, since a filter that is still locking on would bend the fit.
    """

    affine = True
    degree: Tensor
    timescale: Tensor
    binomials: Tensor

    def __init__(self, degree: Tensor | int, timescale: Tensor | float, *, start: float = 0.0) -> None:
        super().__init__()
        degree, timescale = torch.as_tensor(degree), torch.as_tensor(timescale, dtype=torch.float64)
        if degree.is_floating_point() or not 0 <= degree.min() <= degree.max() <= MAX_DEGREE or not timescale.min() > 0:
            raise InputError(
                f"a polynomial evolution needs whole degrees from 0 to {MAX_DEGREE} and positive timescales"
            )
        self.start, self.terms = start, int(degree.max()) + 1
        powers = range(2 * self.terms - 1)
        self.register_buffer("degree", degree)
        self.register_buffer("timescale", timescale)
        self.register_buffer("binomials", timescale.new_tensor([[math.comb(j, k) for k in powers] for j in powers]))

    def forward(self, state: Tensor, *, memory: Mapping[str, Tensor], time: Tensor, dt: Tensor) -> Tensor:
        if "history_time" not in memory:
            return state
        since = time - memory["history_time"]
        # After a step without an update the state is already on the curve.
        origin = torch.where(since == 0, memory["history_newest"], self._curve(memory, since))
        begun = time - memory["history_start"] >= self.start
        return state + (begun * (self._curve(memory, since + dt) - origin)).to(state.dtype)

    def remember(self, memory: Mapping[str, Tensor], update: Update, *, time: Tensor) -> dict[str, Tensor]:
        """Keep the sums of w u^j and of w u^j x over the history, u being minus the age over the timescale."""
        newest = update.belief.mean.double()
        weights = nn.functional.pad(torch.ones_like(newest)[..., None], (0, 2 * self.terms - 2))
        values = nn.functional.pad(newest[..., None], (0, self.terms - 1))
        count, began = newest.new_ones(()), memory.get("history_start", time)
        if "history_time" in memory:
            settled = memory["history_time"] - began >= self.start / 2
            count = count + memory["history_count"] * settled
            ageing = self._ageing((time - memory["history_time"]) / self.timescale) * settled[..., None, None]
            weights = weights + (ageing * memory["history_weights"][..., None, :]).sum(-1)
            values = values + (ageing[..., : self.terms, : self.terms] * memory["history_values"][..., None, :]).sum(-1)
        return {
            "history_weights": weights,
            "history_values": values,
            "history_newest": newest,
            "history_count": count,
            "history_time": time,
            "history_start": began,
        }

    def _ageing(self, elapsed: Tensor) -> Tensor:
        """The matrix (..., n, j, j) that takes the sums on by ``elapsed`` timescales: (u - elapsed)^j, expanded."""
        power = torch.arange(len(self.binomials), device=elapsed.device)
        elapsed = elapsed[..., None, None]
        return self.binomials * (-elapsed) ** (power[:, None] - power).clamp_min(0) * (-elapsed).exp()

    def _curve(self, memory: Mapping[str, Tensor], span: Tensor) -> Tensor:
        """The polynomials (..., n) at ``span`` after the newest point."""
        sums = memory["history_weights"]
        power = torch.arange(self.terms, device=sums.device)
        used = (power <= self.degree[..., None]) & (power < memory["history_count"][..., None])
        normal = sums[..., power[:, None] + power] * (used[..., :, None] & used[..., None, :])
        # The ridge flattens the curve when a long gap has left only the newest point with any weight.
        normal = normal + torch.diag_embed(torch.where(used, _RIDGE * (power > 0), 1).to(sums.dtype))
        coefficients = torch.linalg.solve_ex(normal, (memory["history_values"] * used)[..., None])[0][..., 0]
        return (coefficients * (span / self.timescale)[..., None] ** power).sum(-1)
