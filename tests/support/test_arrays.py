import io
import zipfile

import numpy as np
import pytest

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError


def member(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


THREE = member(np.arange(3.0))


def archive(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def test_arrays_come_in_native_byte_order(tmp_path):
    (array,) = read_arrays(archive(tmp_path / "a", {"x.npy": member(np.array([1, 2], ">i4"))}), "a test").values()
    assert (array.tolist(), array.dtype.isnative) == ([1, 2], True)


@pytest.mark.parametrize(
    ("members", "method", "message"),
    [
        ({"x.npy": THREE[:-8]}, zipfile.ZIP_STORED, "values it declares"),
        ({"x.npy": THREE + bytes(8)}, zipfile.ZIP_STORED, "values it declares"),
        ({"x.npy": THREE, "x": THREE}, zipfile.ZIP_STORED, "the same name"),
        ({"x.npy": THREE}, zipfile.ZIP_BZIP2, "packed by a method"),
        ({"x.npy": member(np.array([{}]))}, zipfile.ZIP_STORED, "Python objects"),
    ],
    ids=range(5),
)
def test_what_numpy_does_not_write_as_plain_arrays_is_refused(tmp_path, members, method, message):
    with pytest.raises(InputError, match=f"not a test .*{message}"):
        read_arrays(archive(tmp_path / "a", members, method), "a test")
