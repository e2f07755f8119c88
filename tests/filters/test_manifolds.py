"""Angles, quaternions and a user's own geometry, in every filter and smoother."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchkf
from experiments.tracking import angles
from experiments.tracking.scenes import SCENES
from tests.filters.dense import randn
from tests.filters.small import NAN, eye, near, nonlinear, seeded, tensor
from torchkf import Gaussian, InputError, Manifold, StateSpaceModel

ANGLE, ATTITUDE = Manifold(angles=[0]), Manifold(quaternions=[0])


def bearing(x):
    return torch.atan2(x[..., 1:2], x[..., :1])


def yaw(degrees):
    return tensor([math.cos(math.radians(degrees / 2)), 0, 0, math.sin(math.radians(degrees / 2))])


@nonlinear
def test_a_bearing_across_the_cut(kind):
    kf = kind(StateSpaceModel(1.0, bearing, 0.0, 1e-4, observation_manifold=ANGLE))
    prior = Gaussian(tensor([-100.0, 1]), eye(2))
    near(kf.update(prior, tensor([-3.13])).mean, [-100.01, -0.080], 1.5e-2 if kf.method.iterations > 1 else 2e-3)
    near(kf.predict_observation(prior).mahalanobis(tensor([-3.13])), 0.0216 / 2e-4**0.5, 1e-2)


@nonlinear
@pytest.mark.parametrize("observation", [1.0, lambda q: q])
def test_q_and_minus_q_are_one_attitude(kind, observation):
    kf = kind(StateSpaceModel(1.0, observation, 0.0, 0.01, state_manifold=ATTITUDE, observation_manifold=ATTITUDE))
    belief = kf.update(Gaussian(yaw(178), 0.01 * eye(3)), yaw(-178))
    near(belief.mean.abs(), [0, 0, 0, 1], 1e-4)
    near(belief.cov, 0.005 * eye(3), 1e-5)
    near(kf.update(belief, tensor([1, NAN, 0, 0])).cov, belief.cov)


def test_quaternions_agree_with_scipy_and_are_smooth_at_zero():
    space, q, turn = Manifold(angles=[5], quaternions=[1]), randn(seeded(), 6, 4), 1.7 * randn(seeded(1), 6, 3).tanh()
    q, turn[0] = q / q.norm(dim=-1, keepdim=True), 0
    moved = ATTITUDE.plus(q, turn)
    expected = Rotation.from_quat(q, scalar_first=True) * Rotation.from_rotvec(turn)
    np.testing.assert_allclose(
        Rotation.from_quat(moved, scalar_first=True).as_matrix(), expected.as_matrix(), atol=1e-14
    )
    near(ATTITUDE.minus(-moved, q), turn, 1e-14)
    x, delta = torch.cat([q[0, :1], q[0], q[0, :1]]).requires_grad_(), torch.zeros(5, dtype=q.dtype, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x, delta: space.minus(space.plus(x, delta), x), (x, delta))


def vehicle(x):
    heading = x[..., 2]
    turned = torch.remainder(heading + 0.02 + math.pi, math.tau) - math.pi
    return torch.stack([x[..., 0] + heading.cos(), x[..., 1] + heading.sin(), turned], -1)


def radar(x):
    return torch.cat([x[..., :2].norm(dim=-1, keepdim=True), bearing(x), x[..., 2:]], -1)


def driving(steps, batch=()):
    """A vehicle whose bearing and heading both wander about 180 degrees."""
    Q, R, state, sensor = tensor([1e-2, 1e-2, 4e-3]), tensor([0.25, 1e-4, 1e-2]), Manifold([2]), Manifold([1, 2])
    model = StateSpaceModel(vehicle, radar, Q.diag(), R.diag(), state_manifold=state, observation_manifold=sensor)
    prior, generator = Gaussian(tensor([-50.0, 0.3, 3.05]), 5 * Q.diag()), seeded(3)
    track = [prior.sample(batch, generator=generator)]
    for _ in range(steps - 1):
        track.append(state.plus(vehicle(track[-1]), Q.sqrt() * randn(generator, *batch, 3)))
    x = torch.stack(track, -2)
    return model, prior, x, sensor.plus(radar(x), R.sqrt() * randn(generator, *x.shape))


@nonlinear
@pytest.mark.parametrize("options", [None, {}, {"lag": 2}])
def test_a_scene_that_is_turned_off_the_cut_gives_the_same_answer(kind, options):
    model, prior, _, y = driving(10)
    y[4, 1] = NAN
    flip, half = tensor([-1.0, -1, 1]), tensor([0, 0, math.pi])
    plain = StateSpaceModel(vehicle, radar, model.process_noise, model.observation_noise)
    turned = model.observation_manifold.plus(y, tensor([0, math.pi, math.pi]).expand_as(y))
    runs = (kind(model), y, prior), (kind(plain), turned, Gaussian(prior.mean * flip - half, prior.cov))
    ours, expected = (kf(*given) if options is None else kf.smooth(*given, **options) for kf, *given in runs)
    tolerance = 2e-2 if isinstance(runs[0][0], torchkf.EnsembleKalmanFilter) else 1e-9  # its draws are not turned
    assert y[:, 2].min() < -3 < 3 < y[:, 2].max()
    assert ours.mean[:, 2].abs().max() <= math.pi
    near(ours.states.minus(expected.mean * flip + half), 0 * y.nan_to_num(), tolerance)
    near(ours.variance, expected.variance, tolerance)


@nonlinear
def test_tracks_across_the_cut_are_consistent(kind):
    model, prior, x, y = driving(8, (200,))
    for out in kind(model)(y, prior), kind(model).smooth(y, prior):
        assert torchkf.diagnostics.nees(out, x).mean().item() == pytest.approx(3, abs=0.34)
    draws = kind(model).sample(y, prior, generator=seeded())
    assert torchkf.diagnostics.nees(out, draws[0]).mean().item() == pytest.approx(3, abs=0.34)


# An unobserved heading's error is too random to compare over a few runs; its variance is tested below.
@pytest.mark.parametrize("name", [name for name in SCENES if name != "gravity only"])
def test_it_is_as_accurate_as_filterpy_with_residuals_by_hand(name):
    pytest.importorskip("filterpy")
    for row in angles.errors(SCENES[name], angles.Settings(runs=4, steps=16)):
        assert max(row["unscented"], row["extended"]) < 1.02 * row["filterpy"]


def test_an_iterated_attitude_is_nearer_to_the_exact_posterior_than_filterpy_s():
    pytest.importorskip("filterpy")
    scene, generator = SCENES["attitude"], torch.Generator().manual_seed(0)
    y, draws = scene.simulate(30, 1, generator)[1], scene.prior().sample((50_000,), generator=generator)
    weights = (-50 * torch.cdist(y[:, 0], scene.observation(draws)).square()).softmax(-1)
    exact = torch.nn.functional.normalize(weights @ draws, dim=-1).unsqueeze(1)
    peer = torch.stack([torch.tensor(angles.with_filterpy(scene, each)[0]) for each in y.numpy()])
    ours = angles.FILTERS["iterated"](scene.model())(y, scene.prior()).mean
    assert angles.rms(scene, ours, exact) < 0.5 * angles.rms(scene, peer, exact)


def test_ragged_tracks_with_angles_stay_compiled():
    model, prior, _, y = driving(256, (2,))
    kf, plain = torchkf.ExtendedKalmanFilter(model), torchkf.ExtendedKalmanFilter(model, compiled=False)
    assert kf.explain(y, prior, method="smooth", lengths=[256, 12]).startswith("compiled")
    out, alone = kf.smooth(y, prior, lengths=[256, 12]), plain.smooth(y[1, :12], prior)
    torch.testing.assert_close((out.mean[1, :12], out.final.cov[1]), (alone.mean, alone.final.cov))


def test_a_linear_compass():
    kf = torchkf.KalmanFilter(StateSpaceModel(1.0, 1.0, 0.0, 1.0, state_manifold=ANGLE, observation_manifold=ANGLE))
    out = kf.smooth(tensor([-3.0, 3.1, -3.0]), Gaussian(tensor([3.1]), 1.0))
    near(out.mean, [(3.1 - 3.0 + math.tau) / 2 - math.tau] * 3, 1e-12)


def gyro(q, control):
    return ATTITUDE.plus(q, control.expand(*q.shape[:-1], 3))


def vectors(q):
    """The first and last axes of the world, as the body sees them."""
    w, x, y, z = q.unbind(-1)
    north = [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)]
    return torch.stack([*north, 2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)], -1)


def tumbling(steps, batch, manifold=ATTITUDE):
    generator, prior = seeded(4), Gaussian(yaw(170), 0.01 * eye(3)).on(ATTITUDE)
    rates, track = 0.4 + 0.2 * randn(generator, steps, 3), [prior.sample(batch, generator=generator)]
    for rate in rates[:-1]:
        track.append(ATTITUDE.plus(gyro(track[-1], rate), 0.02 * randn(generator, *batch, 3)))
    x = torch.stack(track, -2)
    model = StateSpaceModel(gyro, vectors, 4e-4 * eye(3), 2.5e-3, state_manifold=manifold)
    return model, prior, rates, x, vectors(x) + 0.05 * randn(generator, *batch, steps, 6)


@nonlinear
def test_an_attitude_filter_is_consistent(kind):
    model, prior, rates, x, y = tumbling(6, (200,))
    for out in kind(model)(y, prior, controls=rates), kind(model).smooth(y, prior, controls=rates):
        assert out.cov.shape == (200, 6, 3, 3)
        near(out.mean.norm(dim=-1), torch.ones(200, 6), 1e-12)
        assert torchkf.diagnostics.nees(out, x).mean().item() == pytest.approx(3, abs=0.34)


@nonlinear
def test_a_body_that_senses_only_gravity_learns_nothing_of_its_heading(kind):
    model, prior, rates, _, y = tumbling(8, ())
    kf = kind(model.replace(observation=lambda q: vectors(q)[..., 3:], process_noise=0.0))
    for out in kf(y[:, 3:], prior, controls=rates), kf.smooth(y[:, 3:], prior, controls=rates):
        up = vectors(out.mean)[:, None, 3:]
        near(up @ out.cov @ up.mT, [0.01] * 8, 3e-4 if kf.method.points else 1e-9)


@pytest.mark.parametrize("form", [None, "ud", "information"])
def test_the_smoothers_of_an_attitude_agree(form):
    model, prior, rates, _, y = tumbling(4, ())
    kf = torchkf.ExtendedKalmanFilter(model, form=form)
    out = kf.smooth(y, prior, controls=rates, cross_cov=True)
    filtered = [update.belief for update in kf.steps(y, prior, controls=rates)]
    stepped = Gaussian.cat(list(kf.smooth_steps(filtered, controls=rates))[::-1])
    torch.testing.assert_close((stepped.mean, stepped.cov, out.final.cov), (out.mean, out.cov, out.cov[-1]))
    draws = out.states.minus(kf.sample(y, prior, 4000, controls=rates, generator=seeded()))
    near((draws[:, :-1, :, None] * draws[:, 1:, None]).mean(0), out.cross_cov, 0.1 * out.cov.max())


class Naive(Manifold):
    """The textbook's formulas, which have no automatic derivative at zero."""

    def __init__(self):
        pass

    def plus(self, x, delta):
        angle = delta.norm(dim=-1, keepdim=True)
        return ATTITUDE.plus(x, angle * delta / angle.clamp_min(1e-30))

    def minus(self, a, b):
        turn = ATTITUDE.minus(a, b)
        return turn.norm(dim=-1, keepdim=True) * torch.nn.functional.normalize(turn, dim=-1, eps=1e-30)


class Smooth(Manifold):
    def plus(self, x, delta):
        return ATTITUDE.plus(x, delta)

    def minus(self, a, b):
        return ATTITUDE.minus(a, b)


@pytest.mark.parametrize("own", [Smooth(), Naive()], ids=["smooth", "naive"])
@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_a_users_own_manifold(kind, own):
    model, prior, rates, _, y = tumbling(4, (2,))
    ours, expected = (
        kind(model.replace(state_manifold=each)).smooth(y, prior, controls=rates) for each in (own, ATTITUDE)
    )
    # Only the built-in attitude turns its covariance with the mean.
    torch.testing.assert_close((ours.mean, 30 * ours.cov), (expected.mean, 30 * expected.cov), rtol=0, atol=2e-3)


def test_gradients_on_a_manifold():
    model, prior, rates, _, y = tumbling(3, ())

    def run(rates, noise):
        out = torchkf.ExtendedKalmanFilter(model.replace(process_noise=noise)).smooth(y, prior, controls=rates)
        return out.mean, out.log_likelihood

    assert torch.autograd.gradcheck(run, (rates.requires_grad_(), tensor(0.01).requires_grad_()), fast_mode=True)


def test_a_belief_keeps_its_manifold_in_a_file(tmp_path):
    Gaussian(yaw(10), 0.01).on(ATTITUDE).save(tmp_path / "belief")
    near(Gaussian.load(tmp_path / "belief").mahalanobis(-yaw(20)), math.radians(100))


def test_what_does_not_fit_a_manifold_is_named():
    flat, curved = (StateSpaceModel(1.0, 1.0, 1.0, 1.0, state_manifold=each) for each in (None, ATTITUDE))
    with pytest.raises(InputError, match="with no manifold"):
        torchkf.KalmanFilter(flat).predict(Gaussian(yaw(0), eye(3)))
    with pytest.raises(InputError, match=r"expected \(\.\.\., 3, 3\)"):
        torchkf.KalmanFilter(curved).predict(Gaussian(yaw(0), eye(4)))
    with pytest.raises(InputError, match="needs at least 4 entries"):
        torchkf.KalmanFilter(curved).predict(Gaussian(eye(3)[0], 1.0))
    with pytest.raises(InputError, match="twice"):
        Manifold(angles=[2], quaternions=[0])
    with pytest.warns(RuntimeWarning, match="half a turn"):
        torchkf.UnscentedKalmanFilter(flat.replace(state_manifold=ANGLE))([0.0], Gaussian(0.0, 16.0))
