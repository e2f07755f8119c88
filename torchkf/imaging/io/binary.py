"""Bounded reading of binary files."""

from pathlib import Path

from torchkf._support.errors import InputError


def read_start(path: Path, count: int) -> bytes:
    """The first ``count`` bytes of a file, or all of a shorter one."""
    try:
        with path.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def read_bytes(path: Path, limit: int) -> bytes:
    """A whole file of at most ``limit`` bytes."""
    data = read_start(path, limit + 1)
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes for this kind of file")
    return data
