import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.imaging import skies
from tests.imaging.io import files
from torchkf._support import memory
from torchkf._support.errors import InputError
from torchkf.imaging import read_recordings, write_npz

ARRAYS = files.npz_arrays()


def test_round_trip(tmp_path):
    fields = {"site": skies.SITE, "samples": 9.0, "gains": torch.full((1, 5), 2j).cdouble(), "min_baseline": 2.0}
    written = skies.recording(ARRAYS["covariance"], ARRAYS["positions"], sidereal=False, equalise=True, **fields)
    write_npz(tmp_path / "a.npz", written)
    (read,) = read_recordings(tmp_path / "a.npz")
    for key in vars(written).keys() - {"name"}:
        np.testing.assert_array_equal(getattr(read, key), getattr(written, key))
    with pytest.raises(InputError, match="exists"):
        write_npz(tmp_path / "a.npz", written)


def test_version_1_still_opens():
    (recording,) = read_recordings(Path(__file__).parent.parent / "fixtures" / "recording_v1.npz")
    assert (recording.covariance.shape, recording.site, recording.frequency) == ((2, 1, 5, 5), skies.SITE, 60e6)
    np.testing.assert_allclose(recording.covariance[:, 0].diagonal(dim1=1, dim2=2).real, 1.05, rtol=0.01)


def test_loose_shapes_and_types(tmp_path):
    matrix = np.asfortranarray(ARRAYS["covariance"][0].astype(">c8"))
    np.savez_compressed(tmp_path / "a.npz", Covariance=matrix, POSITIONS=ARRAYS["positions"][:, :2], frequency=[10**8])
    (recording,) = read_recordings(tmp_path / "a.npz")
    np.testing.assert_array_equal(recording.covariance[0, 0], matrix)
    assert recording.positions[:, 2].tolist() == [0] * 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample": 1}, "unknown key 'sample'; did you mean 'samples'"),
        ({"Frequency": 1e8}, "given twice"),
        ({"covariance": np.array([{}], dtype=object)}, "holds Python objects"),
        ({"times": np.array(["a", "b"])}, "expected plain numbers"),
        ({"covariance": np.triu(ARRAYS["covariance"])}, "not Hermitian"),
        ({"covariance": 1.0}, "must be complex, of shape"),
        ({"positions": np.ones((4, 3))}, "positions have shape"),
        ({"frequency": [1e8, 2e8]}, "one number"),
        ({"frequency": np.nan}, "not a frequency"),
        ({"latitude": 52}, "no 'longitude'"),
        ({"times": [1, 1]}, "not later"),
        ({"min_baseline": np.nan}, "min_baseline"),
        ({"version": 2}, "version 2"),
    ],
)
def test_bad_content(tmp_path, changes, message):
    np.savez(tmp_path / "a.npz", **ARRAYS | changes)
    with pytest.raises(InputError, match=message):
        read_recordings(tmp_path / "a.npz")


def test_sizes_are_checked_before_unpacking(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 99, 99)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("covariance.npy", header.getvalue())
    with pytest.raises(InputError, match="values it declares"):
        read_recordings(tmp_path / "a.npz")
    np.savez_compressed(tmp_path / "a.npz", covariance=np.zeros((100, 30, 30), complex))
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(InputError, match=r"reading .*a.npz needs about"):
        read_recordings(tmp_path / "a.npz")
