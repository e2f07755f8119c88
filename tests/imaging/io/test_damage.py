"""Whatever is done to a file, reading gives a recording or one line that names the file."""

import copy
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.imaging.io import files
from torchkf._support.errors import InputError
from torchkf.imaging import read_recordings

DOCUMENT = files.tart_document(3)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["i", "info", "data"]), inner),
    max_leaves=4,
)


def samples(folder):
    """For each kind: a path, its intact bytes, and the arguments that read it."""
    packed, xst = io.BytesIO(), folder / files.XST_NAME
    np.savez_compressed(packed, **files.npz_arrays())
    files.station_matrices(1)[0].tofile(xst)
    contents = {
        "npz": packed.getvalue(),
        "json": json.dumps(DOCUMENT).encode(),
        "hdf": files.write_tart_hdf5(folder / "a.hdf").read_bytes(),
    }
    return {kind: (folder / f"a.{kind}", data, {"inputs": folder / f"a.{kind}"}) for kind, data in contents.items()} | {
        "xst": (folder / f"b_{xst.name}", xst.read_bytes(), {"inputs": folder / f"b_{xst.name}"} | files.OUTER),
        "table": (
            folder / "a.dat",
            files.caltable_bytes(np.ones(96)),
            {"inputs": xst, "caltable": folder / "a.dat"} | files.OUTER,
        ),
    }


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    return samples(tmp_path_factory.mktemp("damage"))


def is_refused(path, data, arguments):
    path.write_bytes(data)
    try:
        recordings = read_recordings(**arguments)
    except InputError as error:
        message = str(error)
    else:
        assert recordings[0].positions.isfinite().all()
        return False
    assert "\n" not in message
    assert path.name in message
    return True


@pytest.mark.parametrize("kind", ["npz", "json", "hdf", "xst", "table"])
@given(kept=st.floats(0, 0.999))
def test_truncation_is_always_noticed(intact, kind, kept):
    path, data, arguments = intact[kind]
    assert is_refused(path, data[: int(kept * len(data))], arguments)


@pytest.mark.parametrize("kind", ["npz", "json", "hdf", "xst", "table"])
@given(edits=st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_overwritten_bytes(intact, kind, edits):
    path, data, arguments = intact[kind]
    damaged = bytearray(data)
    for where, new in edits:
        damaged[int(where * len(data)) : int(where * len(data)) + len(new)] = new
    is_refused(path, bytes(damaged), arguments)


@given(route=st.lists(st.integers(0, 11), min_size=1, max_size=6), value=VALUES)
@pytest.mark.slow
def test_any_value_anywhere_in_a_snapshot(intact, route, value):
    document = parent = copy.deepcopy(DOCUMENT)
    for depth, turn in enumerate(route, 1):
        key = list(parent)[turn % len(parent)] if isinstance(parent, dict) else turn % len(parent)
        if depth == len(route) or not isinstance(parent[key], dict | list):
            parent[key] = value
            break
        parent = parent[key]
    is_refused(intact["json"][0], json.dumps(document).encode(), intact["json"][2])
