"""The filter, its smoothers and its likelihood against the dense covariance of all the delays."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchkf.vlbi import simulate_session
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.disturbances import disturbances, information
from torchkf.vlbi.estimation.editing import Setup, clock_prior, edit_session
from torchkf.vlbi.estimation.faults import Edits, Fault, Kind
from torchkf.vlbi.estimation.likelihood import noise_score
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import SessionModel
from torchkf.vlbi.estimation.selection import Stepwise
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.reduction import reduce_observed

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def case(table):
    data = reduce_observed(
        simulate_session(stations=4, scan_seconds=1800, eop=table, seed=2).session, Catalogues(), table
    )
    layout, positions = ParameterLayout(data.leaders), priors.position_sigmas(data.sites, 6.0)
    sigma = priors.prior_sigmas(layout, positions, anchor=0, ut1_only=False)
    used = (np.arange(len(data.epoch)) % 11 != 5) & (data.epoch != 7)
    setup = Setup(Edits(used, {}), NoiseLevels.typical(data.leaders), priors.first_clocks(data, 0))
    model = SessionModel(data, layout, CPU)
    run = model.filter(setup.noise, data.residual, used, model.prior(clock_prior(layout, setup), sigma), keep_cov=True)
    return SimpleNamespace(
        data=data, layout=layout, sigma=sigma, setup=setup, model=model, run=run, used=used, positions=positions
    )


def dense(case, noise):
    """Each delay as a sum over the first state and all later shocks: y - E y, Cov(Hx), and the inverse of Cov(y)."""
    data, layout, days = case.data, case.layout, case.data.epochs.seconds / 86400
    H, rate = layout.design(data), noise.process_shares(layout).sum(axis=1)
    signal = np.zeros((len(H), len(H)))
    for epoch in reversed(range(len(days))):
        reach = H * (data.epoch >= epoch)[:, None]
        reach[:, layout.rates] = reach[:, layout.integrals] * (days[data.epoch] - days[epoch])[:, None]
        variance = rate * (days[epoch] - days[epoch - 1]) if epoch else case.sigma**2
        reach[:, layout.passing] *= (data.epoch == epoch)[:, None, None]
        variance[layout.passing] = rate[layout.passing]
        signal += reach * variance @ reach.T
    inverse, used = np.zeros_like(signal), np.ix_(case.used, case.used)
    inverse[used] = np.linalg.inv((signal + np.diag(noise.observation_variance(data)))[used])
    return data.residual - reach @ clock_prior(layout, case.setup), signal, inverse


def dense_log_likelihood(case, values):
    y, _, inverse = dense(case, NoiseLevels(values, case.data.leaders))
    return (np.linalg.slogdet(inverse[np.ix_(case.used, case.used)])[1] - y @ inverse @ y) / 2


def test_the_residuals_and_the_misfit(case):
    y, signal, inverse = dense(case, case.setup.noise)
    smoothed, expected = disturbances(case.model, case.setup.noise, case.run), y - signal @ inverse @ y
    assert float(case.run.misfit) == pytest.approx(y @ inverse @ y, rel=1e-5)
    np.testing.assert_allclose(smoothed.residual, expected, atol=0.05)


def test_scores_and_information_of_faults(case):
    y, _, inverse = dense(case, case.setup.noise)
    smoothed = disturbances(case.model, case.setup.noise, case.run)
    epoch = int(np.argmax(np.bincount(case.data.epoch) == 6))
    faults = [
        Fault(Kind.BREAK, (1, 20)),
        Fault(Kind.SCAN, (2, epoch)),
        Fault(Kind.BASELINE, (0, 2)),
        Fault(Kind.STATION, (3,)),
    ]
    X = np.hstack([fault.effect(case.data) for fault in faults])
    expected = X.T @ inverse @ X
    np.testing.assert_allclose(information(case.model, case.run, X.copy()), expected, rtol=1e-4, atol=1e-8)
    assert smoothed.shock_score[20, case.layout.clock[1]] == pytest.approx(X[:, 0] @ inverse @ y, rel=1e-4)
    assert smoothed.shock_information[20, case.layout.clock[1]] == pytest.approx(expected[0, 0], rel=1e-4)
    assert smoothed.shock_information[epoch, case.layout.passing[2, 0]] == pytest.approx(expected[1, 1], rel=1e-4)


def test_the_noise_score_is_the_likelihoods_slope(case):
    noise = case.setup.noise
    weight = case.used / noise.observation_variance(case.data)
    score, _ = noise_score(case.model, noise, weight, disturbances(case.model, noise, case.run))
    for step in 0.02 * np.eye(len(score))[[0, 1, 3, 7, 11, 15, 19, 23, 27]]:
        up, down = (dense_log_likelihood(case, noise.values * np.exp(sign * step)) for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(score @ step, rel=0.01, abs=2e-5)


def test_learning_climbs_the_likelihood(case):
    _, learnt = edit_session(case.data, case.positions, device=CPU, quiet=True)
    everything = SimpleNamespace(**vars(case) | {"used": learnt.edits.used})
    assert learnt.settled
    assert (
        dense_log_likelihood(everything, learnt.noise.values)
        > dense_log_likelihood(everything, case.setup.noise.values) + 1
    )


def test_stepwise_selection_is_least_squares_on_the_true_effects():
    generator = np.random.default_rng(0)
    faults = [
        Fault(kind, (index,)) for index, kind in enumerate([Kind.OUTLIER, Kind.SOURCE, Kind.OUTLIER, Kind.STATION])
    ]
    X = generator.normal(size=(200, 7))
    X[:, 3] = X[:, 0] + X[:, 1] + 0.3 * X[:, 3]  # a decoy, which is chosen first and must be dropped later
    y = X[:, :3] @ [5.0, 5.0, 1.0] + generator.normal(size=200)
    expected = np.linalg.lstsq(X[:, :3], y)[0]
    found = {}
    for rest in (y, y - X[:, :3] @ expected):
        search = Stepwise(faults, X.T @ X, X.T @ rest, rest @ rest)
        search.reopen(found)
        found = search.search(200, 1.0, 1.0, stations_to_free=1)
        assert list(found) == faults[:2]
        np.testing.assert_allclose(np.concatenate([estimate.size for estimate in found.values()]), expected)
