import pytest
import torch

import torchkf
from tests.learn.systems import random_system, simulate
from tests.models.learnable.helpers import assert_same_result, disturbed, normal
from torchkf.models.learnable import RecurrentEvolution

EYE = torch.eye(3, dtype=torch.float64)
WIDE = torchkf.Gaussian(torch.zeros(6, dtype=torch.float64), 4.0)
TIMES = torch.tensor([0.0, 1.0, 1.5, 1.5, 9.0, 10.0], dtype=torch.float64)


def trained(**settings):
    torch.manual_seed(0)
    return disturbed(RecurrentEvolution(hidden=6, **settings).double())


def walks(rate=0.3):
    return torchkf.StateSpaceModel(
        torchkf.IntegratedRandomWalk(rate * EYE.diagonal()), torch.eye(3, 6).double(), None, 0.5
    )


@pytest.mark.parametrize("kind", [torchkf.KalmanFilter, torchkf.UnscentedKalmanFilter])
@pytest.mark.parametrize("where", [{}, {"values": [2, 0]}, {"values": [1], "rates": [0]}])
def test_untrained_it_is_the_model_it_is_attached_to(kind, where):
    F, H, Q, R = random_system(3, 2)
    _, y, prior = simulate(F, H, Q, R, (2,), 5)
    model = torchkf.StateSpaceModel(
        torchkf.PerStep(normal(5, 3, 3)), H, torchkf.AdaptiveNoise(Q), R, control=normal(3, 1)
    )
    attached = RecurrentEvolution(order=1 + ("rates" in where)).attach(model, **where)
    inputs = {"controls": normal(5, 1)}
    assert_same_result(kind(attached).smooth(y, prior, **inputs), kind(model).smooth(y, prior, **inputs))


@pytest.mark.parametrize(
    "where", [{}, {"values": [0, 1, 2], "rates": [3, 4, 5], "basis": torch.linalg.qr(normal(3, 3)).Q}]
)
def test_untrained_with_a_rate_it_is_that_integrated_random_walk(where):
    attached = RecurrentEvolution(order=2, rate=0.3, step=1.0).attach(walks(rate=7.0), **where)
    y, times = normal(2, 6, 3), torch.stack([TIMES, 2 * TIMES])
    first, second = (torchkf.KalmanFilter(model).smooth(y, WIDE, times=times) for model in (attached, walks()))
    assert_same_result(first, second)


def test_states_outside_the_channels_keep_their_own_dynamics():
    attached = trained(order=2, rate=0.1, step=1.0).attach(walks(), values=[0, 2], rates=[3, 5])
    new, old = (torchkf.KalmanFilter(model)(normal(6, 3), WIDE, times=TIMES) for model in (attached, walks()))
    torch.testing.assert_close(new.mean[:, [1, 4]], old.mean[:, [1, 4]])
    assert (new.mean - old.mean)[1:, [0, 2]].abs().min() > 1e-4


def test_channels_in_a_batch_equal_channels_in_one_state():
    evolution, y, marks = trained(order=2, rate=0.3, step=1.0, unit=0.5, descriptors=2), normal(6, 3), normal(3, 2)
    turn = torch.linalg.qr(normal(3, 3)).Q
    joint = evolution.attach(walks(), values=[0, 1, 2], rates=[3, 4, 5], basis=turn, descriptors=marks)
    together = torchkf.KalmanFilter(joint).smooth(y, WIDE, times=TIMES)
    single = evolution.attach(torchkf.StateSpaceModel(1.0, EYE[:1, :2], 0.0, 0.5), pool_batch=True)
    prior = torchkf.Gaussian(y.new_zeros(3, 2), 4.0).with_memory({"descriptors": marks[:, None]})
    apart = torchkf.KalmanFilter(single).smooth((y @ turn).mT[..., None], prior, times=TIMES)
    torch.testing.assert_close(together.mean[:, :3] @ turn, apart.mean[..., 0].mT)
    torch.testing.assert_close(together.log_likelihood, apart.log_likelihood.sum())


@pytest.mark.parametrize("unit", [-1.0, 1e-12, 1e9])
def test_it_is_blind_to_the_order_sign_and_units_of_channels(unit):
    evolution, y, order = trained(), normal(8, 5), [3, 0, 4, 1, 2]

    def means(data, scale):
        model = evolution.attach(torchkf.StateSpaceModel(1.0, 1.0, 0.2 * scale**2, scale**2))
        return torchkf.KalmanFilter(model)(data * scale, torchkf.Gaussian(y.new_zeros(5), scale**2)).mean / scale

    torch.testing.assert_close(means(y[:, order], unit), means(y, 1.0)[:, order])


def test_it_reads_the_history_and_resumes_from_a_saved_belief(tmp_path):
    kf, y = torchkf.KalmanFilter(trained().attach(torchkf.StateSpaceModel(1.0, 1.0, 0.2, 1.0))), normal(8, 2)
    y[3] = torch.nan
    prior = torchkf.Gaussian.diffuse(2, dtype=y.dtype)
    kf.predict(kf(y[:5], prior).final).save(tmp_path / "belief.npz")
    belief = torchkf.Gaussian.load(tmp_path / "belief.npz")
    torch.testing.assert_close(kf(y[5:], belief).mean, kf(y, prior).mean[5:])
    assert not torch.allclose(kf(y[5:], belief.with_memory({})).mean, kf(y, prior).mean[5:])


def test_the_likelihoods_gradient_is_exact():
    kf = torchkf.KalmanFilter(trained(order=2, rate=0.3, step=1.0).attach(walks()))
    name = "model.transition.evolution.network.cell.bias_ih"

    def likelihood(bias):
        return torch.func.functional_call(kf, {name: bias}, (normal(6, 3), WIDE), {"times": TIMES}).log_likelihood

    assert torch.autograd.gradcheck(likelihood, kf.get_parameter(name).detach().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"values": [0]}, "values and rates"),
        ({"values": [0, 1], "rates": [1, 2]}, "twice"),
        ({"values": [0], "rates": [3, 4]}, "equally many"),
        ({"values": [0], "rates": [6]}, "does not hold"),
    ],
)
def test_bad_channels_are_refused(where, message):
    with pytest.raises(torchkf.InputError, match=message):
        torchkf.KalmanFilter(RecurrentEvolution(order=2).attach(walks(), **where))(normal(6, 3), WIDE, times=TIMES)
