import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from tests.learn.systems import random_system
from tests.models.learnable.helpers import normal
from torchkf.learn import FileData, FilterModule, LorenzData, SimulatedData, TensorData
from torchkf.learn.datasets.data import SPLITS

PRIOR = torchkf.Gaussian(torch.zeros(1, dtype=torch.float64), 1.0)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=20))
def test_no_trajectory_or_group_is_in_two_splits(labels):
    truth, groups = torch.tensor([*labels, (40, 40), (41, 41), (42, 42)]).unbind(-1)
    x = truth.double()[:, None, None].expand(-1, 2, 1)
    data = TensorData(x + normal(*x.shape), PRIOR, x=x, groups=groups)
    parts = [data.indices[split] for split in SPLITS]
    assert sorted(torch.cat(parts).tolist()) == list(range(len(x)))
    for key in (truth, groups):
        assert sum(len(key[part].unique()) for part in parts) == len(key.unique())
    assert all(len(part) for part in parts)


def test_numpy_arrays_and_named_groups_serve_too():
    y = normal(6, 2, 1)
    data = TensorData(y.numpy(), PRIOR, x=y.numpy(), times=np.arange(2), groups=list("aabbcc"))
    assert sorted(data.indices[split].tolist() for split in SPLITS) == [[0, 1], [2, 3], [4, 5]]
    assert torch.equal(data.sequences("test").x, y[data.indices["test"]])


def test_one_trajectory_under_many_noises_cannot_be_split():
    x = normal(1, 5, 1).expand(10, -1, -1)
    with pytest.raises(torchkf.InputError, match="1 distinct trajectories"):
        TensorData(x + normal(10, 5, 1), PRIOR, x=x)


def test_a_batch_keeps_each_sequence_with_its_own_inputs():
    label = torch.arange(1.0, 9.0, dtype=torch.float64)
    y = label[:, None, None].expand(8, 8, 1)
    prior = torchkf.Gaussian(label[:, None], label[:, None, None]).with_memory({"label": label})
    batch = next(iter(TensorData(y, prior, times=label, controls=y, batch_size=3).train_dataloader()))
    for part in (batch.prior.mean, batch.prior.cov, batch.prior.memory["label"], batch.controls[:, 0]):
        assert torch.equal(part.flatten(), batch.y[:, 0, 0])
    assert torch.equal(batch.times, label)


def test_lorenz_splits_share_no_state_even_without_process_noise():
    data = LorenzData(dynamics="continuous", process_variance=0, sequences=(6, 6, 1), steps=(20, 20, 20))
    train, validation, test = (data.sequences(split).x.flatten(0, 1) for split in SPLITS)
    assert min(torch.cdist(a, b).min() for a, b in ((train, validation), (train, test), (validation, test))) > 1e-3
    assert test[0].tolist() == [1, 1, 1]


@pytest.mark.parametrize("kind", ["real", "mixed"])
def test_simulated_data_have_the_models_noise(kind):
    F, H, Q, R = random_system(2, 3, kind)
    model, prior = torchkf.StateSpaceModel(F, H, Q, R), torchkf.Gaussian(F[0], Q)
    data = SimulatedData(model, prior, observations=3, steps=5, sequences=(4000, 2, 2), complex_data=kind == "mixed")
    y, _, x, *_ = data.sequences("train")
    for noise, cov in ((x[:, 1:] - x[:, :-1] @ F.mT, Q), (y - x.to(H.dtype) @ H.mT, R)):
        torch.testing.assert_close(noise.flatten(0, 1).mT.cov(), cov, atol=0.08, rtol=0)
    assert not torch.equal(data.sequences("validation").y, data.sequences("test").y)


def test_a_long_recording_is_cut_into_segments(tmp_path):
    np.savez(
        tmp_path / "a.npz", y=np.arange(43, dtype=">i4")[:, None], times=np.arange(43), prior_mean=[0], prior_cov=9
    )
    data = FileData(str(tmp_path / "a.npz"), segments=10)
    assert torch.equal(data.all.y[..., 0], data.all.times)
    assert data.all.y[3, :, 0].tolist() == [12, 13, 14, 15]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones((9, 1))}, "with segments"),
        ({"y": np.full((4, 2, 1), np.inf)}, "no infinity"),
        ({"x": np.ones((4, 3, 1))}, "x has shape"),
        ({"x": np.full((4, 2, 1), np.nan)}, "x must hold some data"),
        ({"times": [1, 0]}, "run forwards"),
        ({"time": np.ones(2)}, "unknown array 'time'"),
        ({"prior_cov": -1}, "negative"),
        ({"prior_mean": np.zeros((3, 1))}, "do not broadcast"),
        ({"times": np.array(["a", "b"])}, "expected numbers"),
        ({"y": np.array([{}], dtype=object)}, "plain arrays"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, change, message):
    np.savez(tmp_path / "a.npz", **{"y": normal(4, 2, 1), "prior_mean": [0], "prior_cov": 1} | change)
    with pytest.raises(torchkf.InputError, match=rf"a\.npz.*{message}"):
        FileData(str(tmp_path / "a.npz"))


def test_simulated_noises_have_their_cross_covariance():
    model = torchkf.StateSpaceModel(0.5, 1.0, 1.0, 2.0, noise_cross_cov=-1.2)
    y, _, x, *_ = SimulatedData(model, PRIOR, observations=1, steps=3, sequences=(8000, 2, 2)).sequences("train")
    noises = torch.stack([(x[:, 1:] - 0.5 * x[:, :-1]).flatten(), (y - x)[:, :-1].flatten()])
    torch.testing.assert_close(noises.cov(), torch.tensor([[1, -1.2], [-1.2, 2]]).double(), atol=0.06, rtol=0)


def test_angles_are_simulated_and_scored_on_the_circle():
    circle = torchkf.Manifold(angles=[0])
    model = torchkf.StateSpaceModel(1.0, 1.0, 0.05, 0.05, state_manifold=circle, observation_manifold=circle)
    prior = torchkf.Gaussian(PRIOR.mean + 3.1, 0.05)
    batch = SimulatedData(model, prior, observations=1, steps=5, sequences=(2, 2, 500)).sequences("test")
    assert -3.1416 < batch.x.min() < -3 < 3 < batch.y.max() < 3.1416
    report = FilterModule(torchkf.ExtendedKalmanFilter(model, compiled=False))(batch).report()
    assert report["mse_db"] < -14
    assert report["coverage"] == pytest.approx(0.95, abs=0.02)
