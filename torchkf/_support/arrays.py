"""``.npz`` archives from a user, read without pickle and within the machine's memory."""

import math
import os
import warnings
import zipfile
import zlib
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError)
# A member's header is a Python literal.
_BAD_HEADER = (ValueError, TypeError, TokenError, SyntaxError, OverflowError)


def read_arrays(path: str | os.PathLike[str], kind: str) -> dict[str, np.ndarray]:
    """Every array of the archive by name, in native byte order. ``kind`` says in messages what the file should be.

    The archive's total size, and each member's header, are checked before its values are unpacked.
    """
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if any(name.endswith("data.pkl") for name in members):
                raise InputError(f"{path}: a pickle from torch.save, which could run code; expected {kind}")
            if len(members) < len(archive.infolist()):
                raise ValueError("two members have the same name")
            check_memory(2 * sum(item.file_size for item in members.values()), f"reading {path}", "use a smaller file")
            return {name: _array(archive, member) for name, member in members.items()}
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (*_DAMAGE, *_BAD_HEADER) as error:
        raise InputError(f"{path}: truncated, corrupt or not {kind} ({' '.join(str(error).split())[:160]})") from error


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    name = repr(member.filename[:40])
    # Only these methods can be unpacked a bounded piece at a time.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed by a method that NumPy does not write")
    with archive.open(member) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(f"{name} holds Python objects, which need allow_pickle and could run code")
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{name} does not hold the {shape} values it declares")
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
