"""PyTorch's modes and machinery change no answer."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchkf
from tests.fake_cuda import fake_cuda
from tests.filters import dense
from tests.filters.small import F, H, eye, near, seeded, tensor, unit, wave
from torchkf import Gaussian, InputError, KalmanFilter, PerStep, StateSpaceModel
from torchkf.models.learnable import LearnableFullNoise

SINGLE = StateSpaceModel(F, H, 0.01, 0.25).float()
RAMP, PRIOR = (10 * torch.arange(9)[:, None] + wave(9)).float(), unit(2).to(torch.float32)
CALLS = {
    "pass": lambda: KalmanFilter(SINGLE).smooth(RAMP, PRIOR).mean,
    "scan": lambda: KalmanFilter(SINGLE, parallel=True)(RAMP, PRIOR).log_likelihood,
    "lazy cov": lambda: KalmanFilter(SINGLE, "sqrt")(RAMP, PRIOR).cov,
    "single steps": lambda: KalmanFilter(SINGLE).update(KalmanFilter(SINGLE).predict(PRIOR), RAMP[1]).mean,
    "steps": lambda: list(KalmanFilter(SINGLE).steps(RAMP, PRIOR))[-1].belief.mean,
    "forecast": lambda: KalmanFilter(SINGLE).forecast(Gaussian(RAMP[:2, 0], 0.3), 3).observation.cov,
    "interacting": lambda: torchkf.InteractingModels([SINGLE] * 2, torch.eye(2))(RAMP, PRIOR).mean,
    "innovations": lambda: torchkf.diagnostics.innovations(KalmanFilter(SINGLE), RAMP, PRIOR).cov,
    "process": lambda: torchkf.ContinuousProcess(F.float(), torch.eye(2)).discretise(3.3)[1],
}


@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_nothing(name):
    with torch.autocast("cpu"):
        found = CALLS[name]()
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(found, CALLS[name](), rtol=0, atol=0)


def test_products_are_not_rounded_to_tf32_and_the_setting_comes_back():
    seen = []

    def transition(x):
        seen.append(torch.backends.cuda.matmul.fp32_precision)
        return x

    torch.set_float32_matmul_precision("high")
    try:
        torchkf.ExtendedKalmanFilter(SINGLE.replace(transition=transition))(RAMP, PRIOR)
        assert (torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.fp32_precision) == ("high", "tf32")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {"ieee"}


def test_threads_give_the_serial_results():
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(F, lambda x: torch.cat([x, x.sin(), x.cos()], -1), 0.01, 0.25))
    sequences = dense.randn(seeded(), 8, 6, 6)
    with ThreadPoolExecutor(4) as pool:
        means = list(pool.map(lambda y: kf(y, unit(2)).mean, sequences))
    torch.testing.assert_close(torch.stack(means), kf(sequences, unit(2)).mean)


def test_a_state_dict_holds_numbers_and_spoils_no_shared_tensor():
    target = StateSpaceModel(F, H, 1.0, 1.0)
    target.load_state_dict(StateSpaceModel(F, H, 0.01, 0.25).state_dict())
    assert (target.process_noise, target.observation_noise) == (0.01, 0.25)
    target.load_state_dict({"transition": F, "observation": H})
    shared, parts = eye(2), [F, eye(2), 0.01 * eye(2), 0.25 * eye(2)]
    for wrap in PerStep, torch.as_tensor:
        target = KalmanFilter(StateSpaceModel(*[wrap(shared) for _ in parts]))
        target.load_state_dict(KalmanFilter(StateSpaceModel(*map(wrap, parts))).state_dict())
        torch.testing.assert_close([*target.buffers(), shared], [*parts, eye(2)])
    with pytest.raises(RuntimeError, match="one tensor in this model"):
        StateSpaceModel(*[torch.nn.Parameter(eye(2))] * 4).load_state_dict(StateSpaceModel(*parts).state_dict())


def test_a_first_look_in_inference_mode_costs_no_gradient():
    out = KalmanFilter(StateSpaceModel(F, H, tensor(0.01).requires_grad_(), 1.0), "sqrt")(wave(9), unit(2))
    with torch.inference_mode():
        assert out.cov.shape == (9, 2, 2)
    assert out.cov.requires_grad


@pytest.mark.parametrize("steps", [5, 50])
def test_writing_to_one_field_changes_no_other(steps):
    out = KalmanFilter(StateSpaceModel(F, H, 0.01, 0.25))(wave(steps).repeat(3, 1, 1), unit(2))
    last = out.mean[:, -1].clone()
    out.mean.zero_()
    out.variance[0].sqrt_()
    torch.testing.assert_close(out.final.mean, last)
    near(out.cov[1, 0, 0, 0], 0.2)
    assert out.final.mean.untyped_storage().nbytes() == last.nbytes


def test_writing_to_a_shared_covariance_changes_no_other_sequence_unseen():
    kf = KalmanFilter(StateSpaceModel(F, H, 0.01, 0.25))
    small, large = (kf(wave(50).repeat(batch, 1, 1), unit(2)) for batch in (3, 300))
    small.cov[0].zero_()
    near(small.cov[1, 0, 0, 0], 0.2)
    right = large.cov.clone()
    large.mean.zero_()
    for same in large, copy.deepcopy(large), pickle.loads(pickle.dumps(large)):
        assert torch.equal(same.cov, right)
    large.cov[0].zero_()
    for name in "cov", "variance":
        with pytest.raises(InputError, match="share it"):
            getattr(large, name)


def test_a_filter_is_exported_saved_and_loaded():
    kf, file = KalmanFilter(SINGLE), io.BytesIO()
    torch.export.save(torch.export.export(kf, (RAMP[:2], PRIOR)), file)
    dense.assert_same(torch.export.load(file).module()(RAMP[2:4], PRIOR), kf(RAMP[2:4], PRIOR), 1e-5)


@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_a_filter_of_functions_is_exported(kind):
    kf = kind(SINGLE.replace(transition=lambda x: x + x.flip(-1).sin()))
    program = torch.export.export(kf, (RAMP[:2], PRIOR)).module()
    dense.assert_same(program(RAMP[2:4], PRIOR), kf(RAMP[2:4], PRIOR), 1e-4)


def test_a_learnable_noise_survives_a_thousand_steps_of_adam():
    kf = KalmanFilter(SINGLE.replace(process_noise=LearnableFullNoise(0.01 * torch.eye(2))))
    y, optimiser = torch.randn(4, 25, 1, generator=seeded()).cumsum(1), torch.optim.Adam(kf.parameters(), 0.01)
    first = kf.log_likelihood(y, PRIOR).sum()
    for _ in range(1000):
        optimiser.zero_grad()
        (-kf.smooth(y, PRIOR).log_likelihood.sum()).backward()
        optimiser.step()
    assert kf.log_likelihood(y, PRIOR).sum() > first + 10
    assert torch.linalg.eigvalsh(kf.model.process_noise().matrix.double()).min() > -1e-7


@pytest.mark.slow
def test_the_tracking_tools_run_on_fake_cuda_tensors():
    with fake_cuda():
        y, one = torch.empty(2, 2, 4, device="cuda"), torch.eye(4, device="cuda")
        prior, attitude = Gaussian(one.sum(0), 1.0), torchkf.Manifold(quaternions=[0])
        flat = StateSpaceModel(one, one, 1.0, 1.0)
        curved = flat.replace(transition=torch.sin, state_manifold=attitude, observation_manifold=attitude)
        ragged = KalmanFilter(flat.replace(noise_cross_cov=0.5))(y, prior, lengths=[1, 2], details=True)
        outputs = [
            torchkf.UnscentedKalmanFilter(curved).smooth(y, prior).mean,
            KalmanFilter(curved.replace(transition=one)).predict(prior).cov,
            ragged.gain,
            Gaussian.cat([ragged.final, prior]).clamp(0).log_prob(prior.mean),
            torchkf.InteractingModels([flat, flat], [[1, 0], [0, 1]])(y, prior).probabilities,
        ]
    assert {output.device.type for output in outputs} == {"cuda"}


def test_vmap_and_forward_mode_pass_through_lengths_angles_and_correlation():
    angle = torchkf.Manifold(angles=[0])

    def run(y, cross):
        model = StateSpaceModel(F, H, 1.0, 1.0, noise_cross_cov=cross, state_manifold=angle, observation_manifold=angle)
        return KalmanFilter(model).smooth(y, unit(2), lengths=2).final.mean

    y, cross = 3 * wave(6).view(2, 3, 1), 0.3 * H.T
    torch.testing.assert_close(torch.func.vmap(run, (0, None))(y, cross), run(y, cross))
    expected = torch.autograd.functional.jacobian(lambda cross: run(y, cross), cross)
    torch.testing.assert_close(torch.func.jacfwd(run, 1)(y, cross), expected)
