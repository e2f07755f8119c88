"""The ensemble transform Kalman filter, for states too large for a covariance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.backward import Prediction, Reversal
from torchkf.filters.base import Filter
from torchkf.filters.compiled import ensemble as kernels
from torchkf.filters.conditioning import whitened_information
from torchkf.filters.forms.form import Correction, Form
from torchkf.filters.forms.square_root import SquareRootForm
from torchkf.filters.linearisation import Linearisation, PointRule
from torchkf.filters.localisation import check_localisation, local_transform, transform
from torchkf.filters.robust import OutlierRule
from torchkf.filters.rows import Rows
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.basics import (
    above,
    abs2,
    beside,
    diagonal,
    identity,
    joint_shape,
    log_det_from_lower,
    matvec,
    negligible,
    product,
    safe_reciprocal,
    safe_sqrt,
    solve_lower,
    solve_lower_vector,
    standard_normal,
)
from torchkf.linalg.cholesky import cholesky, semidefinite_cholesky
from torchkf.linalg.covariance import Covariance, Diagonal, Ensemble, Factor, white
from torchkf.linalg.orthogonal import inverse_sqrt, triangularise
from torchkf.linalg.woodbury import solve_woodbury
from torchkf.models import checks
from torchkf.models.bound_noise import BoundNoise
from torchkf.models.gaussian import Gaussian
from torchkf.models.information import Information
from torchkf.models.maps import AffineMap, FunctionMap, Map
from torchkf.models.per_step import store
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel


class EnsembleKalmanFilter(Filter):
    """A square-root ensemble filter: O(n members^2) a step, with deterministic updates and no n x n matrix.

    A belief's ``scale`` (..., n, members) holds the members' deviations over ``sqrt(members - 1)``.
    For a large state read ``variance``, not ``cov``, and give noises as numbers, `DiagonalNoise` or
    `FactorNoise`. With more than 2n members the random draws are made to match their moments, and
    the filter is exact on a linear model. The smoother and the likelihood are not localised.

    Args:
        model: any model whose observation noise is positive definite.
        members: the size of the ensemble.
        inflation: multiplies the deviations after each prediction.
        localisation: weights (regions, m) from 0 to 1, dense or sparse, of each observation for each
            of equally long runs of states; see `gaspari_cohn`. It needs a diagonal observation noise.
        generator: for the first ensemble and the process noise.
        robust: as for `KalmanFilter`.
        validate: as for `KalmanFilter`.
        compiled: do the algebra of a small ensemble in CPU kernels. False keeps to plain torch.

    Raises:
        InputError: A setting is out of range, or the prior is diffuse.

    Example:
        >>> import torch, torchkf
        >>> kf = torchkf.EnsembleKalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 1.0, 1.0), 16, compiled=False)
        >>> kf(torch.tensor([[1.0], [2.0]]), torchkf.Gaussian(torch.zeros(1), 1.0)).mean
        tensor([[0.5000],
                [1.4000]])
    """

    localisation: Tensor | None
    compiled: bool = True

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 64,
        *,
        inflation: float = 1.0,
        localisation: Tensor | None = None,
        generator: torch.Generator | None = None,
        robust: OutlierRule | None = None,
        validate: bool = True,
        compiled: bool = True,
    ) -> None:
        super().__init__(model, Method(_MEMBERS, robust=robust), "sqrt", validate)
        self.compiled = compiled
        self.members = checks.check_count("members", members, 2)
        self.inflation, self.generator = checks.check_positive("inflation", inflation), generator
        store(self, "localisation", None if localisation is None else check_localisation(localisation))

    def _stepper(self, schedule: Schedule, state: Tensor) -> Stepper:
        return _EnsembleStepper(self, schedule, state)

    def _form(self) -> Form:
        return _ENSEMBLE_FORM

    def _checked(self, belief: Gaussian, name: str, like: object = None) -> Gaussian:
        belief = super()._checked(belief, name, like)
        if belief.flat is not None:
            raise InputError("an ensemble cannot be drawn from a diffuse prior: give a finite one")
        if isinstance(belief.spread, Ensemble) and belief.spread.values.shape[-1] == self.members:
            return belief
        normal = _normal(belief.spread, self.members, tuple(belief.mean.shape[:-1]), self.generator)
        deviations = _matched(belief.spread, normal, None)
        return Gaussian.of(belief.mean, Ensemble(deviations), None, belief.memory, belief.manifold)

    def _gone_back(self, stepper: Stepper, prediction: Prediction, filtered: Gaussian, given: Gaussian) -> Gaussian:
        """Not available: a backward step needs the very noise draws of the prediction."""
        raise InputError(
            "the ensemble filter smooths whole sequences only, as it needs its own noise draws: use smooth()"
        )


def _normal(spread: Covariance, members: int, batch: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """A draw (*batch, k, members) for each column of the covariance's factor."""
    return standard_normal((*batch, spread.values.shape[-1], members), spread.values, generator)


def _matched(spread: Covariance, normal: Tensor, avoid: Tensor | None) -> Tensor:
    """Deviations (..., n, members) of zero mean. Given room, exactly this covariance, and none with ``avoid``."""
    (rank, members), noise = normal.shape[-2:], normal - normal.mean(-1, keepdim=True)
    if rank + (0 if avoid is None else avoid.shape[-2]) < members:
        joint = noise if avoid is None else above(avoid, noise)
        lower = semidefinite_cholesky(joint @ joint.mH)
        # A row that depends on those above it has a zero column, and so no part in those below.
        noise = solve_lower(lower + torch.diag_embed(diagonal(lower) == 0), joint).narrow(-2, -rank, rank)
    else:
        noise = noise / math.sqrt(members - 1)
    return spread.deviation.unsqueeze(-1) * noise if isinstance(spread, Diagonal) else product(spread.scale, noise)


class _EnsembleForm(SquareRootForm):
    name = "ensemble"
    limits = "it divides by the observation noise, which must be positive definite"


_ENSEMBLE_FORM = _EnsembleForm()


class _Members(PointRule):
    def offsets(self, scale: Tensor) -> tuple[Tensor, Tensor]:
        return scale * math.sqrt(scale.shape[-1] - 1), scale

    def moments(self, values: Tensor, *, complex_state: bool) -> tuple[Tensor, Tensor]:
        mean = values.mean(0)
        return mean, (values - mean).movedim(0, -1) / math.sqrt(values.shape[0] - 1)


_MEMBERS = _Members()


class _EnsembleStepper(Stepper):
    def __init__(self, owner: EnsembleKalmanFilter, schedule: Schedule, state: Tensor) -> None:
        super().__init__(owner.model, schedule, state, owner.method)
        self.owner = owner
        self._noises: dict[str, tuple[Tensor, Tensor]] = {}
        self._white = Diagonal(state.new_ones(owner.members))

    def _for_points(self, belief: Gaussian) -> Gaussian:
        return belief

    def linearise(self, function: Map, belief: Gaussian) -> Linearisation:
        deviations = belief.spread.scale
        source = self._white if deviations.shape[-1] == self.owner.members else white(deviations)
        if isinstance(function, AffineMap):
            jacobian = product(function.matrix, deviations.to(function.matrix.dtype))
            return Linearisation(function(belief.mean), jacobian, source, deviations)
        usual = self.owner.compiled and isinstance(function, FunctionMap) and not function.examined
        if not usual or self._batches.get(function.name) != belief.mean.shape[:-1]:
            return super().linearise(function, belief)
        if (members := kernels.members_of(belief.mean, deviations)) is None:
            return super().linearise(function, belief)
        values = function(members[0])
        moments = kernels.moments_of(values) or _MEMBERS.moments(values, complex_state=False)
        return Linearisation(moments[0], moments[1], source, deviations)

    def _spread_out(self, form: Form, linear: Linearisation, noise: Covariance) -> Covariance:
        batch = joint_shape(linear.value.shape[:-1], noise.batch_shape)
        owner, moved = self.owner, linear.jacobian
        normal = _normal(noise, owner.members, batch, owner.generator)
        room = owner.compiled and moved.is_cpu and normal.shape[-2] + noise.size < owner.members
        kicked = kernels.kicked(moved, self._held(self.evolution.noise, noise, "scale"), normal) if room else None
        moved = moved + _matched(noise, normal, moved) if kicked is None else kicked[0]
        return Ensemble(moved if owner.inflation == 1 else moved * owner.inflation)

    def _held(self, bound: BoundNoise, noise: Covariance, kind: str) -> Tensor:
        """The noise's "scale" or "matrix", which for a constant one is formed only once."""
        known = self._noises.get(kind)
        if known is None or known[0] is not noise.values or bound.track is None:
            known = self._noises[kind] = noise.values, getattr(noise, kind).contiguous()
        return known[1]

    def _correct(self, belief: Gaussian, linear: Linearisation, rows: Rows) -> Correction:
        localisation, deviations = self.owner.localisation, belief.spread.scale
        few = localisation is None and rows.residual.shape[-1] < self.owner.members
        small = (
            few and self.owner.compiled and deviations.is_cpu and rows.residual.shape[-1] <= kernels.MOST_OBSERVATIONS
        )
        if small and self._measurement is not None:
            done = kernels.transformed(deviations, rows, self._held(self._measurement.noise, rows.noise, "matrix"))
            if done is not None:
                return done
        if isinstance(rows.noise, Diagonal) and not few:
            terms = whitened_information(rows)._replace(log_det=rows.log_det + rows.noise.variance.log().sum(-1))
        elif localisation is not None:
            raise InputError("localisation needs a diagonal observation_noise: a number or DiagonalNoise")
        else:
            root = rows.noise.lower
            seen, residual = solve_lower(root, rows.jacobian), solve_lower_vector(root, rows.residual)
            log_det = rows.log_det + log_det_from_lower(root)
            if few:
                return _among_observations(deviations, seen, residual, log_det)
            terms = Information.from_whitened(seen, residual)._replace(log_det=log_det)
        if localisation is None:
            return _scored(terms, *transform(deviations, terms.matrix, terms.vector))
        return _scored(terms, *local_transform(deviations, rows, localisation, linear.value.shape[-1]))

    def _correct_summed(self, belief: Gaussian, frame: Tensor | None, terms: Information) -> Correction:
        if self.owner.localisation is not None:
            raise InputError("localisation needs single observations, which a structured observation has summed away")
        return _scored(terms, *transform(belief.spread.scale, terms.matrix, terms.vector))

    def reverse(self, prediction: Prediction) -> Reversal:
        ahead = prediction.belief.spread.scale
        # Rows of equal length make the pseudo-inverse independent of the states' units.
        lengths = safe_sqrt(abs2(ahead.detach()).sum(-1, keepdim=True))
        units = safe_reciprocal(lengths, lengths > 0)
        balanced = torch.where(ahead.isfinite(), ahead * units, 0)
        inverse = torch.linalg.pinv(balanced, rtol=negligible(ahead) ** 0.75) * units.mT
        origin = prediction.origin.spread.scale
        return _EnsembleReversal(prediction, inverse, [(None, Ensemble(origin - origin @ (inverse @ ahead)))])


def _among_observations(deviations: Tensor, seen: Tensor, residual: Tensor, log_det: Tensor) -> Correction:
    """The same transform through m x m matrices, for fewer whitened observations Y (..., m, members) than members.

    With S = I + Y Y^H and W = S^-1/2, the symmetric root (I + Y^H Y)^-1/2 is I - Y^H W (I + W)^-1 W Y.
    """
    eye = identity(seen.shape[-2], seen)
    S = eye + seen @ seen.mH
    W = inverse_sqrt(S)
    scaled, whitened = W @ seen, matvec(W, residual)
    half_gain = deviations @ scaled.mH
    updated = Ensemble(deviations - half_gain @ torch.linalg.solve_ex(eye + W, scaled).result)
    log_det = log_det + log_det_from_lower(cholesky(S))
    return Correction(matvec(half_gain, whitened), updated, abs2(whitened).sum(-1), log_det)


def _scored(terms: Information, shift: Tensor, deviations: Tensor) -> Correction:
    solution = solve_woodbury(identity(terms.vector.shape[-1], terms.vector), terms.matrix, terms.vector)
    return Correction(shift, Ensemble(deviations), terms.misfit - solution.explained, terms.log_det + solution.log_det)


@dataclass(frozen=True)
class _EnsembleReversal(Reversal):
    """Its ``gain`` (..., members, n) gives a mix of the members, so that nothing n x n is formed."""

    def _mean(self, later: Tensor) -> Tensor:
        origin, predicted = self.prediction.origin, self.prediction.belief
        return origin.plus(matvec(origin.spread.scale, matvec(self.gain, predicted.minus(later))))

    def _carried(self, later: Gaussian) -> Tensor:
        return self.prediction.origin.spread.scale @ (self.gain @ later.spread.scale)

    def smooth(self, later: Gaussian) -> Gaussian:
        own, carried = self.remainder[0][1].scale, self._carried(later)
        members = own.shape[-1]
        spread: Covariance = Ensemble(own + carried)
        if own.shape[-2] < members:  # there is room to add the two without their chance correlation
            lower = triangularise(beside(own, carried))
            spread = Factor(torch.nn.functional.pad(lower, (0, members - lower.shape[-1])))
        return Gaussian.of(self._mean(later.mean), spread, None, self.prediction.origin.memory)

    def cross_cov(self, later: Gaussian) -> Tensor:
        return self._carried(later) @ later.spread.scale.mH
