"""``.npz`` archives from a user, read without pickle and within the machine's memory."""

import io
import os
import zipfile
import zlib
from tokenize import TokenError

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory

_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, TypeError, EOFError, OSError, RuntimeError, MemoryError)


def read_arrays(path: str | os.PathLike[str], kind: str, *, strict: bool = False) -> dict[str, np.ndarray]:
    """Every array of the archive by name. ``kind`` says in messages what the file should have been.

    ``strict`` takes only what ``np.savez`` writes: members that are uncompressed and as long as their headers say.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if any(member.filename.endswith("data.pkl") for member in members):
                raise InputError(f"{path}: a pickle from torch.save, which could run code; expected {kind}")
            if strict and any(member.compress_type != zipfile.ZIP_STORED for member in members):
                raise InputError(f"{path}: not {kind}: its members are compressed")
            check_memory(2 * sum(member.file_size for member in members), f"reading {path}", "use a smaller file")
            return {member.filename.removesuffix(".npy"): _array(archive.read(member), strict) for member in members}
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (*_DAMAGE, TokenError, SyntaxError, OverflowError) as error:
        raise InputError(f"{path}: truncated, corrupt or not {kind} ({error})") from error


def _array(content: bytes, strict: bool) -> np.ndarray:
    stream = io.BytesIO(content)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    if strict and stream.read(1):
        raise ValueError("a member is longer than its header says")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
