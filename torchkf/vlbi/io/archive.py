"""Chosen files of a folder, a tar archive or a zip archive. They are read into memory; nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

from torchkf._support.errors import InputError

MAX_MEMBERS = 50_000
MAX_UNPACKED_BYTES = 4 << 30
MAX_KEPT_BYTES = 512 << 20

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    ValueError,
    RuntimeError,
)

# A name, a size, and how to open it (None for anything but a plain file).
_Member = tuple[str, int, Callable[[], Any] | None]


class _Bounded(io.RawIOBase):
    """A tar header can ask for any read or skip, however small the archive."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self.stream, self.path = stream, path

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= MAX_KEPT_BYTES or self.tell() + size > MAX_UNPACKED_BYTES:
            raise _too_large(self.path)
        return self.stream.read(size)

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset > MAX_UNPACKED_BYTES:
            raise _too_large(self.path)
        return self.stream.seek(offset, whence)

    def tell(self) -> int:
        return self.stream.tell()


def is_archive(path: Path) -> bool:
    """Whether a file's content, whatever its name, is a zip archive or a plain or compressed tar archive."""
    try:
        with _decompressed(path) as stream:
            head = stream.read(512)
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    return head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar"


def read_members(path: Path, wanted: Callable[[str], bool]) -> dict[str, bytes]:
    """Contents by lower-case relative path, for the files whose lower-case name is ``wanted``."""
    files, room = {}, MAX_KEPT_BYTES
    try:
        for count, (name, size, opener) in enumerate(_members(path), 1):
            if count > MAX_MEMBERS:
                raise InputError(f"{path}: holds more than the limit of {MAX_MEMBERS:,} files")
            name = posixpath.normpath(name.replace("\\", "/").lower())
            if opener is None or not wanted(posixpath.basename(name)):
                continue
            room -= size
            if size < 0 or room < 0:
                raise _too_large(path)
            with opener() as stream:
                files[name] = stream.read(size)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    return files


def _members(path: Path) -> Iterator[_Member]:
    if path.is_dir():
        for file in chain(path.glob("*"), path.glob("*/*"), path.glob("*/*/*")):
            if file.is_file():
                yield file.relative_to(path).as_posix(), file.stat().st_size, partial(file.open, "rb")
    elif _magic(path).startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                # Only these methods can be unpacked a bounded piece at a time.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(f"{path}: uses a zip method other than deflate; unpack it and give the folder")
                yield entry.filename, entry.file_size, None if entry.is_dir() else partial(archive.open, entry)
    else:
        yield from _tar_members(path)


def _tar_members(path: Path) -> Iterator[_Member]:
    with _decompressed(path) as raw:
        stream = _Bounded(raw, path)
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            for entry in archive:
                yield entry.name, entry.size, partial(archive.extractfile, entry) if entry.isfile() else None
            # tarfile takes a damaged or missing header for the end. A real end is followed by zeros, then a checksum.
            block = stream.read(1 << 20)
            if not block:
                raise EOFError("no end-of-archive mark")
            while block:
                if block.strip(b"\0"):
                    raise tarfile.ReadError("a damaged header")
                block = stream.read(1 << 20)


def _magic(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(6)


def _decompressed(path: Path) -> IO[bytes]:
    magic = _magic(path)
    return next((opener for mark, opener in _COMPRESSIONS.items() if magic.startswith(mark)), open)(path, "rb")


def _too_large(path: Path) -> InputError:
    limits = f"{MAX_UNPACKED_BYTES:,} bytes in all and {MAX_KEPT_BYTES:,} for the files that are read"
    return InputError(f"{path}: unpacks to more than the limits of {limits}")


def _damaged(path: Path, error: Exception) -> InputError:
    if isinstance(error, OSError) and error.strerror:
        return InputError(f"{path}: {error.strerror}")
    return InputError(f"{path}: truncated or corrupt ({' '.join(str(error).split())[:100]})")
