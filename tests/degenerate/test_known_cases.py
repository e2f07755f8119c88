"""Small singular models whose right values come from closed forms or from the high-precision oracle."""

import numpy as np
import pytest
import torch

from tests.degenerate import oracle
from torchkf import (
    ExtendedKalmanFilter,
    Gaussian,
    KalmanFilter,
    NumericalError,
    StateSpaceModel,
    UnscentedKalmanFilter,
)
from torchkf.learn import expectation_maximisation


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def wave(steps):
    return torch.arange(steps, dtype=torch.float64).sin()[:, None]


def unit(n):
    return Gaussian(t([0.0] * n), torch.eye(n, dtype=torch.float64))


FIRST, ALL = t([[1.0, 0]]), t([[1.0, 1, 1]])
SINGULAR = StateSpaceModel(t([[0, 0.8, 0.6], [0, 0.5, 0.9], [0, 0, 0.2]]), ALL, 0.0, 1.0)
EXACT = StateSpaceModel(t([[0.5, 0.4], [0.4, 0.5]]), FIRST, 0.0, 1.0)
ARMA = StateSpaceModel(t([[0.8, 1], [0, 0]]), FIRST, torch.outer(t([1, 0.4]), t([1, 0.4])), 0.0)
FADING = StateSpaceModel(t([[0, 0.9, 0.5], [0, -0.2, -0.1], [0, 0, -0.1]]), ALL, 0.0, 1.0)
FORMS = [None, "standard", "joseph", "sqrt", "ud", "svd"]
OPTIONS = [*({"form": form} for form in FORMS), {"compiled": False}, {"form": "ud", "compiled": False}]
OPTIONS += [{"form": "sqrt", "compiled": False}, {"parallel": True}]
every_path = pytest.mark.parametrize("options", OPTIONS, ids=lambda each: "-".join(map(str, each.values())))


def slope(function, at):
    at = at.clone().requires_grad_()
    return torch.autograd.grad(function(at), at)[0].flatten()[0].item()


def exactly(model, y, prior):
    n, m = prior.mean.shape[-1], y.shape[-1]
    matrices = {"Q": (model.process_noise, n), "R": (model.observation_noise, m)}
    parts = {name: part * np.eye(size) if np.ndim(part) == 0 else part for name, (part, size) in matrices.items()}
    parts |= {"F": model.transition, "H": model.observation, "m": prior.mean, "P": prior.cov}
    return oracle.floats(oracle.solve({name: oracle.digits(part) for name, part in parts.items()}, y.numpy()))


@every_path
def test_smoothed_moments_of_singular_models(options):
    def smooth(model, steps, prior):
        return KalmanFilter(model, **options).smooth(wave(steps), prior)

    out = smooth(SINGULAR, 30, unit(3))
    assert (out.mean[0, 1], out.variance[0, 1]) == pytest.approx((0.180775, 0.623264), abs=1e-6)
    assert smooth(EXACT, 60, unit(2)).variance[0].tolist() == pytest.approx([0.390964, 0.603772], abs=1e-6)
    assert smooth(ARMA, 30, unit(2)).variance[0, 1] == pytest.approx(0.456522, abs=1e-6)
    assert smooth(FADING, 40, Gaussian.diffuse(3, dtype=torch.float64)).variance[0, 1] == pytest.approx(117.1275, 1e-6)


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, UnscentedKalmanFilter])
@pytest.mark.parametrize("form", [None, "sqrt"])
@pytest.mark.parametrize("model", [SINGULAR, EXACT, ARMA], ids=["singular", "exact", "arma"])
def test_functions_are_smoothed_as_their_matrices_are(kind, form, model):
    prior, y = unit(len(model.transition)), wave(45)
    functions = model.replace(
        transition=lambda x: x @ model.transition.T, observation=lambda x: x @ model.observation.T
    )
    out, right = kind(functions, form=form).smooth(y, prior), exactly(model, y, prior)
    np.testing.assert_allclose(out.mean, right.mean, atol=1e-6)
    np.testing.assert_allclose(out.cov, right.cov, atol=1e-6)


@pytest.mark.parametrize(("form", "compiled"), [(None, True), ("standard", False), ("sqrt", False)])
@pytest.mark.parametrize("model", [SINGULAR, EXACT, ARMA], ids=["singular", "exact", "arma"])
def test_cross_covariances_lags_and_samples(model, form, compiled):
    prior, y, kf = unit(len(model.transition)), wave(40), KalmanFilter(model, form, compiled=compiled)
    right = exactly(model, y, prior)
    np.testing.assert_allclose(kf.smooth(y, prior, cross_cov=True).cross_cov, right.cross_cov, atol=1e-10)
    for lag in 1, 7, 25, 39, 50:
        out = kf.smooth(y, prior, lag=lag)
        for step in 0, 5, 14, 38, 39:
            window = exactly(model, y[: step + lag + 1], prior) if step + lag < 39 else right
            np.testing.assert_allclose(out.mean[step], window.mean[step], atol=1e-10)
            np.testing.assert_allclose(out.cov[step], window.cov[step], atol=1e-10)
    draws = kf.sample(y, prior, 4000, generator=torch.Generator().manual_seed(0))
    np.testing.assert_allclose(draws.mean(0), right.mean, atol=0.06)
    joint = np.block([[right.cov[0], right.cross_cov[0]], [right.cross_cov[0].T, right.cov[1]]])
    np.testing.assert_allclose(draws[:, :2].flatten(1).T.cov(), joint, atol=0.06)
    if model is not ARMA:  # every draw obeys the exact dynamics
        torch.testing.assert_close(draws[:, 1:], draws[:, :-1] @ model.transition.T, atol=1e-7, rtol=0)


@every_path
def test_a_mean_that_an_offset_holds_up_while_its_variance_dies_away(options):
    """x = a x0 + b exactly, so smoothing is a regression on x0."""
    decay, y = 0.7 ** torch.arange(110.0, dtype=torch.float64), wave(110) + 4
    precision = 1 + decay @ decay
    right = decay @ (y[:, 0] - 1.37 * (1 - decay) / 0.3) / precision
    kf = KalmanFilter(StateSpaceModel(0.7, 1.0, 0.0, 1.0, transition_offset=t([1.37])), **options)
    assert kf.smooth(y, unit(1)).mean[0, 0].item() == pytest.approx(right.item(), abs=1e-10)
    draws = kf.sample(y, unit(1), 2000, generator=torch.Generator().manual_seed(0))[:, 0, 0]
    assert np.allclose([draws.mean(), draws.var()], [right, 1 / precision], atol=0.06, rtol=0)


@pytest.mark.parametrize("steps", [30, 60])
def test_expectation_maximisation_rises_with_exact_dynamics(steps):
    fit = expectation_maximisation(SINGULAR, wave(steps), unit(3), estimate=["observation_noise"], iterations=3)
    assert (fit.log_likelihoods.diff() > 0).all()


@every_path
def test_gradients_at_zero_variances(options):
    def kf(model, **parts):
        return KalmanFilter(model.replace(**parts), **options)

    y, zero, walk = wave(30), t([[0.0, 0], [0, 0]]), StateSpaceModel(1.0, 1.0, 1.0, 1.0)
    found = [
        slope(lambda F: kf(EXACT, transition=F).smooth(y, unit(2)).cov[0, 1, 1], EXACT.transition),
        slope(lambda Q: kf(EXACT, process_noise=Q).smooth(y, unit(2)).log_likelihood, zero),
        slope(lambda R: kf(walk, observation_noise=R).log_likelihood(wave(40), unit(1)), t(0.0)),
        slope(lambda Q: kf(ARMA, process_noise=Q).log_likelihood(y, unit(2)), ARMA.process_noise),
    ]
    assert found == pytest.approx([-0.690769, -17.787554, -30.912845, -14.484648], abs=2e-6)


@pytest.mark.parametrize("steps", [33, 45])
@pytest.mark.parametrize("path", ["kernel", "plain", "parallel", "formulas"])
def test_a_smoother_has_its_gradient_where_a_variance_dies_away(path, steps):
    F, Q, y = t([[0.9, 0], [0, 0.65]]), t([[1.0, 0], [0, 0]]), wave(steps)
    model = StateSpaceModel(F, t([[1.0, 1]]), Q, 1.0)

    def variance(Q):
        if path != "formulas":
            kf = KalmanFilter(model.replace(process_noise=Q), compiled=path != "plain", parallel=path == "parallel")
            return kf.smooth(y, unit(2)).cov[0, 1, 1]
        kf = ExtendedKalmanFilter(model.replace(transition=lambda x: x @ F.T, process_noise=Q))
        return kf.smooth(y.expand(320, -1, -1), unit(2)).cov[0, 0, 1, 1]

    given = {"F": F, "H": model.observation, "Q": Q, "R": [[1.0]], "m": [0.0, 0], "P": np.eye(2)}
    right = oracle.slope({name: oracle.digits(x) for name, x in given.items()}, y.numpy(), {"Q": np.diag([0.0, 1])})
    assert slope(lambda q: variance(Q + q * t([[0.0, 0], [0, 1]])), t(0.0)) == pytest.approx(right.cov[0, 1, 1], 1e-9)


def test_function_transforms_get_the_same_smoother():
    def variance(F):
        return KalmanFilter(EXACT.replace(transition=F)).smooth(wave(30), unit(2)).cov[0, 1, 1]

    assert torch.func.grad(variance)(EXACT.transition)[0, 0] == pytest.approx(-0.690769, abs=1e-6)
    means = torch.func.vmap(lambda y: KalmanFilter(SINGULAR).smooth(y, unit(3)).mean)(wave(30).expand(2, 30, 1))
    assert means[1, 0, 1] == pytest.approx(0.180775, abs=1e-6)


def test_many_sensors_see_a_variance_grow_from_zero():
    design = torch.randn(20, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y, start = wave(60).reshape(3, 20), Gaussian(t([0.0, 0]), t([[1.0, 0], [0, 0]]))

    def likelihood(q, noise):
        return KalmanFilter(StateSpaceModel(1.0, design, q, noise)).log_likelihood(y, start)

    size = 1e-9
    right = (likelihood(t(size), 1.0) - likelihood(t(0.0), 1.0)) / size
    assert slope(lambda q: likelihood(q, 1.0), t(0.0)) == pytest.approx(right.item(), rel=1e-5)


@every_path
@pytest.mark.parametrize("second", [3.0, 2.0], ids=["agreeing", "contradicting"])
@pytest.mark.parametrize("shape", [(1,), (40, 2)])
def test_redundant_exact_sensors_are_refused(options, second, shape):
    twins = StateSpaceModel(1.0, t([[0.1, 0.2], [0.3, 0.6]]), 0.0, 0.0)
    with pytest.raises(NumericalError, match="singular"):
        KalmanFilter(twins, **options)(t([1.0, second]).expand(*shape, 2), unit(2))


@every_path
@pytest.mark.parametrize("seed", [0, 3])
def test_an_exact_sensor_that_repeats_itself_later_is_refused(options, seed):
    row = torch.randn(1, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    with pytest.raises(NumericalError, match="singular"):
        KalmanFilter(StateSpaceModel(1.0, row, 0.0, 0.0), **options)(t([[1.0], [2.0]]).expand(40, 2, 1), unit(3))


def test_a_dense_form_warns_of_a_prior_that_it_cannot_carry():
    model = StateSpaceModel(t([[1.0, 1], [0, 1]]), FIRST, 0.1, 1.0)
    with pytest.warns(RuntimeWarning, match="wider than the noise"):
        KalmanFilter(model, "joseph")(wave(5), Gaussian(t([0.0, 0]), 1e12))


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, UnscentedKalmanFilter])
@pytest.mark.parametrize("variances", [(1e15, 1e15), (1.0, 1e15)], ids=["all", "the slope"])
def test_functions_carry_a_wide_prior_too(kind, variances):
    F, y, prior = t([[1.0, 0.7], [0, 1]]), wave(12), Gaussian(t([0.0, 0]), t(variances).diag())
    model = StateSpaceModel(F, FIRST, 0.1, 0.3)
    kf = kind(model.replace(transition=lambda x: x @ F.T, observation=lambda x: x[..., :1]))
    if variances[0] > 1:
        kf = kind(kf.model.replace(observation_noise=lambda x: 0.3 + 0 * x[..., :1, None]))
    out, right = kf.smooth(y, prior), exactly(model, y, prior)
    np.testing.assert_allclose(out.mean, right.mean, atol=1e-7)
    np.testing.assert_allclose(out.cov, right.cov, atol=1e-7)


@pytest.mark.cpu_branches
def test_mixed_units_do_not_keep_a_function_off_the_kernel():
    model = StateSpaceModel(1.0, lambda x: 1e-5 * x, 1e4, 1e-6)
    assert "compiled" in ExtendedKalmanFilter(model).explain(1e-3 * wave(40), Gaussian(t([0.0]), 1e4))


def test_a_gradient_that_round_off_spoils_says_so():
    F = SINGULAR.transition.clone().requires_grad_()
    out = KalmanFilter(SINGULAR.replace(transition=F)).smooth(wave(20), Gaussian(t([0.0] * 3), 1e10))
    with pytest.warns(RuntimeWarning, match="round-off limits this gradient"):
        out.variance.sum().backward()
