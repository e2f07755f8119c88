"""Outputs that appear whole or not at all."""

import csv
import errno
import glob
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torchkf._support.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse, before any work is done, an output that exists or that could not be written."""
    target = Path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {target}: it is a device or a pipe, and outputs are moved into place")
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists; pass --overwrite (overwrite=True) to replace it")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"cannot write {target}: {parent} is not a writable folder")
    return target


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path of the same name; the file or folder made there takes ``path``'s place on success."""
    target = check_output(path, overwrite=overwrite).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with _scratch_folder(target) as scratch:
            draft = scratch / target.name
            yield draft
            _flush(draft)
            check_output(target, overwrite=overwrite)
            _replace(draft, target)
    except OSError as error:
        if error.errno in _NO_ROOM and error.filename is None:
            error.filename = os.fspath(path)  # a failed write does not say which file it was
        raise


@contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """A folder beside the target, locked while it is in use. Those that killed runs left for it are deleted."""
    prefix = f".{target.name[:50]}."
    for old in target.parent.glob(f"{glob.escape(prefix)}{'?' * 8}.partial"):
        with _locked(old) as abandoned:
            if abandoned and os.path.lexists(old / target.name):
                shutil.rmtree(old, ignore_errors=True)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, suffix=".partial", dir=target.parent))
    try:
        with _locked(scratch):
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether the folder's lock could be taken. Where folders have no locks, it never can."""
    with ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = True
        except (ImportError, OSError):
            taken = False
        yield taken


def _flush(draft: Path) -> None:
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("rb") as stream:
                os.fsync(stream.fileno())


def _replace(draft: Path, target: Path) -> None:
    if target.exists() and target.is_dir() != draft.is_dir():
        raise InputError(f"cannot replace {target}: it is {'a folder' if target.is_dir() else 'a file'}")
    if not target.is_dir():
        os.replace(draft, target)
        return
    # A folder cannot be swapped in one step. The old one waits beside it, where a kill would not delete it.
    previous = draft.parent.with_suffix(".previous")
    target.rename(previous)
    try:
        draft.rename(target)
    except BaseException:
        previous.rename(target)
        raise
    shutil.rmtree(previous)


def write_json(path: str | os.PathLike[str], content: Any, *, overwrite: bool) -> None:
    """Write strict JSON, with ``null`` for a number that is not finite."""
    with atomic_output(path, overwrite=overwrite) as draft:
        draft.write_text(json.dumps(_finite(content), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]], *, overwrite: bool
) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell
