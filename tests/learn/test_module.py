import math

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import torchkf
from tests.learn.systems import KINDS, random_system, simulate
from tests.models.learnable.helpers import disturbed, normal
from torchkf.learn import FilterModule, LearnedGainFilter, LorenzData, Sequences, TensorData, lorenz_filter
from torchkf.learn.datasets.lorenz_system import RungeKuttaStep, TaylorStep
from torchkf.learn.training.scores import score
from torchkf.learn.training.warm_start import warm_start
from torchkf.models.learnable import LearnableFullNoise, LearnableMatrix, LearnableScalarNoise, RecurrentEvolution

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


def train(module, data, epochs):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", limit_val_batches=0, **quiet)
    trainer.fit(module, data)
    return trainer


def gradients(module, batch):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(0) or tensor, lambda tensor: tensor):
        loss = module(batch).loss(module.loss)
    return torch.autograd.grad(loss, list(module.parameters())), len(saved)


@pytest.mark.parametrize("varying", [False, True])
def test_gradient_checkpointing_gives_the_same_gradient_and_saves_less(varying):
    F, H, Q, R = random_system(2, 2)
    x, y, prior = simulate(F, H, Q, R, (3,), 12)
    model = torchkf.StateSpaceModel(LearnableMatrix(F), H, Q, LearnableFullNoise(R), control=normal(2, 1))
    if varying:
        model = (
            RecurrentEvolution(hidden=3).double().attach(model.replace(observation=torchkf.PerStep(normal(12, 2, 2))))
        )
    kf, batch = torchkf.KalmanFilter(disturbed(model, 0.1)), Sequences(y, prior, x, controls=normal(3, 12, 1))
    whole, all_saved = gradients(FilterModule(kf, loss="state_likelihood"), batch)
    pieces, few_saved = gradients(FilterModule(kf, loss="state_likelihood", recompute_every=5), batch)
    torch.testing.assert_close(pieces, whole)
    assert few_saved < all_saved / 10


@pytest.mark.parametrize("kind", KINDS)
def test_scores_are_those_of_the_distributions(kind):
    F, H, Q, R = random_system(2, 3, kind)
    x, y, prior = simulate(F, H, Q, R, (500,), 5)
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, H, Q, R), compiled=False)
    report, out = FilterModule(kf, burn_in=2)(Sequences(y, prior, x)).report(), kf(y, prior)
    error, cov = (x - out.mean)[:, 2:], out.cov[:, 2:]
    if kind == "complex":
        error = torch.cat([error.real, error.imag], -1)
        cov = torch.cat([torch.cat([cov.real, -cov.imag], -1), torch.cat([cov.imag, cov.real], -1)], -2) / 2
    density = torch.distributions.MultivariateNormal(0 * error, cov).log_prob(error)
    assert report["state_nll"] == pytest.approx(-density.mean().item() / 2)
    assert report["mse_db"] == pytest.approx(10 * math.log10(error.square().sum(-1).mean() / 2))
    later = out.log_likelihood - kf(y[:, :2], prior).log_likelihood
    assert report["innovation_nll"] == pytest.approx(-later.mean().item() / 9)
    assert report["coverage"] == pytest.approx(0.95, abs=0.015)


def test_unknown_true_entries_are_marginalised():
    cov = torch.tensor([[[4.0, 1.0], [1.0, 1.0]]])
    scores = score(torch.zeros(1, 2), cov, torch.zeros(()), torch.zeros(1, 1), torch.tensor([[2.0, torch.nan]]))
    assert scores.loss("state_likelihood").item() == pytest.approx(0.5 + math.log(8 * math.pi) / 2)


@pytest.mark.parametrize("loss", ["state_error", "state_likelihood", "innovation_likelihood"])
def test_each_loss_finds_the_true_noise(loss):
    F, H, Q, R = random_system(2, 2)
    x, y, prior = simulate(F, H, Q, R, (1500,), 8)
    noise = LearnableScalarNoise(6 * Q)
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, H, noise, R), compiled=False)
    data = TensorData(y, prior, x=None if loss == "innovation_likelihood" else x, batch_size=150)
    trainer = train(FilterModule(kf, loss=loss, truncation=4, noise_learning_rate=0.1), data, 5)
    assert trainer.global_step == 5 * 7 * 2
    torch.testing.assert_close(noise().matrix, Q, rtol=0.15, atol=0)


@pytest.mark.parametrize("kind", [torchkf.UnscentedKalmanFilter, torchkf.EnsembleKalmanFilter])
def test_the_other_filters_train_too(kind):
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, Q, R, (12,), 4)
    noise = LearnableScalarNoise(100 * R)
    torch.manual_seed(0)
    train(
        FilterModule(kind(torchkf.StateSpaceModel(LearnableMatrix(F), H, Q, noise)), truncation=2),
        TensorData(y, prior),
        2,
    )
    assert noise.log_scale < -0.1


def test_a_loss_that_is_never_finite_is_reported():
    data = LorenzData(sequences=(2, 1, 1), steps=(3, 3, 3))
    with pytest.raises(torchkf.NumericalError, match="burn_in"):
        train(FilterModule(lorenz_filter(), loss="state_likelihood"), data, 1)


def test_the_learned_gain_starts_as_a_constant_gain_and_improves():
    F, H, Q, R = random_system(2, 2)
    x, y, prior = simulate(F, H, Q, R, (200,), 6)
    y[0, 2, 1] = torch.nan
    torch.manual_seed(0)
    kf = LearnedGainFilter(torchkf.StateSpaceModel(F, H, Q, R), 0.02 * H.mT, hidden=8)
    mean, expected = prior.mean, []
    for reading in y.unbind(1):
        expected.append(mean + (reading - mean @ H.mT).nan_to_num() @ (0.02 * H))
        mean = expected[-1] @ F.mT
    torch.testing.assert_close(kf(y, prior).mean, torch.stack(expected, 1))

    module, data = FilterModule(kf, loss="state_error", learning_rate=0.03), TensorData(y, prior, x=x)
    before = module(data.sequences("test")).detach().report()
    train(module, data, 4)
    assert module(data.sequences("test")).detach().report()["mse_db"] < before["mse_db"] - 2
    assert list(before) == ["mse_db"]
    with pytest.raises(torchkf.InputError, match="no covariance"):
        kf.smooth(y, prior)
    with pytest.raises(torchkf.InputError, match="state_error"):
        FilterModule(kf)


def test_the_taylor_step_is_a_matrix_exponential_and_knows_its_jacobian():
    x = 10 * normal(5, 3)
    A = torch.tensor([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], dtype=x.dtype).repeat(5, 1, 1)
    A[:, 1, 0], A[:, 2, 0] = 28 - x[:, 2], x[:, 1]
    torch.testing.assert_close(TaylorStep(14)(x), (torch.linalg.matrix_exp(0.02 * A) @ x[..., None])[..., 0])
    torch.testing.assert_close(TaylorStep(5).jacobian(x), torch.func.vmap(torch.func.jacrev(TaylorStep(5)))(x))


def test_the_steps_have_the_known_errors_on_the_published_trajectory(test_data):
    x = torch.tensor(np.load(test_data / "lorenz_decimated" / "lorenz_decimated.npz")["x"]).double()
    for step, rms in ((TaylorStep(5), 0.134), (RungeKuttaStep(), 0.00075)):
        assert (step(x[:-1]) - x[1:]).square().mean().sqrt().item() == pytest.approx(rms, rel=0.01)


def test_a_warm_start_learns_the_missing_physics():
    torch.manual_seed(0)
    data = LorenzData(dynamics="continuous", process_variance=0, sequences=(32, 16, 1), steps=(30, 30, 1))
    model, x = lorenz_filter(transition_network=[16]).model, data.sequences("validation").x
    warm_start(model, data.sequences("train"), 250)
    before, after = ((step(x[:, :-1]) - x[:, 1:]).std() for step in (TaylorStep(5), model.transition))
    assert after < before / 8
