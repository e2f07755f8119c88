"""The two-filter smoother (Mayne 1966), in factors. Its news does not depend on how the filter held its covariances.

All later data are condensed into n equations about the state, whose noise may be singular. The smoothed belief is the
filtered one conditioned on them, so no state's covariance is inverted, and covariances are only ever added. That suits
single steps, which cannot work out the filter's factors again as `OrthogonalSmoother` does. It gives values only.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.filters.backward import Prediction
from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.forms.dense import JosephForm
from torchkf.filters.forms.square_root import joint_scale
from torchkf.filters.slack import gains
from torchkf.filters.smoothers.recursion import link
from torchkf.linalg.basics import (
    above,
    beside,
    block_diagonal,
    diagonal,
    identity,
    matvec,
    negligible,
    safe_reciprocal,
    solve_lower,
)
from torchkf.linalg.covariance import Dense, Factor
from torchkf.linalg.elimination import eliminate, product_without_noise, row_lengths
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.gaussian import Gaussian, without_spent_flat


class LaterData(NamedTuple):
    """``residual = design @ u + noise @ normal``, where u is the state's deviation from its filtered mean."""

    design: Tensor  # (..., n, n)
    residual: Tensor  # (..., n, 1)
    noise: Tensor  # (..., n, n)
    unseen: Tensor | None = None  # (..., d, d): its columns span the flat variable's directions that these data miss


def no_data(belief: Gaussian) -> LaterData:
    eye = identity(belief.spread.size, belief.mean)
    return LaterData(torch.zeros_like(eye), eye.new_zeros(len(eye), 1), eye)


@torch.no_grad()
def step_back(prediction: Prediction, updated: Gaussian, later: LaterData) -> LaterData:
    """The data after a prediction's origin, from its evidence and the data after the ``updated`` belief."""
    (transition, process_noise, rows), origin, predicted = link(prediction), prediction.origin, prediction.belief
    moved = later.residual + later.design @ predicted.minus(updated.mean).unsqueeze(-1)
    ahead = above(rows.jacobian, later.design)
    design, residual = ahead @ transition, above(rows.residual.unsqueeze(-1), moved)
    noise = beside(ahead @ process_noise.scale, block_diagonal([rows.noise.scale, later.noise]))
    # Whitened, the equations stay independent under any rotation. One rotation clears the state from all but n of
    # them, and the others then tell nothing.
    width = origin.spread.scale if origin.flat is None else beside(origin.spread.scale, origin.flat)
    whitened = _whitened(_narrowed(design @ width, noise), design, residual, noise)
    n = design.shape[-1]
    design, residual, noise = torch.linalg.qr(beside(*whitened), mode="r").R[..., :n, :].tensor_split((n, n + 1), -1)
    unseen = None if origin.flat is None else gains(predicted.spread, predicted.flat, rows.jacobian, rows.noise).unseen
    if unseen is not None and later.unseen is not None:
        unseen = product_without_noise(unseen, later.unseen)
    return LaterData(design, residual, triangularise(noise), unseen)


@torch.no_grad()
def given(filtered: Gaussian, later: LaterData) -> Gaussian:
    """The smoothed belief."""
    design, residual, noise, unseen = later
    if filtered.flat is None or unseen is None:
        # A matrix's factor may be spoilt by round-off in the variance of a known state, so it only sets the scale.
        form = JosephForm() if isinstance(filtered.spread, Dense) else SQUARE_ROOT
        design, residual, noise = _whitened(design @ filtered.spread.scale, design, residual, noise)
        shift, spread = form.update(filtered.spread, design, Factor(noise), residual.squeeze(-1))[:2]
        return Gaussian.of(filtered.plus(shift), spread, filtered.flat, filtered.memory)
    # Round-off in the equations must not bound a diffuse direction, so only as many do as the filter found to.
    n, seen = design.shape[-1], identity(unseen.shape[-1], unseen) - unseen @ unseen.mH
    bounded = filtered.flat @ seen
    turn = torch.linalg.svd((design @ bounded).nan_to_num(0, 0, 0)).U.mH
    design, residual, noise = turn @ design, turn @ residual, turn @ noise
    telling = torch.arange(n, device=design.device) < diagonal(seen).sum(-1, keepdim=True) - 0.5
    flats = above(design @ bounded * telling.unsqueeze(-1), bounded)
    done = eliminate(joint_scale(filtered.spread, design, Factor(noise)), flats, n)
    flat = product_without_noise(filtered.flat, unseen)
    mean = filtered.plus(matvec(done.gain, residual.squeeze(-1)))
    return without_spent_flat(Gaussian.of(mean, Factor(triangularise(done.scale)), flat, filtered.memory))


def _whitened(signal: Tensor, design: Tensor, residual: Tensor, noise: Tensor) -> list[Tensor]:
    """The same equations, combined so that they are independent if the state adds the factor ``signal`` to them."""
    root = triangularise(beside(signal, noise))
    return [solve_lower(root, part) for part in (design, residual, noise)]


def _narrowed(signal: Tensor, noise: Tensor) -> Tensor:
    """With no column far above the noise: a very wide state would shrink its equation to the others' round-off."""
    level = row_lengths(noise).unsqueeze(-1)
    noisy = level > negligible(level) * row_lengths(signal).unsqueeze(-1)
    excess = (signal.abs() * safe_reciprocal(level, noisy)).amax(-2, keepdim=True)
    return signal / (excess * torch.finfo(level.dtype).eps ** 0.15).clamp_min(1)
