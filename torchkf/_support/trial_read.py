"""A trial read of Measurement Sets in a process of its own.

Some damaged tables crash casacore or send it into an endless loop, which no exception handler can catch.
This module is outside `torchkf.radio` so that the command can start the trial before it imports torch.
"""

import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

from torchkf._support.errors import InputError

_CPU_SECONDS_A_SET = 10
_LEADING_VALUES = 8192
_SPREAD_ROWS = 256
_SUBTABLES = ("ANTENNA", "FEED", "FIELD", "DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION", "OBSERVATION")

_passed: set[int] = set()

Wait = Callable[[], tuple[int, int]]
"""Waits for a trial, and gives the number of sets that it began and its exit status."""


def try_sets(paths: Sequence[str | os.PathLike[str]]) -> None:
    """Fail if one of these sets brings casacore down. A set that has passed is tried again only if it changes."""
    with trial_read(paths):
        pass


@contextmanager
def trial_read(paths: Sequence[str | os.PathLike[str]]) -> Iterator[None]:
    """`try_sets` during the ``with`` block, with the verdict at its end."""
    marks = {os.fspath(path): _fingerprint(path) for path in paths}
    untried = [path for path, mark in marks.items() if mark is not None and mark not in _passed]
    if not untried or not sys.executable:
        yield
        return
    with _started(untried) as wait:
        yield
        begun, status = wait()
    if status < 0 and begun:
        fate = "hangs" if status == -signal.SIGPROF else "crashes"
        raise InputError(f"{untried[begun - 1]}: truncated or corrupt Measurement Set (casacore {fate} on it)")
    _passed.update(mark for mark in marks.values() if mark is not None)


def _started(paths: Sequence[str]) -> AbstractContextManager[Wait]:
    """A process that has barely begun can be copied safely, which spares the trial its own import of casacore."""
    fresh = sys.platform == "linux" and threading.active_count() == 1 and not {"torch", "numpy"} & set(sys.modules)
    return _forked(paths) if fresh and find_spec("casacore") else _spawned(paths)


@contextmanager
def _spawned(paths: Sequence[str]) -> Iterator[Wait]:
    command = [sys.executable, "-P", "-m", __name__, *paths]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as trial:
        try:
            yield lambda: (trial.communicate()[0].count(b"\0"), trial.returncode)
        finally:
            trial.kill()


@contextmanager
def _forked(paths: Sequence[str]) -> Iterator[Wait]:
    with suppress(Exception):  # the reader will explain it
        import casacore.tables  # noqa: F401
    (reading, writing), ended = os.pipe(), False
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of NumPy's idle threads
        child = os.fork()
    if not child:
        try:
            os.dup2(writing, 1)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            _main(paths)
        finally:
            os._exit(0)
    os.close(writing)

    def wait() -> tuple[int, int]:
        nonlocal ended
        begun, status, ended = marks.read().count(b"\0"), 0, True
        with suppress(ChildProcessError):  # the caller has its children reaped for it
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return begun, status

    with open(reading, "rb") as marks:
        try:
            yield wait
        finally:
            if not ended:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                wait()


def _fingerprint(path: str | os.PathLike[str]) -> int | None:
    """A number that changes with the files of the set and of its subtables; None if this is no table."""
    if not os.path.isfile(os.path.join(path, "table.dat")):
        return None
    files = []
    for name in ("", *_SUBTABLES):
        with suppress(OSError), os.scandir(os.path.join(path, name)) as folder:
            # Not table.lock, which merely opening the table may create.
            files += [file.stat() for file in folder if file.name.startswith(("table.dat", "table.f", "table.m"))]
    return hash(frozenset((file.st_dev, file.st_ino, file.st_size, file.st_mtime_ns) for file in files))


def _sample(table: Any) -> None:
    """Read the first rows and the last of every column, and rows spread over those that hold one value a row."""
    rows = table.nrows()
    for column in table.colnames():
        with suppress(Exception):
            if table.iscelldefined(column, 0):
                size = getattr(table.getcell(column, 0), "size", 1)
                table.getcol(column, 0, min(rows, _LEADING_VALUES // size + 1))
        with suppress(Exception):
            if table.isscalarcol(column):
                table.getcol(column, 0, -1, rows // _SPREAD_ROWS + 1)
            if table.iscelldefined(column, rows - 1):
                table.getcell(column, rows - 1)


def _try(path: str) -> None:
    from casacore.tables import table

    # Faults that raise an exception are left to the reader, which explains them.
    with suppress(Exception), table(path, lockoptions="usernoread", ack=False) as main:
        _sample(main)
        for name in _SUBTABLES:
            with suppress(Exception), table(main.getkeyword(name), lockoptions="usernoread", ack=False) as part:
                _sample(part)


def _main(paths: Sequence[str]) -> None:
    import resource

    import casacore.tables  # noqa: F401  (a failure to import it is no set's fault)

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for path in paths:
        os.write(1, b"\0")
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS_A_SET)
        _try(os.path.abspath(path))


if __name__ == "__main__":
    _main(sys.argv[1:])
