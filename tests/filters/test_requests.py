"""Bounds, late observations, the stationary prior, gains, the iterated smoother, and batches of beliefs."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from tests.filters import dense
from tests.filters.small import NAN, F, H, near, seeded, tensor, unit, wave
from tests.filters.variants import FORMS, variants
from torchkf import Gaussian, InputError, KalmanFilter, StateSpaceModel

UNIT = StateSpaceModel(1.0, 1.0, 1.0, 1.0)
WALK = KalmanFilter(StateSpaceModel(torchkf.RandomWalk(1.0), 1.0, observation_noise=1.0))


@given(st.integers(0, 10**6), st.integers(1, 7))
def test_clamping_is_bounded_least_squares(seed, n):
    generator = seeded(seed)
    belief = Gaussian.from_scale(2 * dense.randn(generator, 3, n), dense.randn(generator, 3, n, n + 1))
    lower, upper = -dense.randn(generator, n).abs(), torch.where(dense.randn(generator, n) > 0, 0.5, torch.inf)
    for each, found in zip(belief, belief.clamp(lower, upper).mean, strict=True):
        root = torch.linalg.cholesky(each.cov).inverse()
        near(found, scipy.optimize.lsq_linear(root, root @ each.mean, (lower, upper), "bvls", 1e-14).x, 1e-7)


def test_a_model_with_bounds():
    mean, cov = tensor([-1.0, 2]).requires_grad_(), tensor([[1, 0.5], [0.5, 1]]).requires_grad_()
    near(Gaussian(mean, cov).clamp(0).mean, [0, 2.5])
    assert torch.autograd.gradcheck(lambda *parts: Gaussian(*parts).clamp(0).mean, (mean, cov))
    kf, y = (
        KalmanFilter(StateSpaceModel(F, H, 0.1, 1.0, state_bounds=([0, None], None))),
        3 * wave(40).sort(0).values.flip(0),
    )
    free, belief = KalmanFilter(kf.model.replace(state_bounds=None)), unit(2)
    for datum in y:
        belief = free.predict(last := free.update(belief, datum).clamp([0, None]))
    torch.testing.assert_close(kf(y, unit(2)).final.mean, last.mean)
    assert free.smooth(y, unit(2)).mean[:, 0].min() < 0 == kf.smooth(y, unit(2)).mean[:, 0].min()
    with pytest.raises(InputError, match="must not exceed"):
        UNIT.replace(state_bounds=(1, 0))


@pytest.mark.parametrize("order", list(itertools.permutations([(4, 5), (2, 4), (None, 4.5)])))
def test_late_observations_give_what_those_in_order_give(order):
    track = torchkf.Timeline(WALK, unit(), window=2)
    for y, time in [(1, 3), *order]:
        belief = track.update(y, time)
    near(torch.cat([belief.mean, belief.variance]), [3, 8 / 13])


def test_a_timeline_forgets_what_leaves_its_window():
    start, buffer, y = np.datetime64("2024-01-01T00:00:00"), torch.zeros(1, dtype=torch.float64), wave(20)
    track = torchkf.Timeline(WALK, unit(), window=np.timedelta64(2, "s"), time=start)
    for step in [0, 1, 2, 3, 5, 6, 4, *range(7, 20)]:
        track.update(buffer.copy_(y[step]), start + np.timedelta64(1000 * step, "ms"))
    with pytest.raises(InputError, match="before the window"):
        track.update(0.0, start + 16)
    torch.testing.assert_close(track.belief.mean, KalmanFilter(UNIT)(y, unit()).final.mean)
    assert len(track._events) == 4


def test_the_stationary_prior_equals_scipys():
    near(Gaussian.stationary(UNIT.replace(transition=0.5)).cov, 4 / 3, 1e-14)
    p = dense.random_problem(0, n=4, steps=2)
    G = (0.99 * p.F / torch.linalg.eigvals(p.F).abs().amax(-1)[:, None, None]).requires_grad_()
    found = Gaussian.stationary(StateSpaceModel(G, p.H, p.Q, p.R, transition_offset=p.c))
    near(found.cov[1].detach(), scipy.linalg.solve_discrete_lyapunov(G[1].detach().numpy(), p.Q[1].numpy()), 1e-9)
    torch.testing.assert_close(found.mean, (G @ found.mean[..., None])[..., 0] + p.c)
    assert torch.autograd.gradcheck(
        lambda G: Gaussian.stationary(StateSpaceModel(G, p.H, p.Q, p.R)).cov, G, fast_mode=True
    )
    markov = StateSpaceModel(torchkf.GaussMarkov(tensor([2.0, 3]), 1e4), 1.0, None, 1.0)
    near(Gaussian.stationary(markov).variance, [4, 9])
    for transition, message in (1.5, "grow"), (1.0, "no state"), (torch.sin, "needs a matrix"):
        with pytest.raises(InputError, match=message):
            Gaussian.stationary(UNIT.replace(transition=transition))


@pytest.mark.parametrize(("order", "season"), [((1, 1, 1), (0, 0, 0, 0)), ((2, 2, 0), (0, 1, 1, 4))])
def test_a_differenced_model_starts_as_in_statsmodels(order, season):
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    y = dense.randn(seeded(), 30, 1).cumsum(0)
    peer = sarimax.SARIMAX(y.numpy(), order=order, seasonal_order=season, use_exact_diffuse=True)
    expected = peer.filter([*[0.5, -0.3, 0.2][: len(peer.param_names) - 1], 1.3], cov_type="none")
    noise = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    model = StateSpaceModel(peer["transition"], peer["design"], noise, 0.0)
    prior = Gaussian.stationary(model)
    diffuse = order[1] + season[1] * season[3]
    assert prior.variance.isinf().sum() == diffuse
    for start in prior, Gaussian(prior.mean, prior.cov):
        near(KalmanFilter(model).log_likelihood(y, start), expected.llf + diffuse * np.log(2 * np.pi) / 2)


def test_the_gains_and_predictions_of_the_unit_model():
    out = KalmanFilter(UNIT)([1, 2, 3], unit(), details=True)
    near(out.gain, [1 / 2, 3 / 5, 8 / 13])
    near(out.predicted.mean, [0, 0.5, 1.4])
    near(KalmanFilter(UNIT)([1, 2], Gaussian.diffuse(1, dtype=torch.float64), details=True).gain, [1, 2 / 3])


@variants("unscented-", "iterated")
def test_the_gain_takes_each_prediction_to_its_update(variant):
    p = dense.random_problem(1, batch=(2,))
    out = variant.on(p)(p.y, p.prior(), details=True)
    innovation = (p.y - p.d)[..., None] - p.H @ out.predicted.mean[..., None]
    torch.testing.assert_close(out.predicted.mean + (out.gain @ innovation.nan_to_num(7.0))[..., 0], out.mean)
    torch.testing.assert_close(out.step_log_likelihood.sum(-1), dense.smoothed(p)[2])


def test_the_iterated_smoother_finds_the_likeliest_track():
    def f(x):
        return x + 0.5 * x.sin()

    def residuals(x):
        x = torch.as_tensor(x)[:, None]
        return torch.cat([x[:1] - 1, (x[1:] - f(x[:-1])) / 0.3, (y - x**3) / 0.5]).flatten().numpy()

    y, prior = (1.6 + 0.2 * wave(6)) ** 3, Gaussian(tensor([1.0]), 1.0)
    best = scipy.optimize.least_squares(residuals, np.full(6, 1.5), jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    model = StateSpaceModel(f, lambda x: x**3, 0.09, 0.25)
    kf = torchkf.ExtendedKalmanFilter(model)
    out = kf.smooth(y, prior, iterations=8)
    near(out.mean, best.x)
    near(out.variance, np.linalg.inv(best.jac.T @ best.jac).diagonal().copy())
    assert (kf.smooth(y, prior).mean - out.mean).abs().max() > 0.1
    near(torchkf.UnscentedKalmanFilter(model).smooth(y, prior, iterations=8).mean, best.x, 0.01)


def test_smoothing_from_beliefs_on_disk(tmp_path):
    class Stored:
        def __len__(self):
            return 5

        def __getitem__(self, step):
            return Gaussian.load(tmp_path / str(step))

    p = dense.random_problem(4)
    kf = KalmanFilter(p.model())
    for step, update in enumerate(kf.steps(p.y, p.prior())):
        update.belief.save(tmp_path / str(step))
    found = Gaussian.cat(list(kf.smooth_steps(Stored()))[::-1])
    torch.testing.assert_close((found.mean, found.cov), dense.smoothed(p)[:2])


def test_iterating_changes_nothing_in_a_linear_model():
    p = dense.random_problem(2)
    kf = torchkf.UnscentedKalmanFilter(p.model(functions=True))
    dense.assert_same(kf.smooth(iter(p.y), p.prior(), iterations=2), dense.smoothed(p))


@pytest.mark.parametrize("form", FORMS)
def test_beliefs_are_indexed_joined_and_assigned(form):
    kf = KalmanFilter(StateSpaceModel(F, H, 0.1, 1.0), form)
    tracks = kf.update(unit(2), wave(4))
    cov, born = tracks.cov.clone(), Gaussian.from_variance(tensor([5.0, 6]), tensor([2, torch.inf]))
    joined = Gaussian.cat([tracks[torch.tensor([True, False, True, False])], born, tracks[:0]])
    torch.testing.assert_close((joined.mean[:2], joined.cov), (tracks.mean[::2], torch.cat([cov[::2], born.cov[None]])))
    copy = tracks[...]
    copy[[1, 3]] = Gaussian([7, 8], 3)
    torch.testing.assert_close((copy.variance[3], copy.cov[2], tracks.cov), (tensor([3, 3]), cov[2], cov))
    nobody = kf.update(kf.predict(tracks[:0]), wave(0))
    assert kf.predict_observation(nobody)[:, None].mahalanobis(wave(3)).shape == (0, 3)


def test_densities_and_distances_equal_scipys():
    p = dense.random_problem(3, m=3, batch=(4,))
    kf = KalmanFilter(StateSpaceModel(1.0, p.H[0, 0], 0.0, p.R[0, 0]))
    expected, detections = kf.predict_observation(p.prior()), dense.randn(seeded(), 5, 3)
    S = p.H[0, 0] @ p.cov[2] @ p.H[0, 0].T + p.R[0, 0]
    apart = detections - p.H[0, 0] @ p.mean[2]
    near(expected[:, None].log_prob(detections)[2], scipy.stats.multivariate_normal(cov=S).logpdf(apart), 1e-12)
    near(expected[:, None].mahalanobis(detections)[2] ** 2, (apart @ S.inverse() * apart).sum(-1), 1e-12)
    y = tensor([1, NAN, 2])
    torch.testing.assert_close(expected.log_prob(y), kf.assimilate(p.prior(), y).log_likelihood)
