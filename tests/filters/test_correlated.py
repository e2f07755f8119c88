"""Process noise that is correlated with the observation noise."""

import math
from dataclasses import replace

import pytest
import torch
from scipy.linalg import solve_discrete_are

import torchkf
from tests.filters import dense
from tests.filters.small import NAN, F, H, eye, near, seeded, tensor, unit, wave
from tests.filters.variants import variants
from torchkf import InputError, KalmanFilter, PerStep, StateSpaceModel


def problem(seed, steps, dtype=torch.float64):
    p = dense.random_problem(seed, steps=steps, dtype=dtype)
    both = dense.random_cov(seeded(seed), steps, 5, dtype=dtype)
    return replace(p, Q=both[:, :3, :3], R=both[:, 3:, 3:]), both[:, :3, 3:]


def posterior(p, S):
    """All states and data as one Gaussian."""
    (steps, m), n, seen = p.y.shape, len(p.mean), ~p.y.isnan().flatten()
    spread, mean, H, R, residual = dense.joint(p)
    P = spread @ torch.block_diag(p.cov, *p.Q[:-1]) @ spread.mH
    cross = spread @ torch.nn.functional.pad(torch.block_diag(*S[:-1]), (0, m, n, 0))[:, seen]
    Y = H @ P @ H.mH + R + H @ cross + cross.mH @ H.mH
    gain = torch.linalg.solve(Y, H @ P + cross.mH).mH
    cost = (residual.conj() @ torch.linalg.solve(Y, residual)).real + torch.linalg.slogdet(Y).logabsdet
    total = -cost - len(Y) * math.log(math.pi) if Y.is_complex() else -(cost + len(Y) * math.log(math.tau)) / 2
    return (mean + gain @ residual).view(steps, n), dense.blocks(P - gain @ Y @ gain.mH, n), total


def test_the_unit_model():
    out = KalmanFilter(StateSpaceModel(1.0, 1.0, 1.0, 1.0, noise_cross_cov=0.5)).smooth([1, 3], unit())
    near(torch.cat([out.mean, out.variance]), [0.8, 1.8, 7 / 15, 7 / 15])
    near(out.log_likelihood, -4.098755)


@variants("unscented-joseph", "unscented-ud", "unscented-svd", "unscented-information")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_equals_the_dense_posterior(variant, dtype):
    p, S = problem(0, 5, dtype)
    kf = variant.make(p.model(variant.functions).replace(noise_cross_cov=PerStep(S)))
    dense.assert_same(kf.smooth(p.y, p.prior()), posterior(p, S))


@pytest.mark.cpu_branches
def test_the_kernel_takes_it_and_single_steps_go_on_from_its_end():
    p, S = problem(1, 40)
    S = S.clone().requires_grad_()
    kf = KalmanFilter(p.model().replace(noise_cross_cov=PerStep(S)))
    assert kf.explain(p.y, p.prior(), method="smooth").startswith("compiled")
    out, expected = kf.smooth(p.y, p.prior()), posterior(p, S)
    dense.assert_same(out, expected)
    gradients = [torch.autograd.grad(mean.sum() + total, S) for mean, _, total in (dense.fields_of(out), expected)]
    torch.testing.assert_close(*gradients)
    belief = kf(p.y[:37], p.prior(), step=0).final
    for step in range(37, 40):
        belief = kf.update(kf.predict(belief, step=step - 1), p.y[step], step=step)
    torch.testing.assert_close((belief.mean, belief.cov), (expected[0][-1], expected[1][-1]))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_ragged_batch_forecasts_from_each_end(compiled):
    model, y = StateSpaceModel(F, H, 1.0, 1.0, noise_cross_cov=tensor([[0.5], [0.3]])), wave(60).view(2, 30, 1)
    kf = KalmanFilter(model, compiled=compiled)
    ahead = kf.forecast(kf(y, unit(2), lengths=[7, 30]).final, 2).state[0]
    expected = kf(torch.cat([y[0, :7], tensor([[NAN], [NAN]])]), unit(2)).states[-2:]
    torch.testing.assert_close((ahead.mean, ahead.cov), (expected.mean, expected.cov))


@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_functions_stay_compiled(kind):
    model = StateSpaceModel(
        lambda x: 0.8 * x.flip(-1).tanh(), lambda x: x[..., :1].sin(), 0.2, 0.5, noise_cross_cov=0.2 * H.T
    )
    y = wave(257).clone()
    y[5::9] = NAN
    assert kind(model).explain(y, unit(2)).startswith("compiled")
    dense.assert_same(kind(model).smooth(y, unit(2)), kind(model, compiled=False).smooth(y, unit(2)))


def test_two_sensors_at_one_step_equal_one_with_both():
    S, y = tensor([[0.5, 0.1], [-0.2, 0.4]]), tensor([1.0, 2])
    kf = KalmanFilter(StateSpaceModel(F, 1.0, 1.0, 1.0, noise_cross_cov=S))
    belief = unit(2)
    for i in range(2):
        belief = kf.update(belief, y[i], observation=eye(2)[i], noise_cross_cov=S[:, i, None])
    ours, expected = kf.predict(belief), kf.predict(kf.update(unit(2), y))
    torch.testing.assert_close((ours.mean, ours.cov), (expected.mean, expected.cov))


@pytest.mark.parametrize("form", [None, "sqrt"])
def test_one_source_of_noise_is_exponential_smoothing(form):
    alpha, y = 0.3, wave(40)
    kf = KalmanFilter(StateSpaceModel(1.0, 1.0, 0.7 * alpha**2, 0.7, noise_cross_cov=0.7 * alpha), form)
    level = (alpha * (1 - alpha) ** torch.arange(39, -1, -1, dtype=y.dtype) * y[:, 0]).sum()
    near(kf.predict(kf(y, torchkf.Gaussian(0.0, 0.0)).final).mean, level, 1e-12)


@pytest.mark.parametrize("steps", [3, 40])
@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_an_impossible_correlation_is_refused(steps, noise):
    with pytest.raises(InputError, match="too large"):
        KalmanFilter(StateSpaceModel(1.0, 1.0, 1.0, noise, noise_cross_cov=1.1))(wave(steps), unit())


def test_the_steady_state_equals_scipy():
    p, S = problem(1, 1)
    parts = [part[0] for part in (p.F, p.H, p.Q, p.R)]
    steady = torchkf.steady_state(StateSpaceModel(*parts, noise_cross_cov=S[0]))
    right = solve_discrete_are(parts[0].T, parts[1].T, *parts[2:], s=S[0])
    torch.testing.assert_close(steady.predicted_cov, torch.tensor(right))
    with pytest.raises(InputError, match="too large"):
        torchkf.steady_state(StateSpaceModel(*parts, noise_cross_cov=50 * S[0]))
