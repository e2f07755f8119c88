import contextlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from tests.models.learnable.helpers import disturbed
from torchkf.learn import LearnedGainFilter, load_evolution, load_weights, save_weights
from torchkf.learn.checkpoint import read_checkpoint, write_checkpoint
from torchkf.models import learnable
from torchkf.models.learnable import LearnableFullNoise, RecurrentEvolution

FIXTURE = Path(__file__).parent / "fixtures" / "version_1.ckpt"

LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=4)
TREES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers() | st.text(max_size=4), inner),
)


def test_the_stored_version_still_opens_and_filters_as_it_did():
    model = load_evolution(FIXTURE).attach(torchkf.StateSpaceModel(1.0, 1.0, 0.1, 1.0))
    y = torch.arange(12, dtype=torch.float64).view(6, 2)
    out = torchkf.KalmanFilter(model)(y, torchkf.Gaussian(y.new_zeros(2), 1.0))
    assert out.mean[-1].tolist() == pytest.approx([7.854454, 8.832403], rel=1e-5)
    assert read_checkpoint(FIXTURE)["optimizer_states"][0]["state"][0]["exp_avg"].any()


def filters_with_every_part():
    eye, network = torch.eye(2, dtype=torch.float64), learnable.CorrectionNetwork
    scaled = torchkf.StateSpaceModel(
        learnable.Residual(learnable.LearnableMatrix(eye), network(2, 2, hidden=[2])),
        eye,
        learnable.StateDependentNoise(learnable.LearnableScalarNoise(eye), network(2, 1, hidden=[])),
        learnable.InnovationDependentNoise(
            learnable.LearnableLowRankNoise(eye.sum(0), rank=1), network(2, 1, hidden=[])
        ),
    )
    full = torchkf.StateSpaceModel(eye, eye, LearnableFullNoise(eye), LearnableFullNoise(eye, free=eye == 0))
    return torch.nn.ModuleList(
        [torchkf.ExtendedKalmanFilter(scaled), torchkf.KalmanFilter(full), LearnedGainFilter(full, eye / 2, hidden=2)]
    )


def test_the_stored_weights_of_every_part_keep_their_names_and_their_meaning():
    filters, y = filters_with_every_part(), torch.arange(8, dtype=torch.float64).view(4, 2)
    load_weights(filters, FIXTURE.with_name("version_1_parts.ckpt"))
    found = [kf(y, torchkf.Gaussian(y.new_zeros(2), 1.0)).mean[-1].sum().item() for kf in filters]
    assert found == pytest.approx([12.993046, 10.108389, -9.137384], rel=1e-5)


def test_an_evolution_keeps_its_precision(tmp_path):
    saved = disturbed(RecurrentEvolution(hidden=2).double())
    save_weights(saved, tmp_path / "a.ckpt")
    torch.testing.assert_close(load_evolution(tmp_path / "a.ckpt").state_dict(), saved.state_dict(), atol=0, rtol=0)


@given(TREES)
def test_plain_data_come_back_exactly(tmp_path_factory, tree):
    path = tmp_path_factory.getbasetemp() / "tree.ckpt"
    write_checkpoint(path, {"state_dict": {}, "tree": tree}, overwrite=True)
    assert read_checkpoint(path)["tree"] == tree


def test_weights_come_back_and_must_fit(tmp_path):
    eye = torch.eye(2, dtype=torch.complex128)
    saved, fresh = disturbed(LearnableFullNoise(eye)), LearnableFullNoise(eye)
    save_weights(saved, tmp_path / "a.ckpt")
    load_weights(fresh, tmp_path / "a.ckpt")
    assert torch.equal(fresh().matrix, saved().matrix)
    with pytest.raises(torchkf.InputError, match=r"'coupling' is complex \(2, 2\) there and real \(3, 3\) here"):
        load_weights(LearnableFullNoise(torch.eye(3)), tmp_path / "a.ckpt")
    with pytest.raises(torchkf.InputError, match="holds 0 recurrent"):
        load_evolution(tmp_path / "a.ckpt")
    with pytest.raises(torchkf.InputError, match="exists"):
        save_weights(saved, tmp_path / "a.ckpt")


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_file_is_unpickled(tmp_path):
    torch.save({"state_dict": Marker(tmp_path / "ran")}, tmp_path / "torch.ckpt")
    np.savez(tmp_path / "numpy.npz", **dict(np.load(FIXTURE)) | {"0": np.array([Marker(tmp_path / "ran")])})
    for name in ("torch.ckpt", "numpy.npz"):
        with pytest.raises(torchkf.InputError, match="pickle"):
            load_evolution(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_nothing_that_a_file_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    content = read_checkpoint(FIXTURE)
    named = {"class_path": "named_by_the_file.Thing", "_instantiator": "named_by_the_file.build"}
    write_checkpoint(tmp_path / "a.ckpt", content | {"hyper_parameters": named}, overwrite=False)
    assert isinstance(load_evolution(tmp_path / "a.ckpt"), RecurrentEvolution)
    for settings in (named, {"hidden": 10**9}, {"order": "two"}):
        write_checkpoint(tmp_path / "a.ckpt", content | {"evolutions": {"": settings}}, overwrite=True)
        with pytest.raises(torchkf.InputError, match="settings are not valid"):
            load_evolution(tmp_path / "a.ckpt")
    assert "named_by_the_file" not in sys.modules


def test_a_later_version_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", **dict(np.load(FIXTURE)) | {"version": 2})
    with pytest.raises(torchkf.InputError, match="version 2; this torchkf reads version 1"):
        load_evolution(tmp_path / "a.npz")


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_is_refused_or_harmless(tmp_path_factory, where, flip):
    content, path = bytearray(FIXTURE.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.ckpt"
    place = int(where * len(content))
    content[place] ^= flip
    path.write_bytes(content if flip else content[:place])
    with contextlib.suppress(torchkf.InputError):
        torch.testing.assert_close(
            load_evolution(path).state_dict(), load_evolution(FIXTURE).state_dict(), atol=0, rtol=0
        )
