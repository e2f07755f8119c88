import pytest
import torch

import torchkf
from tests.learn.systems import KINDS, diagonal_of, random_system, simulate
from torchkf.learn import autocovariance_least_squares
from torchkf.learn.estimators import autocovariance_fit
from torchkf.learn.estimators.autocovariance_moments import InnovationMoments


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("structure", "m"), [("diagonal", 2), ("diagonal", 4), ("full", 3)])
def test_recovers_known_noise_within_its_sampling_error(kind, structure, m):
    F, H, Q, R = random_system(2, m, kind)
    if structure == "diagonal":
        Q, R = diagonal_of(Q), diagonal_of(R)
    runs = 12
    _, y, prior = simulate(F, H, Q, R, (runs, 150), 30)
    model = torchkf.StateSpaceModel(F.expand(runs, 1, 2, 2), H, 0.3, 2.0)
    fit = autocovariance_least_squares(
        model, y, prior, process_noise=structure, observation_noise=structure, burn_in=12, lags=4, rounds=1
    )
    for estimate, truth in ((fit.process_noise, Q), (fit.observation_noise, R)):
        assert estimate.shape == (runs, 1, *truth.shape)
        standard_error = estimate.std(0) / runs**0.5
        assert ((estimate.mean(0) - truth).abs() <= 4 * standard_error + 1e-12).all()
        assert standard_error.max() < 0.1 * truth.abs().max()


def test_expected_moments_equal_the_dense_covariance_of_the_innovations():
    F, H, Q, R = random_system(3, 3, "complex")
    eye, P0 = torch.eye(3, dtype=F.dtype), 0.7 * torch.eye(3, dtype=F.dtype)
    K = P0 @ H.mH @ torch.linalg.inv(H @ P0 @ H.mH + eye)
    steps = 80
    sources = torch.eye(6 * steps, dtype=F.dtype).view(steps, 2, 3, -1)
    error, innovations = 0 * sources[0, 0], []
    for w, v in sources:
        innovations.append(H @ error + torch.linalg.cholesky(R) @ v)
        error = F @ (error - K @ innovations[-1]) + torch.linalg.cholesky(Q) @ w
    exact = torch.stack(innovations[-6:]).movedim(-1, 0) * (6 * steps) ** 0.5
    moments = InnovationMoments(F, H, P0, lags=3, horizon=1000, full=True)
    torch.testing.assert_close(moments.expected(Q, R), moments.measured(exact), atol=1e-6, rtol=0)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_guess_far_off_is_pulled_in(factor):
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, Q, R, (400,), 60)
    model = torchkf.StateSpaceModel(F, H, factor * Q, R / factor)
    fit = autocovariance_least_squares(model, y, prior, process_noise="scalar", observation_noise="scalar", rounds=6)
    torch.testing.assert_close(fit.process_noise, Q, rtol=0.08, atol=0)
    torch.testing.assert_close(fit.observation_noise, R, rtol=0.08, atol=0)


def test_the_matrix_free_search_agrees_with_the_exact_solution(monkeypatch):
    F, H, Q, R = random_system(6, 10, "mixed")
    _, y, prior = simulate(F, H, diagonal_of(Q), diagonal_of(R), (30,), 40)
    model = torchkf.StateSpaceModel(F, H, 1.0, 1.0)
    exact = autocovariance_least_squares(model, y, prior)
    monkeypatch.setattr(autocovariance_fit, "_MAX_COLUMNS", 0)
    searched = autocovariance_least_squares(model, y, prior)
    torch.testing.assert_close(searched.process_noise, exact.process_noise, rtol=5e-3, atol=0)
    torch.testing.assert_close(searched.observation_noise, exact.observation_noise, rtol=5e-3, atol=0)


def test_offsets_and_units_do_not_matter():
    F, H, Q, R = random_system(2, 3)
    _, y, prior = simulate(F, H, Q, R, (20,), 40)
    plain = autocovariance_least_squares(torchkf.StateSpaceModel(F, H, Q, R), y, prior)
    centre, unit = torch.tensor([5.0, -3.0], dtype=F.dtype), 1e-9
    moved = torchkf.StateSpaceModel(
        F,
        H,
        Q * unit**2,
        R * unit**2,
        transition_offset=(centre - F @ centre) * unit,
        observation_offset=H[:, 0] * unit,
    )
    start = torchkf.Gaussian(centre * unit, prior.cov * unit**2)
    fit = autocovariance_least_squares(moved, (y + H @ centre + H[:, 0]) * unit, start)
    torch.testing.assert_close(fit.process_noise / unit**2, plain.process_noise, rtol=1e-5, atol=0)


def test_estimates_stay_semidefinite_when_the_truth_is_on_the_boundary():
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, 1e-10 * Q, R, (6, 1), 60)
    model = torchkf.StateSpaceModel(F.expand(6, 1, 2, 2), H, 0.1, 1.0)
    fit = autocovariance_least_squares(model, y, prior, process_noise="full", rounds=1)
    lowest = torch.linalg.eigvalsh(fit.process_noise)[..., 0]
    assert -1e-12 < lowest.min() < 1e-6


def test_warns_when_the_unknowns_cannot_be_told_apart():
    F, H, Q, R = random_system(3, 1)
    _, y, prior = simulate(F, H, Q, R, (20,), 40)
    with pytest.warns(RuntimeWarning, match="only 4 of the 7 unknowns"):
        autocovariance_least_squares(torchkf.StateSpaceModel(F, H, Q, R), y, prior, process_noise="full")


def test_refuses_what_it_cannot_estimate():
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, Q, R, (), 40)
    model = torchkf.StateSpaceModel(F, H, Q, R)
    for message, arguments, options in [
        ("gaps", (model, y.index_fill(0, torch.tensor(30), torch.nan)), {}),
        ("more than burn_in", (model, y), {"lags": 40}),
        ("must be one of", (model, y), {"process_noise": "diag"}),
        ("varies in time", (model.replace(transition=torchkf.PerStep(F.expand(40, 2, 2))), y), {}),
        ("model of matrices", (model.replace(transition=torch.sin), y), {}),
        ("singular", (model.replace(observation_noise=0.0), y), {}),
    ]:
        with pytest.raises(torchkf.InputError, match=message):
            autocovariance_least_squares(*arguments, prior, **options)
