"""Derivatives at a zero variance, for the updates that work on factors.

A factor cannot say how a variance starts to grow from nothing, so that part of the derivative travels beside it as
the `Covariance.slack`: zero in value, it enters each result by that result's first-order formula.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.filters.forms.form import Correction
from torchkf.filters.forms.square_root import joint_scale
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import above, cut, identity, lower_blocks, matvec, real_part, safe_reciprocal, solve_lower
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.elimination import eliminate, product_without_noise
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.information import Information


class Gains(NamedTuple):
    """The matrices of an update of ``x = finite part + flat @ v``, in the limit of an infinitely wide v."""

    state: Tensor  # (..., n, m): the Kalman gain
    precision: Tensor  # (..., m, m): the inverse of the innovation covariance
    flat: Tensor | None = None  # (..., d, m): the gain for v
    unseen: Tensor | None = None  # (..., d, d): the part of v that stays flat is this times the next step's v


def gains(prior: Covariance, flat: Tensor | None, H: Tensor, noise: Covariance) -> Gains:
    """From factors if the prior is one, so that its width does no harm. The derivatives include those of any slack."""
    m, n = H.shape[-2:]
    if flat is None and isinstance(prior, Dense):
        inverse = solve_lower(cholesky(prior.mapped_matrix(H) + noise.matrix), identity(m, H))
        return Gains(prior.matrix @ (inverse @ H).mH @ inverse, inverse.mH @ inverse)
    joint = joint_scale(prior, H, noise)
    if flat is None:
        root, half_gain, _ = lower_blocks(triangularise(joint, m), m)
        inverse = solve_lower(root, identity(m, root))
        result = Gains(half_gain @ inverse, inverse.mH @ inverse)
    else:
        d = flat.shape[-1]
        flats = above(product_without_noise(H, flat), flat, identity(d, flat))
        done = eliminate(torch.nn.functional.pad(joint, (0, 0, 0, d)), flats, m)
        weights = safe_reciprocal(done.variance, done.infinite.logical_not()).unsqueeze(-1)
        of_state, of_flat = cut(done.gain, n, -2)
        result = Gains(
            of_state, done.decorrelation.mH @ (weights * done.decorrelation), of_flat, cut(done.flat, n, -2)[1]
        )
    own, noisy = prior.slack, noise.slack
    if own is None and noisy is None:
        return result
    cross = H.new_zeros(n, m) if own is None else own @ H.mH
    moved = (H @ cross if noisy is None else H @ cross + noisy) @ result.precision
    return result._replace(
        state=result.state + cross @ result.precision - result.state @ moved,
        precision=result.precision - result.precision @ moved,
        flat=None if result.flat is None else result.flat - result.flat @ moved,
    )


def with_slack_of_rows(correction: Correction, prior: Covariance, flat: Tensor | None, rows: Rows) -> Correction:
    """Add the derivatives that an update by factors has missed."""
    own, noisy = prior.slack, rows.noise.slack
    if own is None and noisy is None:
        return correction
    H, fixed = rows.jacobian.detach(), [spread.map(Tensor.detach) for spread in (prior, rows.noise)]
    K, precision, *_ = gains(Factor(fixed[0].scale), None if flat is None else flat.detach(), H, Factor(fixed[1].scale))
    weighted = matvec(precision, rows.residual.detach())
    if own is not None:
        left = identity(prior.size, K) - K @ H
        correction = _moved(correction, own, left, matvec(H.mH, weighted), H.mH @ precision @ H)
    return correction if noisy is None else _moved(correction, noisy, -K, weighted, precision)


def with_slack_of_information(correction: Correction, prior: Covariance, terms: Information) -> Correction:
    """The same for an update by the Woodbury identity."""
    own = prior.slack
    if own is None:
        return correction
    J = terms.matrix.detach()
    left = identity(prior.size, J) - correction.spread.matrix.detach() @ J
    return _moved(correction, own, left, terms.vector.detach() - matvec(J, correction.shift.detach()), J @ left)


def _moved(correction: Correction, slack: Tensor, effect: Tensor, score: Tensor, curvature: Tensor) -> Correction:
    """For a variable of covariance ``slack`` that adds ``effect`` times itself to the posterior's error.

    ``score`` and ``curvature`` are the first two derivatives of the log-likelihood with respect to its mean.
    """
    pull, added, spread = matvec(slack, score), effect @ slack @ effect.mH, correction.spread
    if isinstance(spread, Dense):
        spread = Dense(spread.values + added)
    else:
        spread = Factor(spread.scale, added if spread.slack is None else spread.slack + added)
    return correction._replace(
        shift=correction.shift + matvec(effect, pull),
        spread=spread,
        nis=correction.nis - real_part(score.conj() * pull).sum(-1),
        log_det=correction.log_det + real_part(curvature * slack.mT).sum((-2, -1)),
    )
