"""The measurement update, by whichever route suits the observation: direct, Woodbury or diffuse."""

import math
import warnings

import torch
from torch import Tensor

from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.forms.form import Correction, Evidence, Form
from torchkf.filters.forms.square_root import joint_scale
from torchkf.filters.rows import Rows
from torchkf.filters.slack import with_slack_of_information, with_slack_of_rows
from torchkf.linalg.basics import above, abs2, beside, cut, diagonal, matvec, negligible
from torchkf.linalg.cholesky import semidefinite_cholesky, solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor, white
from torchkf.linalg.elimination import eliminate, product_without_noise
from torchkf.linalg.orthogonal import triangularise
from torchkf.linalg.tracing import on_host, readable
from torchkf.linalg.woodbury import solve_by_inverses, solve_woodbury
from torchkf.models.bound_noise import is_tall
from torchkf.models.gaussian import Gaussian, without_spent_flat
from torchkf.models.information import Information
from torchkf.models.update import Expectation, Update


def condition(form: Form, spread: Covariance, flat: Tensor | None, rows: Rows) -> Correction:
    """Condition u ~ N(0, spread), flat along ``flat`` if that is given, on the rows."""
    exact = not rows.noisy and _may_be_exact(rows.noise)
    if (
        isinstance(rows.noise, Diagonal)
        and is_tall(*rows.jacobian.shape[-2:])
        and not (exact and (rows.exact or on_host(rows.noise.values)))
    ):
        if exact and (form.factored or flat is not None):
            rows = _with_least_noise(rows, spread)
        rows = rows._replace(log_det=rows.log_det + rows.noise.variance.log().sum(-1))
        if not form.factored and flat is None:
            return _woodbury(form, spread, rows)
        rows, exact = _compressed(rows, denoise=flat is not None), False
    if flat is not None:
        correction = _diffuse(spread, flat, rows)
    else:
        correction = form.update(form.hold(spread), rows.jacobian, rows.noise, rows.residual)
    factored = form.factored or flat is not None
    if exact:
        correction = _after_exact(correction, spread, flat, rows, factored=factored)
    if factored:
        correction = with_slack_of_rows(correction, spread, flat, rows)
    return _with_log_det(correction._replace(terms=rows), rows.log_det)


def condition_on_information(form: Form, spread: Covariance, flat: Tensor | None, terms: Information) -> Correction:
    """The same for observations that arrive already summed."""
    if flat is not None:
        rows = rows_of(terms)
        correction = with_slack_of_rows(_diffuse(spread, flat, rows), spread, flat, rows)
        nis = correction.nis + terms.misfit - abs2(rows.residual).sum(-1)
        return _with_log_det(correction._replace(nis=nis, terms=rows), terms.log_det)
    if not form.factored and (direct := solve_by_inverses(spread.matrix, terms.matrix, terms.vector)):
        step, cov, log_det = direct
        nis = terms.misfit - (terms.vector.conj() * step).real.sum(-1)
        return Correction(step, Dense(cov), nis, log_det + terms.log_det, terms=terms)
    solution = solve_woodbury(spread.scale, terms.matrix, terms.vector)
    nis, log_det = terms.misfit - solution.explained, solution.log_det + terms.log_det
    correction = Correction(solution.step, form.hold(Factor(solution.scale)), nis, log_det, terms=terms)
    return with_slack_of_information(correction, spread, terms)


def rows_of(terms: Rows | Information) -> Rows:
    """As many rows of unit noise as there are states, which hold the same information."""
    if isinstance(terms, Rows):
        return terms
    root = semidefinite_cholesky(terms.matrix)
    residual = matvec(root.mH, solve_semidefinite(terms.matrix, terms.vector.unsqueeze(-1)).squeeze(-1))
    return Rows(root.mH, residual, white(root), 0)


def conclude(prior: Gaussian, correction: Correction, count: Tensor | float, *, wait: bool = True) -> Update:
    """Apply a correction, and score its innovation. An entry that fixes a diffuse direction has no factor of 2 pi."""
    nis, complex_state = correction.nis, prior.mean.is_complex()
    count = count.to(nis.dtype) if isinstance(count, Tensor) else nis.new_full((), count)
    if correction.flat is not None:
        count = count - correction.pinned
    cost = torch.add(nis + correction.log_det, count, alpha=math.log(math.pi if complex_state else 2 * math.pi))
    belief = Gaussian.of(prior.plus(correction.shift), correction.spread, correction.flat, prior.memory, prior.manifold)
    evidence = None if correction.terms is None else Evidence(correction.terms, correction.frame)
    log_likelihood = cost * (-1.0 if complex_state else -0.5)
    return Update(prior, without_spent_flat(belief, wait=wait), log_likelihood, nis, count, evidence=evidence)


def warn_if_barely_pinned(expected: Expectation, posterior: Covariance) -> None:
    """Data that hardly tell diffuse states apart give them huge means and variances, which must cancel later."""
    with torch.no_grad():
        terms, noise = matvec(abs2(expected.jacobian), posterior.variance), expected.noise.variance
        level = torch.where(noise > 0, noise, expected.variance)
        lost = (terms * torch.finfo(terms.dtype).eps ** 1.28 > level) & (level > 0)
    if lost.any():
        warnings.warn(
            "the first observations hardly tell the diffuse states apart, as with slow seasonal harmonics, so the "
            "results lose many digits; give those states a wide finite prior",
            RuntimeWarning,
            stacklevel=2,
        )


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
    posterior, log_det = form.hold(Factor(solution.scale)), solution.log_det + rows.log_det
    correction = Correction(solution.step, posterior, left + solution.prior_cost, log_det, terms=terms)
    return with_slack_of_information(correction, spread, terms)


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


def _may_be_exact(noise: Covariance) -> bool:
    """Whether some combination of the entries has no noise, or there is no telling without a wait."""
    if not on_host(noise.values):
        return True
    if isinstance(noise, Diagonal) or (isinstance(noise, Dense) and noise.size == 1):
        return not readable(noise.values).all()
    return bool(noise.is_singular().any())


def _with_least_noise(rows: Rows, prior: Covariance) -> Rows:
    """Rows that can be whitened: an exact entry gets a noise that is lost in the round-off of its innovation."""
    variance = rows.noise.variance
    least = torch.finfo(variance.dtype).eps * prior.mapped_variance(rows.jacobian).detach()
    return rows._replace(noise=Diagonal(rows.noise.values + least * (variance == 0)))


def _after_exact(
    correction: Correction, prior: Covariance, flat: Tensor | None, rows: Rows, *, factored: bool
) -> Correction:
    """An observation without noise leaves round-off where there should be zeros, and that must not count as real.

    A variance that is only round-off becomes zero. An entry that was already known exactly has no likelihood, and
    its gain would be one round-off divided by another: that gives NaN.
    """
    noise, tolerance = rows.noise.map(Tensor.detach), negligible(rows.residual) ** (2 if factored else 1)
    singular, variance = noise.is_singular().unsqueeze(-1), prior.variance.detach()
    left, floor = correction.spread.variance.detach(), variance * tolerance
    lost = (left.clamp(-floor.amax(-1, keepdim=True), floor) == left) & singular
    H, fixed = rows.jacobian.detach(), prior.map(Tensor.detach)
    seen = matvec(H.abs(), variance.abs().sqrt())
    if flat is not None:
        done = eliminate(beside(H @ fixed.scale, noise.scale), product_without_noise(H, flat.detach()), H.shape[-2])
        pivots = done.variance.masked_fill(done.infinite, torch.inf)
    elif correction.root is not None:
        pivots = diagonal(correction.root.detach()).square()
    else:
        pivots = diagonal(triangularise(beside(H @ fixed.scale, noise.scale))).square()
    repeated = ((pivots.sub(noise.variance.addcmul(seen, seen), alpha=tolerance) <= rows.floor) & singular).any(-1)
    return correction._replace(
        shift=correction.shift.masked_fill(repeated.unsqueeze(-1), torch.nan),
        spread=correction.spread.rounded_off(lost.logical_not()),
        nis=correction.nis.masked_fill(repeated, torch.nan),
    )
