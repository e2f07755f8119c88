"""The tracker's update by sigma points on the complex visibilities (Tasse 2014, sections 2.2 and 4.1)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.filters import UnscentedKalmanFilter
from torchkf.linalg.cholesky import semidefinite_cholesky
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation
from torchkf.radio.solver.evidence.fit import GATE, passes
from torchkf.radio.solver.evidence.snapshot import Snapshot, power
from torchkf.radio.solver.locking.fitting import Evaluation, Outcome, condition, misfit_at, next_noise
from torchkf.radio.solver.problem import CalibrationProblem

_SINGLE_RANGE = 1e6  # single precision serves while the data are no more than this times as precise as the prediction


class SigmaStep(NamedTuple):
    """One step: its data, the gate's levels, the noise level, and the state ``mean + scale @ u`` at a point u."""

    snapshot: Snapshot
    reading: Evaluation
    noise: float
    mean: Tensor
    scale: Tensor


class SigmaVisibilities(StructuredObservation):
    """Whitened residuals at many points of the prediction's whitened frame."""

    def __init__(self, problem: CalibrationProblem) -> None:
        super().__init__()
        self.problem = problem

    def residuals(self, points: Tensor, y: SigmaStep) -> Iterator[Tensor]:
        (snapshot, reading, noise, mean, scale), engine = y, self.problem.engine
        states = pad(mean + points.double() @ scale.mT, (0, self.problem.layout.size - len(mean)))
        locked, levels = reading.locked.to(mean.device), reading.levels.to(mean.device)
        used = (locked[engine.first] & locked[engine.second])[:, None, None]
        limit = GATE * torch.maximum(levels[engine.first], levels[engine.second])[:, None, None]
        # The first point is the mean, and its gate serves all.
        model, weight = engine.model(states[0], snapshot), snapshot.weight
        weight = weight * (
            used & passes(weight * power(snapshot.data - model), weight * power(model), limit, snapshot.excused)
        )
        return engine.residuals(states, snapshot, (weight * (2 / noise)).sqrt(), points.dtype)

    def reduce(self, information: Information) -> Information:
        parts = [torch.as_tensor(term).to(information.vector) for term in information]
        flat = self.problem.ranks.add(torch.cat([part.flatten() for part in parts]))
        return Information(
            *(x.view_as(part) for x, part in zip(flat.split([part.numel() for part in parts]), parts, strict=True))
        )


class UnscentedUpdate:
    """For `Tracker`. The wraps are settled before it is called, so they need no sigma points."""

    def __init__(self, problem: CalibrationProblem) -> None:
        self.problem, self.size = problem, problem.solved.size
        # Points one standard deviation out: at the usual sqrt(n) they would wrap the phase.
        model = StateSpaceModel(1.0, SigmaVisibilities(problem), 0.0)
        self.filter = UnscentedKalmanFilter(model, alpha=1 / math.sqrt(self.size), form="standard", validate=False)

    def __call__(self, prior: Gaussian, snapshot: Snapshot, reading: Evaluation, noise: float) -> Outcome:
        size, rest = self.size, len(prior.mean) - self.size
        scale, device = semidefinite_cholesky(prior.cov[:size, :size]), self.problem.device
        step = SigmaStep(snapshot, reading, noise, prior.mean[:size].to(device), scale.to(device))
        sharpness = (reading.sums.gram[:size, :size] @ scale * scale).sum(0).max() / noise
        zeros = torch.zeros_like(step.mean, dtype=torch.float32 if sharpness < _SINGLE_RANGE else torch.float64)
        terms = self.filter.assimilate(Gaussian.from_variance(zeros, 1.0), step).information
        assert terms is not None
        terms = _on_state(Information(*(torch.as_tensor(term).double().cpu() for term in terms)), scale)
        terms = terms._replace(
            matrix=pad(terms.matrix, (0, rest, 0, rest)),
            vector=pad(terms.vector, (0, rest)),
        )
        unused = reading.sums.gram.diagonal()[:-1] == 0  # exactly, where the sigma points leave round-off
        terms = terms._replace(matrix=terms.matrix * ~(unused | unused[:, None]), vector=terms.vector * ~unused)
        belief = condition(prior, terms, prior.mean, compiled=self.problem.compiled_on_host)
        left = misfit_at(belief.mean, terms, prior.mean) * noise / 2
        found = next_noise(self.problem, reading, left, noise)
        ratio = noise / found
        terms = Information(terms.matrix * ratio, terms.vector * ratio, terms.misfit * ratio, terms.count)
        return Outcome(reading, found, terms, belief)


def _on_state(terms: Information, scale: Tensor) -> Information:
    """From the sigma points' whitened coordinates, of which the first n are linear and the rest are curvature."""
    n, (levels, axes) = len(scale), torch.linalg.eigh(terms.matrix)
    terms = terms._replace(matrix=axes * levels.clamp_min(0) @ axes.mT)  # single precision may have left it indefinite
    curvature = terms.matrix[n:, n:] + torch.eye(len(terms.vector) - n).to(scale)
    coupling = torch.cat([terms.matrix[n:, :n], terms.vector[n:, None]], -1)
    shared = coupling.mT @ torch.linalg.solve(curvature, coupling)
    inverse = torch.linalg.solve_triangular(scale, torch.eye(n).to(scale), upper=False)
    matrix = inverse.mT @ (terms.matrix[:n, :n] - shared[:n, :n]) @ inverse
    vector = inverse.mT @ (terms.vector[:n] - shared[:n, n])
    return Information((matrix + matrix.mT) / 2, vector, terms.misfit - shared[n, n], terms.count)
