from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from tests.filters import dense
from tests.filters.variants import FORMS
from torchkf import Gaussian, InputError

FIXTURE = Path(__file__).parent / "fixtures" / "belief-v1.npz"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_resumed_run_is_identical(tmp_path, form, dtype):
    p = dense.random_problem(0, steps=6, batch=(2,), dtype=dtype)
    model = torchkf.StateSpaceModel(p.F[0, 0], p.H[0, 0], torchkf.AdaptiveNoise(p.Q[0, 0]), p.R[0, 0])
    kf = torchkf.KalmanFilter(model, form)
    belief = kf.predict(kf(p.y[:, :3], p.prior()).final)
    belief.save(tmp_path / "state")
    resumed = kf(p.y[:, 3:], Gaussian.load(tmp_path / "state"))
    tolerance = 100 * torch.finfo(dtype).eps
    torch.testing.assert_close(resumed.mean, kf(p.y, p.prior()).mean[:, 3:], rtol=tolerance, atol=tolerance)
    assert type(Gaussian.load(tmp_path / "state").spread) is type(belief.spread)


def test_version_1_opens_whole():
    belief = Gaussian.load(FIXTURE)
    assert belief.mean.tolist() == [1, 2]
    assert belief.cov.tolist() == [[0.25, 0], [0, torch.inf]]
    assert belief.memory["count"].tolist() == [3]


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "state").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        Gaussian.diffuse(1).save(tmp_path / "state")
    assert (tmp_path / "state").read_text() == "mine"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": np.array(2)}, "format version 2"),
        ({"mean": np.array([{"an": "object"}])}, "allow_pickle"),
        ({"spread": np.ones(3)}, "spread has shape"),
        ({"format": np.array("other")}, "not a saved Gaussian"),
    ],
)
def test_other_files_are_refused(tmp_path, changes, message):
    np.savez(tmp_path / "other.npz", **dict(np.load(FIXTURE)) | changes)
    with pytest.raises(InputError, match=message):
        Gaussian.load(tmp_path / "other.npz")


@given(st.integers(0, FIXTURE.stat().st_size - 1), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_read_right(tmp_path_factory, position, flip, truncate):
    data, path = bytearray(FIXTURE.read_bytes()), tmp_path_factory.mktemp("damaged") / "state"
    data[position] ^= flip
    path.write_bytes(data[:position] if truncate else data)
    try:
        belief = Gaussian.load(path)
    except InputError:
        return
    assert belief.cov.equal(Gaussian.load(FIXTURE).cov)
    assert belief.memory.keys() == {"count"}
