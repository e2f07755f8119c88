"""Single steps on the kernels, against the plain path."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from torchkf import Gaussian, KalmanFilter, StateSpaceModel
from torchkf.filters.compiled import single

EYE = torch.eye(3, dtype=torch.float64)
MODEL = StateSpaceModel(EYE + 0.1 * EYE.roll(1, 0), EYE[:2] + 0.2, 0.1 * EYE, 0.5)
BELIEF, Y = Gaussian(torch.ones(3).double(), EYE + 0.3), torch.tensor([1.0, -2.0]).double()


def compiled_only(model=MODEL, form=None):
    kf = KalmanFilter(model, form)
    kf._single = None
    return kf


def assert_same(ours, plain):
    torch.testing.assert_close([ours.mean, ours.cov], [plain.mean, plain.cov], rtol=1e-10, atol=1e-12)


@given(
    seed=st.integers(0, 1 << 30),
    batches=st.lists(st.sampled_from([(), (1,), (5,), (2, 1), (2, 5)]), min_size=9, max_size=9),
)
def test_any_batches_strides_and_gaps(seed, batches):
    generator, batches = (
        torch.Generator().manual_seed(seed),
        iter(batches if seed % 3 else [(), (), (), (), (), (5,), (5,), (5,), ()]),
    )

    def draw(*event):
        shape = (*next(batches), *event)
        values = torch.randn(shape[::-1], generator=generator, dtype=torch.float64).permute(*range(len(shape))[::-1])
        return values if torch.rand((), generator=generator) < 0.5 else values.contiguous()

    P, Q, R = (root @ root.mT for root in (draw(3, 3), draw(3, 1), draw(2, 4)))
    F, H, mean, y, c, d = draw(3, 3), draw(2, 3), draw(3), draw(2), draw(3), draw(2)
    y[torch.rand(y.shape, generator=generator) < 0.2 * (seed % 2)] = torch.nan
    updates = []
    for kf in compiled_only(), KalmanFilter(MODEL, compiled=False):
        belief = kf.predict(Gaussian(mean, P), transition=F, process_noise=Q, transition_offset=c, extra_noise=0.1)
        updates.append(kf.assimilate(belief, y, observation=H, observation_noise=R, observation_offset=d))
    ours, plain = updates
    assert_same(ours.belief, plain.belief)
    for read in (
        lambda x: x.log_likelihood,
        lambda x: x.nis,
        lambda x: x.count,
        lambda x: x.innovation,
        lambda x: x.expected.mean,
    ):
        torch.testing.assert_close(*torch.broadcast_tensors(read(ours), read(plain)))
    torch.testing.assert_close(*torch.broadcast_tensors(ours.expected.cov, plain.expected.cov))


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (StateSpaceModel(0.9, 1.0, torchkf.DiagonalNoise(EYE[0]), torchkf.FactorNoise(EYE + 1)), {}),
        (MODEL.replace(transition=torchkf.PerStep(torch.stack([EYE, -EYE])), observation=EYE), {"step": 1}),
        (MODEL.replace(control=EYE[:, :2], transition_offset=EYE[1], observation=EYE), {"control": Y}),
        (StateSpaceModel(torchkf.IntegratedRandomWalk(0.3, order=2), 1.0, None, 1.0), {"dt": 0.7}),
    ],
)
def test_every_kind_of_linear_part(model, inputs):
    kfs = compiled_only(model, "joseph"), KalmanFilter(model, "joseph", compiled=False)
    assert_same(*(kf.update(kf.predict(BELIEF, **inputs), EYE[2].numpy()) for kf in kfs))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("y", [2, 0.5, [0.5], [[1.0], [2.0]], Y[0], Y.numpy()[0]], ids=repr)
def test_plain_numbers_as_data_and_parts(y, dtype):
    y, belief = y.to(dtype) if isinstance(y, torch.Tensor) else y, BELIEF.to(dtype)
    kfs = (
        compiled_only(StateSpaceModel(1.0, 1.0, 0.1, 0.5)),
        KalmanFilter(StateSpaceModel(1, 1, 1, 0.5), compiled=False),
    )
    for _ in range(2):
        torch.testing.assert_close(*(kf.update(belief, y, observation=[[1, 0.5, 0]]).mean for kf in kfs))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_steps_of_ever_new_lengths_come_from_the_processs_formula(dtype, monkeypatch):
    process = torchkf.IndependentProcesses(torchkf.IntegratedRandomWalk(0.3), torchkf.GaussMarkov(2.0, 0.7))
    model, belief, lengths = StateSpaceModel(process, 1.0, None, 1.0), BELIEF.to(dtype), [0.3, 0.0, 1e-3, 40.0]
    for _ in range(2):
        expected = [KalmanFilter(model, compiled=False).predict(belief, dt=dt) for dt in lengths]
        compiled_only(model).predict(belief, dt=1.0)
        with monkeypatch.context() as patch:
            patch.setattr(torchkf.models.processes, "_integrated", None)
            ours = [compiled_only(model).predict(belief, dt=dt) for dt in lengths]
        torch.testing.assert_close(*([(x.mean, x.cov) for x in each] for each in (ours, expected)))
        process.processes[1].timescale.mul_(3)


def test_changes_to_the_model_are_followed():
    process = torchkf.RandomWalk(torch.ones(3).double())
    kf = compiled_only(StateSpaceModel(process, 1.0, None, 1.0))
    first = kf.predict(BELIEF, dt=2.0)
    process.rate.numpy()[:] = 3.0
    torch.testing.assert_close(kf.predict(BELIEF, dt=2.0).cov - first.cov, 4 * EYE)


@pytest.mark.parametrize(
    "parts",
    [
        {"observation_noise": -0.1},
        {"observation_noise": torch.tensor([[1.0, 1.1], [1.1, 1.0]]).double()},
        {"observation_noise": torch.tensor([[1.0, 0.2], [0.1, 1.0]]).double()},
        {"observation_noise": torch.eye(2)},
        {"observation": EYE},
        {"observation": EYE[:2] * torch.nan},
        {"observation_offset": Y * torch.inf},
        {"transition": EYE},
    ],
)
def test_bad_input_gets_the_plain_paths_error(parts):
    with pytest.raises(torchkf.InputError):
        KalmanFilter(MODEL).update(BELIEF, Y, **parts)


@pytest.mark.parametrize(
    ("belief", "parts"),
    [
        (Gaussian(BELIEF.mean, 1e14), {}),
        (BELIEF, {"observation_noise": 0.0}),
        (Gaussian(EYE[0].clone().requires_grad_(), 1.0), {}),
    ],
)
def test_wide_beliefs_exact_sensors_and_gradients_are_left_to_the_plain_path(belief, parts):
    assert single.update(KalmanFilter(MODEL), belief, Y, None, None, None, parts, False) is None


def swing(x, dt, control):
    return x + dt * x.roll(1, -1).sin() + control[..., :1]


BENT = MODEL.replace(transition=swing, observation=lambda x, time: x[..., :2] * x[..., 1:] + time)
ANGLES = {"state_manifold": torchkf.Manifold([1]), "observation_manifold": torchkf.Manifold([0])}


@pytest.mark.parametrize(
    "make",
    [
        lambda **how: torchkf.ExtendedKalmanFilter(BENT.replace(**ANGLES), 2, robust=torchkf.StudentT(), **how),
        lambda **how: torchkf.UnscentedKalmanFilter(BENT, alpha=0.7, robust=torchkf.Gate(1.0), **how),
    ],
)
def test_functions_rules_and_angles(make):
    ours, plain, y = make(), make(compiled=False), torch.stack([Y, Y * torch.tensor([4, torch.nan])])
    belief = plain.update(BELIEF, y, time=0.0)
    points, single_of, ours._single = ours.method.points, ours._single, None
    for dt in (0.3, 2.5):
        beliefs = [kf.predict(belief, dt=dt, control=Y, extra_noise=0.2 * EYE) for kf in (ours, plain)]
        assert_same(*beliefs)
        assert_same(*(kf.update(beliefs[1], y, time=dt, observation_noise=dt) for kf in (ours, plain)))
    ours._single = single_of if points else None
    first, second = (kf.assimilate(belief, y, time=1.0) for kf in (ours, plain))
    torch.testing.assert_close(*([*each[2:6], each.expected.mean, each.expected.cov] for each in (first, second)))
    torch.testing.assert_close(first.weights[0], second.weights[0])


def test_a_function_with_state_is_called_once_a_step():
    seen = []
    kf = torchkf.ExtendedKalmanFilter(MODEL.replace(transition=lambda x: seen.append(0) or x * len(seen)))
    assert kf.predict(kf.predict(BELIEF)).mean[0] == 2


def test_the_expected_observation():
    belief = Gaussian(torch.stack([BELIEF.mean, EYE[0]]), BELIEF.cov)
    kfs = compiled_only(), KalmanFilter(MODEL, compiled=False)
    assert_same(*(kf.predict_observation(belief, observation_offset=Y) for kf in kfs))


def test_threads_share_a_filter():
    def track(scale, kf=compiled_only()):  # noqa: B008
        belief = BELIEF
        for _ in range(200):
            belief = kf.update(kf.predict(belief), Y * scale)
        return belief.mean

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(track, range(8))), list(map(track, range(8))), rtol=0, atol=0)
