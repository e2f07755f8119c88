"""A trial read of Measurement Sets in a process of its own.

Some damaged tables crash casacore or send it into an endless loop, which no exception handler can catch.
The trial runs while the command imports torch, so it costs no time.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from torchkf._support.errors import InputError

_CPU_SECONDS_A_SET = 10
_SUBTABLES = ("ANTENNA", "FIELD", "DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION", "OBSERVATION")


@contextmanager
def trial_read(paths: Sequence[str]) -> Iterator[None]:
    """Try the sets during the ``with`` block, and fail at its end if one of them brought casacore down."""
    command = [sys.executable, "-P", "-m", __name__, *map(str, paths)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as trial:
        try:
            yield
            begun = len(trial.communicate()[0].splitlines())
        finally:
            trial.kill()
    if trial.returncode < 0 and begun:
        fate = "hangs" if trial.returncode == -signal.SIGPROF else "crashes"
        raise InputError(f"{paths[begun - 1]}: truncated or corrupt Measurement Set (casacore {fate} on it)")


def _read_ends(table: Any) -> None:
    for column in table.colnames():
        for row in {0, table.nrows() - 1}:
            with suppress(RuntimeError):
                table.getcell(column, row)


def _main(paths: Sequence[str]) -> None:
    import resource

    from casacore.tables import table

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for path in paths:
        print(flush=True)
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS_A_SET)
        for name in ("", *_SUBTABLES):
            # Faults that raise an exception are left to the reader, which explains them.
            with suppress(Exception), table(os.path.join(path, name), lockoptions="usernoread", ack=False) as part:
                _read_ends(part)


if __name__ == "__main__":
    _main(sys.argv[1:])
