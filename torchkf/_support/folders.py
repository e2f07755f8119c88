"""A run's files in a folder that may hold others. The first of them, its summary, marks the set as whole."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output, check_output

Writers = Mapping[str, Callable[[Path], None]]


def check_folder(folder: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that cannot take these files."""
    for name in names:
        if check_output(folder / name, overwrite=overwrite).is_dir():
            raise InputError(f"cannot write {folder / name}: it is a folder")


def write_folder(folder: Path, writers: Writers, *, overwrite: bool) -> None:
    """Draft every file, then move them into place in reverse order."""
    with ExitStack() as stack:
        for name, write in writers.items():
            draft = stack.enter_context(atomic_output(folder / name, overwrite=overwrite))
            write(draft)
            # A full disk may show only here, and must do so before any earlier file is replaced.
            with draft.open("rb") as stream:
                os.fsync(stream.fileno())
        check_folder(folder, writers, overwrite=overwrite)
        # Should the moves be cut short, no earlier summary vouches for a mixture of two runs.
        (folder / next(iter(writers))).resolve().unlink(missing_ok=True)
