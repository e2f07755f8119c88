"""The measurement update, by whichever route suits the observation: direct, Woodbury or diffuse."""

import math

import torch
from torch import Tensor

from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.forms.form import Correction, Form
from torchkf.filters.forms.square_root import joint_scale
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import above, abs2, beside, cut, matvec, negligible
from torchkf.linalg.cholesky import semidefinite_cholesky, solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor, white
from torchkf.linalg.elimination import eliminate, product_without_noise
from torchkf.linalg.orthogonal import triangularise
from torchkf.linalg.tracing import on_host, readable
from torchkf.linalg.woodbury import solve_by_inverses, solve_woodbury
from torchkf.models.bound_noise import is_tall
from torchkf.models.gaussian import Gaussian, without_spent_flat
from torchkf.models.information import Information
from torchkf.models.update import Update


def condition(form: Form, spread: Covariance, flat: Tensor | None, rows: Rows) -> Correction:
    """Condition u ~ N(0, spread), flat along ``flat`` if that is given, on the rows."""
    variance = rows.noise.variance
    visible = on_host(variance)
    exact = visible and not readable(variance).all()
    if isinstance(rows.noise, Diagonal) and is_tall(*rows.jacobian.shape[-2:]) and not exact:
        rows = rows._replace(log_det=rows.log_det + variance.log().sum(-1))
        if not form.factored and flat is None:
            return _woodbury(form, spread, rows)
        rows = _compressed(rows, denoise=flat is not None)
    if flat is not None:
        correction = _diffuse(spread, flat, rows)
    else:
        correction = form.update(form.hold(spread), rows.jacobian, rows.noise, rows.residual)
    if exact or not visible:
        correction = _with_exact_zeros(correction, spread, variance, factored=form.factored)
    return _with_log_det(correction, rows.log_det)


def condition_on_information(form: Form, spread: Covariance, flat: Tensor | None, terms: Information) -> Correction:
    """The same for observations that arrive already summed."""
    if flat is not None:
        root = semidefinite_cholesky(terms.matrix)
        residual = matvec(root.mH, solve_semidefinite(terms.matrix, terms.vector.unsqueeze(-1)).squeeze(-1))
        correction = _diffuse(spread, flat, Rows(root.mH, residual, white(root), 0))
        nis = correction.nis + terms.misfit - abs2(residual).sum(-1)
        return _with_log_det(correction._replace(nis=nis), terms.log_det)
    if not form.factored and (direct := solve_by_inverses(spread.matrix, terms.matrix, terms.vector)):
        step, cov, log_det = direct
        nis = terms.misfit - (terms.vector.conj() * step).real.sum(-1)
        return Correction(step, Dense(cov), nis, log_det + terms.log_det)
    solution = solve_woodbury(spread.scale, terms.matrix, terms.vector)
    nis, log_det = terms.misfit - solution.explained, solution.log_det + terms.log_det
    return Correction(solution.step, form.hold(Factor(solution.scale)), nis, log_det)


def conclude(prior: Gaussian, correction: Correction, count: Tensor | float) -> Update:
    """Apply a correction, and score its innovation. An entry that fixes a diffuse direction has no factor of 2 pi."""
    nis, complex_state = correction.nis, prior.mean.is_complex()
    count = count.to(nis.dtype) if isinstance(count, Tensor) else nis.new_full((), count)
    if correction.flat is not None:
        count = count - correction.pinned
    cost = torch.add(nis + correction.log_det, count, alpha=math.log(math.pi if complex_state else 2 * math.pi))
    belief = Gaussian.of(prior.plus(correction.shift), correction.spread, correction.flat, prior.memory, prior.manifold)
    return Update(prior, without_spent_flat(belief), cost * (-1.0 if complex_state else -0.5), nis, count)


def whitened_information(rows: Rows) -> Information:
    """The sum over chunks, for a diagonal noise. Its ``log_det`` is left at zero."""
    first, *others = [Information.from_whitened(*chunk) for chunk in rows.whitened_chunks()]
    return sum(others, first)


def _with_log_det(correction: Correction, extra: Tensor | float) -> Correction:
    return (
        correction
        if isinstance(extra, float) and not extra
        else correction._replace(log_det=correction.log_det + extra)
    )


def _woodbury(form: Form, spread: Covariance, rows: Rows) -> Correction:
    terms = whitened_information(rows)
    solution = solve_woodbury(spread.scale, terms.matrix, terms.vector)
    # The misfit minus its explained part would cancel when the data are far more precise than the prior.
    left = (abs2(rows.residual - matvec(rows.jacobian, solution.step)) / rows.noise.variance).sum(-1)
    spread = form.hold(Factor(solution.scale))
    return Correction(solution.step, spread, left + solution.prior_cost, solution.log_det + rows.log_det)


def _compressed(rows: Rows, *, denoise: bool) -> Rows:
    """k + 1 equivalent rows of unit noise, by QR: the Woodbury path without squaring the condition number."""
    blocks: list[Tensor] = []
    for jacobian, residual in rows.whitened_chunks():
        blocks = [triangularise(beside(*blocks, beside(jacobian, residual.unsqueeze(-1)).mH))]
    upper = blocks[0].mH
    if denoise:  # where the Jacobian lacks rank QR leaves round-off, which would pin down a diffuse direction
        upper = upper * (upper.abs() > negligible(upper) * upper.abs().amax(-2, keepdim=True))
    jacobian, residual = cut(upper, -1, -1)
    return rows._replace(jacobian=jacobian, residual=residual.squeeze(-1), noise=white(upper))


def _diffuse(spread: Covariance, flat: Tensor, rows: Rows) -> Correction:
    H = rows.jacobian
    seen = product_without_noise(H, flat)
    done = eliminate(joint_scale(spread, H, rows.noise), above(seen, flat), H.shape[-2])
    nis = (abs2(matvec(done.decorrelation, rows.residual)) / done.variance).masked_fill(done.infinite, 0).sum(-1)
    posterior = SQUARE_ROOT.hold(Factor(done.scale))
    log_det = done.variance.log().sum(-1)
    return Correction(matvec(done.gain, rows.residual), posterior, nis, log_det, done.flat, done.infinite.sum(-1))


def _with_exact_zeros(correction: Correction, prior: Covariance, noise: Tensor, *, factored: bool) -> Correction:
    """A noise-free observation leaves round-off for a variance, which may be negative and would derail a smoother."""
    floor = prior.variance * negligible(noise) ** (2 if factored else 1)
    kept = (correction.spread.variance.abs() <= floor).logical_not() | (noise != 0).all(-1, keepdim=True)
    return correction._replace(spread=correction.spread.keeping(kept))
