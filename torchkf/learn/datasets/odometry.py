"""A hybrid filter for a wheeled vehicle with a compass and a satellite receiver, at steps of one second.

The state is the position (2), the receiver's passing error (2) and its lasting one (2), and the compass's error.
Given the sensors' readings the model is linear. One small network corrects the step that the wheels and the compass
report, and another sets the noises, and how fast the errors fade, from how well the sensors have lately agreed.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchkf.filters import Filter, FilterResult, KalmanFilter
from torchkf.linalg import Covariance, Diagonal
from torchkf.models import Gaussian, Noise, PerStep, StateSpaceModel
from torchkf.models.learnable import CorrectionNetwork, LearnableScalarNoise
from torchkf.models.learnable.network import bounded

STATES = 7

_MOTION, _QUALITY = 6, 11  # side features of each kind, after the speed and the heading
_FIRST_SIGMAS = (0.1, 0.1, 5.0, 5.0, 3.0, 3.0, 0.1)
_STEP_SIGMAS = (0.35, 0.5, 0.15, 0.02)  # where training starts: position, the receiver's two errors, the compass's
_FADING = (0.02, 0.001, 0.03)  # the share of each of those errors that is lost in a step
_MEMORIES = (8.0, 60.0)  # steps


def odometry_filter(*, hidden: int = 12) -> Filter:
    """The filter to train on `NcltData`. Untrained, it is a classical one with coloured satellite errors.

    Args:
        hidden: Width of the networks that judge the sensors' quality.
    """
    observation = torch.eye(2, dtype=torch.float64).repeat(1, 3)
    model = StateSpaceModel(_Motion(hidden), pad(observation, (0, 1)), _Disturbance(hidden), LearnableScalarNoise(0.1))
    return _PlannedFilter(model, "standard")


def first_belief(start: Tensor) -> Gaussian:
    """The prior for a known first position (..., 2)."""
    return Gaussian.from_variance(pad(start, (0, STATES - 2)), start.new_tensor(_FIRST_SIGMAS).square())


def side_features(gps: Tensor, speed: Tensor, heading: Tensor) -> Tensor:
    """The controls (..., T, k) from fixes (..., T, 2), speeds and headings (..., T).

    The row that takes a step to the next uses the readings up to that next step, and no later one.
    """
    turn = torch.polar(torch.ones_like(speed), heading.diff(dim=-1, prepend=heading[..., :1])).angle()
    push = speed.diff(dim=-1, prepend=speed[..., :1])
    motion = [heading.cos(), heading.sin(), (2 * heading).cos(), (2 * heading).sin(), turn, push]
    fixed = gps.isfinite().all(-1)
    # The receiver's error, as far as dead reckoning can tell it.
    offset = torch.view_as_complex(gps.contiguous()) - (speed * torch.polar(torch.ones_like(speed), heading)).cumsum(-1)
    last = torch.full_like(offset[..., 0], torch.nan)
    gap, peak, rows = torch.zeros_like(speed[..., 0]), torch.zeros_like(speed[..., 0]), []
    pace = 1 / speed.new_tensor(_MEMORIES)
    unrest, outage = speed.new_full((*gap.shape, len(pace)), 0.4), speed.new_zeros(*gap.shape, len(pace))
    for now, seen in zip(offset.unbind(-1), fixed.unbind(-1), strict=True):
        jump = (now - last).abs().nan_to_num().log1p()
        peak = torch.maximum(peak * (1 - pace[-1]), jump)
        unrest = unrest + pace * seen[..., None] * (jump[..., None] - unrest)
        outage = outage + pace * (1 - seen[..., None].to(outage) - outage)
        rows.append(
            torch.cat([torch.stack([jump, peak / 2, gap.log1p() * seen / 4, 1 - seen.to(gap)], -1), unrest, outage], -1)
        )
        last, gap = torch.where(seen, now, last), (gap + 1) * ~seen
    effort = torch.stack([speed.abs().clamp_max(2.0), turn.abs().tanh(), push.abs().tanh()], -1)
    features = torch.cat([torch.stack([speed, heading, *motion], -1), torch.stack(rows, -2), effort], -1)
    return features.roll(-1, -2)


class _PlannedFilter(KalmanFilter):
    """The networks see only the controls, so a pass evaluates them for all steps at once, and the kernel can filter."""

    def forward(self, y: Any, prior: Gaussian, *, controls: Tensor | None = None, **options: Any) -> FilterResult:
        if controls is None or controls.shape[-2] < 2 or not self.compiled:
            return super().forward(y, prior, controls=controls, **options)
        motion: Any = self.model.transition
        disturbance: Any = self.model.process_noise
        origin, used = controls.new_zeros(STATES), controls[..., :-1, :]
        planned = self.model.replace(
            transition=PerStep(motion.jacobian(origin, control=used)),
            process_noise=PerStep(disturbance(control=used).matrix),
            control=torch.diag(origin + 1),
        )
        kf = KalmanFilter(planned, self.form, validate=self.validate)
        return kf(y, prior, controls=motion(origin, control=controls), **options | {"step": None})


class _Motion(nn.Module):
    affine = True

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.step = CorrectionNetwork(_MOTION, 2, hidden=[], size=0.2).double()
        self.fading = CorrectionNetwork(_QUALITY, len(_FADING), hidden=[hidden], centre=0.3, spread=0.7).double()

    def forward(self, x: Tensor, *, control: Tensor) -> Tensor:
        move, kept = self._terms(control)
        sideways = torch.stack([-move[..., 1], move[..., 0]], -1)
        return x * kept + pad(move + x[..., -1:] * sideways, (0, STATES - 2))

    def jacobian(self, x: Tensor, *, control: Tensor) -> Tensor:
        move, kept = self._terms(control)
        sideways = torch.stack([-move[..., 1], move[..., 0]], -1)
        return torch.diag_embed(kept) + pad(sideways[..., None], (STATES - 1, 0, 0, STATES - 2))

    def _terms(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The step (..., 2) that the sensors report, corrected, and the share (..., n) of each state that is kept."""
        speed, heading, motion, quality = control.split([1, 1, _MOTION, _QUALITY], -1)
        stretch, deviation = self.step(motion).split(1, -1)
        angle = heading + deviation
        kept = torch.sigmoid(-control.new_tensor(_FADING).logit() - self.fading(quality))
        return speed * (1 + stretch) * torch.cat([angle.cos(), angle.sin()], -1), _by_state(pad(kept, (1, 0), value=1))


class _Disturbance(Noise):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.level = CorrectionNetwork(_QUALITY, len(_STEP_SIGMAS), hidden=[hidden], centre=0.3, spread=0.7).double()

    def forward(self, *, control: Tensor) -> Covariance:
        quality = control[..., -_QUALITY:]
        # To start with, a fix that jumps against dead reckoning is put down to the receiver's passing error.
        jump = pad(quality[..., :1], (1, len(_STEP_SIGMAS) - 2))
        sigmas = control.new_tensor(_STEP_SIGMAS) * (jump + bounded(self.level(quality))).exp()
        return Diagonal(_by_state(sigmas.square()))


def _by_state(values: Tensor) -> Tensor:
    """(..., 4) -> (..., n): both coordinates of a position share a value."""
    return values.repeat_interleave(2, -1)[..., :STATES]
