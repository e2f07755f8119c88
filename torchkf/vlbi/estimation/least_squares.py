"""The classical solution by piecewise-linear least squares, for comparison with the filter."""

import numpy as np
from scipy import linalg, sparse

from torchkf._support.memory import check_memory
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.editing import Setup
from torchkf.vlbi.estimation.faults import Edits, Kind
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.delay import SIGNS
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.solution import EopSeries, Estimated, LeastSquares

_REWEIGHTINGS = 5
_FAULT_SIGMAS = {
    Kind.BREAK: priors.FREE_CLOCK_PS,
    Kind.RATE_BREAK: priors.FREE_CLOCK_RATE_PS,
    Kind.BASELINE: priors.FREE_CLOCK_PS,
    Kind.SOURCE: priors.FREE_SOURCE_MAS,
    Kind.STATION: priors.FREE_POSITION_MM,
}


class _Unknowns:
    """Blocks of columns of the design matrix, with the prior information of each."""

    def __init__(self, days: np.ndarray) -> None:
        self.days = days
        self.columns: list[sparse.csr_array] = []
        self.priors: list[np.ndarray] = []

    def constant(self, partials: np.ndarray, sigma: np.ndarray | float) -> None:
        self.columns.append(sparse.csr_array(partials))
        self.priors.append(np.eye(partials.shape[1]) / np.square(sigma))

    def piecewise(self, partials: np.ndarray, hours: float, sigma: float, step_sigma: float) -> None:
        """For each column, values at nodes ``hours`` apart, with neighbours tied to ``step_sigma``."""
        place = 24 * (self.days - self.days[0]) / hours
        nodes = np.arange(int(place[-1]) + 2)
        hats = sparse.csr_array(np.maximum(1 - np.abs(place[:, None] - nodes), 0))
        steps = np.diff(np.eye(len(nodes)), axis=0) / step_sigma
        for column in partials.T:
            self.columns.append(hats * column[:, None])
            self.priors.append(steps.T @ steps + np.diag(nodes == 0) / sigma**2)


def fit_least_squares(data: Reduced, setup: Setup, positions: np.ndarray, reference: int) -> LeastSquares:
    """Solve with the filter's editing and position priors (S, 3), but weights of its own.

    Noise is added on each baseline until its chi-square for a degree of freedom is one.
    """
    middle = data.epochs.mjd.mean()
    days = data.session.mjd - middle
    unknowns, used = _unknowns(data, setup.edits, positions, reference, days), setup.edits.used
    count = sum(map(len, unknowns.priors))
    check_memory(8 * 6 * count**2, f"least squares with {count:,} unknowns", "split the session")
    A, prior = sparse.hstack(unknowns.columns, format="csr"), linalg.block_diag(*unknowns.priors)
    # Subtracting the clocks' offsets and the faults keeps the unknowns small. All are estimated anew.
    y = data.residual - setup.clocks[data.pair, 0] @ SIGNS - setup.edits.effect(data)
    baseline = np.unique(np.sort(data.pair), axis=0, return_inverse=True)[1].ravel()
    added = np.full(baseline.max() + 1, 20.0**2)
    for _ in range(_REWEIGHTINGS):
        variance = data.variance + added[baseline]
        weighted = A.T * (used / variance)
        normal = (weighted @ A).toarray()
        cov = linalg.cho_solve(linalg.cho_factor(normal + prior), np.eye(len(prior)))
        estimate = cov @ (weighted @ y)
        residual = y - A @ estimate
        redundancy = 1 - (cov * normal).sum() / used.sum()
        added = _added_variance(baseline[used], residual[used] ** 2 / redundancy, data.variance[used], added)
    to_epochs = np.eye(5, 8) + (data.epochs.mjd - middle)[:, None, None] * np.eye(5, 8, 5)
    sigma = np.sqrt(np.einsum("tpi,ij,tpj->tp", to_epochs, cov[:8, :8], to_epochs))
    eop = EopSeries(data.epochs.mjd, data.apriori_eop, to_epochs @ estimate[:8], sigma)
    return LeastSquares(eop, Estimated(residual, np.sqrt(variance)), used)


def _unknowns(data: Reduced, edits: Edits, positions: np.ndarray, reference: int, days: np.ndarray) -> _Unknowns:
    """The usual set-up of Calc/Solve and VieVS. Earth orientation and its rates come first."""
    layout = ParameterLayout(np.arange(len(data.sites)))
    H = layout.design(data)
    sigma = priors.prior_sigmas(layout, positions, anchor=reference, ut1_only=priors.is_ut1_only(data.session))
    unknowns, clocks = _Unknowns(days), H[:, np.delete(layout.clock, reference)]
    unknowns.constant(H[:, layout.eop], sigma[layout.eop])
    unknowns.constant(H[:, layout.eop[:3]] * days[:, None], sigma[layout.eop_rate])
    unknowns.constant(H[:, layout.position.ravel()], positions.ravel())
    for power in (1, 2):
        unknowns.constant(clocks * days[:, None] ** power, 1e6)
    unknowns.piecewise(clocks, 1.0, 1e6, 43.0)
    unknowns.piecewise(H[:, layout.wet], 0.5, 300.0, 10.0)
    unknowns.piecewise(H[:, layout.gradient.ravel()], 6.0, 0.7, 0.5)
    for fault in edits.faults:
        unknowns.constant(fault.effect(data), _FAULT_SIGMAS[fault.kind])
    return unknowns


def _added_variance(baseline: np.ndarray, squares: np.ndarray, formal: np.ndarray, added: np.ndarray) -> np.ndarray:
    """One step of scoring, steadied on thin baselines by three delays' worth of the last value."""
    weight = (formal + added[baseline]) ** -2.0
    excess = np.bincount(baseline, weight * (squares - formal - added[baseline]), len(added))
    return np.maximum(added + excess / (np.bincount(baseline, weight, len(added)) + 3 * np.median(weight)), 0)
