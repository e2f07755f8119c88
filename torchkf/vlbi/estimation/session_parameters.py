"""One set of parameters for a whole session, as the IVS exchanges them.

The filter lets the pole and UT1 wander. The session's values and rates are those of the straight line through that
path, by least squares over the epochs and at the middle of the session. Being linear in the states, they have an exact
covariance, and exact normal equations.
"""

from typing import NamedTuple

import numpy as np

from torchkf.filters.sweep import Adjoint, Sweep
from torchkf.models import Gaussian
from torchkf.vlbi.estimation.smoothing import FinalModel
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.solution import NormalEquations, SessionEop


class _Line(NamedTuple):
    """The line through the three random walks. Its six numbers g are the three values, then the three rates."""

    seconds: float  # the middle of the session, on a whole second
    days: np.ndarray  # (T,) from there
    weights: np.ndarray  # (2, T) of the epochs in a value and in a rate
    cross: np.ndarray  # (T, 3, 6) the covariance of the walks and g
    cov: np.ndarray  # (6, 6) of g


def _line(model: FinalModel) -> _Line:
    seconds = model.data.epochs.seconds
    middle = float(np.round(seconds[[0, -1]].mean()))
    days = (seconds - middle) / 86400
    weights = np.linalg.pinv(np.vander(days, 2, increasing=True))
    # The walk's step before an epoch enters g with the weight of that epoch and of all later ones.
    reach = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    shared, noise = np.cumsum(model.days * reach, axis=1), np.diag(model.setup.noise.values[[0, 0, 1]])
    cross = np.einsum("kt,ij->tikj", shared, noise).reshape(-1, 3, 6)
    return _Line(middle, days, weights, cross, np.kron(shared @ weights.T, noise))


def normal_equations(model: FinalModel) -> NormalEquations:
    """With all but Earth orientation and the positions reduced out, and no prior on those.

    If the stations have velocities, their positions are those at the first epoch, where the datum holds.
    """
    layout, data, line = model.layout, model.data, _line(model)
    # They are taken out of the state, and their effects X on the delays go through the filter as data.
    states = np.concatenate([layout.eop, layout.eop_rate, layout.position.ravel(), layout.velocity.ravel()])
    sigma, kept = model.sigma.copy(), len(states) - layout.velocity.size
    sigma[states] = 0
    run, effects = model.run(model.prior(model.mean, sigma)), model.H.copy()
    effects[:, layout.rates] = effects[:, layout.integrals] * line.days[data.epoch, None]
    effects[:, layout.velocity] -= line.days[0] * effects[:, layout.position[: len(layout.velocity)]]
    with_line = np.einsum("mi,mig->mg", model.H[:, layout.eop[:3]], line.cross[data.epoch])
    X, Z = np.split(run.whiten(model.tensor(np.hstack([effects[:, states], with_line]))).cpu().numpy(), [-6], axis=1)
    y = run.innovations.cpu().numpy() + X @ model.sizes[states]

    # The parameters are those constants plus g. Given the constants and the delays, g is normal: six more rows.
    whitening = np.linalg.inv(np.linalg.cholesky(line.cov - Z.T @ Z))
    table = np.column_stack([X, y])
    table = np.vstack([table, whitening @ Z.T @ table])
    g = -table[:, SessionEop.LINE]
    g[-6:] += whitening
    # Velocities, with their prior, are reduced out along with g.
    nuisance = np.hstack([table[:, kept:-1], g])
    table = np.delete(table, np.s_[kept:-1], axis=1)
    inner = nuisance.T @ nuisance + np.diag(np.pad(model.sigma[states[kept:]] ** -2.0, (0, 6)))
    coupling = nuisance.T @ table
    normal = table.T @ table - coupling.T @ np.linalg.solve(inner, coupling)
    normal = (normal + normal.T) / 2
    return NormalEquations(normal[:-1, :-1], normal[:-1, -1], float(normal[-1, -1]), model.sigma[states[:kept]])


def eop_alone(model: FinalModel, table: EopTable, normals: NormalEquations) -> SessionEop:
    """From the session's own normal equations."""
    offset, cov = normals.solve()
    return _session_eop(model, table, offset[:8], cov[:8, :8])


def eop_in_series(
    model: FinalModel, table: EopTable, smoothed: np.ndarray, prior: Gaussian, run: Sweep, later: Adjoint | None
) -> SessionEop:
    """From the ``smoothed`` states (T, n) of a ``run`` that started from ``prior``, with other sessions' data too."""
    layout, line = model.layout, _line(model)
    offset = np.zeros(8)
    offset[3:5], offset[SessionEop.LINE] = (
        smoothed[0, layout.eop[3:]],
        (line.weights @ smoothed[:, layout.eop[:3]]).ravel(),
    )
    pick = np.eye(layout.lasting)[np.concatenate([layout.eop, layout.eop_rate])]
    pick[range(3), layout.eop_rate] = -line.days[0]
    first = prior.cov.cpu().numpy() @ pick.T  # the covariance of the first state and the parameters
    drift, elapsed = np.zeros_like(first), line.days - line.days[0]
    drift[layout.integrals] = first[layout.rates]
    H, epoch = model.H[:, : layout.lasting], model.data.epoch
    with_delays, with_last, cov = (
        H @ first + elapsed[epoch, None] * (H @ drift),
        first + elapsed[-1] * drift,
        pick @ first,
    )
    with_delays[:, SessionEop.LINE] += np.einsum("mi,mig->mg", H[:, layout.eop[:3]], line.cross[epoch])
    with_last[layout.eop[:3, None], SessionEop.LINE] += line.cross[-1]
    cov[np.ix_(SessionEop.LINE, SessionEop.LINE)] += line.cov
    whitened, explained = (part.cpu().numpy() for part in run.filter_columns(model.tensor(with_delays)))
    cov -= whitened.T @ whitened
    if later is not None:
        cov -= (with_last - explained).T @ later.information.cpu().numpy() @ (with_last - explained)
    return _session_eop(model, table, offset, cov)


def _session_eop(model: FinalModel, table: EopTable, offset: np.ndarray, cov: np.ndarray) -> SessionEop:
    mjd = model.data.session.day + _line(model).seconds / 86400
    return SessionEop(mjd, table.with_rates(mjd), offset, cov)
