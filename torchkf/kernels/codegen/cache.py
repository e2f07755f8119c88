"""Keeps machine code on disk, outside the installation, so that each kernel is compiled once."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from torchkf import kernels


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    """What ``build`` returned for this key before, or else its result now. An unusable cache only costs time."""
    folder = _folder()
    if folder is None:
        return build()
    name = hashlib.sha256(key.encode()).hexdigest()[:40]
    with contextlib.suppress(OSError):
        stored = (folder / name).read_bytes()
        if stored[:32] == _checksum(name, stored[32:]):
            return stored[32:]
    content = build()
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
        partial = Path(scratch) / name
        partial.write_bytes(_checksum(name, content) + content)
        partial.replace(folder / name)
    return content


def identity(recursion: object) -> str | None:
    """A text that fixes the code which a function or dataclass of this package writes; None if only that code can."""
    module = getattr(recursion, "__module__", "")
    if dataclasses.is_dataclass(recursion):
        name = repr(recursion)
    else:
        name = recursion.__qualname__ if inspect.isfunction(recursion) else "<unnamed>"
    # Closures, lambdas and objects without a repr of their own all show a "<".
    home = re.match(r"torchkf\.(?:\w+\.)*kernels(?=\.)", module)
    if "<" in name or home is None or (sources := _sources(home[0])) is None:
        return None
    return f"{sources} {module} {name}"


def _sources(home: str) -> str | None:
    """A hash of the generator's files and of package ``home``; None if they may not be the ones that were imported."""
    digest = hashlib.sha256()
    try:
        folders = {*kernels.__path__, *sys.modules[home].__path__}
        files = sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
        for file in files:
            digest.update(file.read_bytes())
            if file.stat().st_ctime >= kernels.IMPORTED_AT - 1:  # some file systems keep whole seconds
                return None
    except OSError:
        return None
    return digest.hexdigest() if files else None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folder() -> Path | None:
    for folder in _candidates():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and _is_private(folder):
                return folder
    return None


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("TORCHKF_CACHE_DIR"):
        yield Path(chosen) / "kernels"
    with contextlib.suppress(RuntimeError):  # there is no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchkf" / "kernels"
    with contextlib.suppress(OSError):  # nor a temporary one
        yield Path(tempfile.gettempdir()) / f"torchkf-kernels-{os.getuid() if os.name == 'posix' else 0}"


def _is_private(folder: Path) -> bool:
    """Whether nobody else can put files there: what the folder holds is run as code."""
    status = folder.lstat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
