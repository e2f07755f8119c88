"""casacore's locks on ``table.lock`` (casacore note 256).

Byte 0 is the lock for reading and writing. Every process also holds a shared lock on byte 1 for as long as it has
the table open. Such a process keeps the list of columns in memory and may write it back, so the list must not be
replaced under it, whether or not it holds byte 0.
"""

import os
import time
from pathlib import Path

from torchkf._support.errors import InputError

# Long enough for the other ranks of a job, or a program that only glances at the set, to close it.
PATIENCE_SECONDS = 10.0
_PAUSE_SECONDS = 0.05
_WRITE_BYTE, _OPEN_BYTE = 0, 1


class TableLock:
    """The write lock of a table that no other process has open. It is held until `close`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.descriptor = os.open(path / "table.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self.wait_until_alone()
            if not self._take(_WRITE_BYTE):
                raise InputError(f"{path}: another program has it locked; close it there first")
        except BaseException:
            self.close()
            raise

    def alone(self) -> bool:
        """Whether no other process has the table open."""
        import fcntl

        if not self._take(_OPEN_BYTE):
            return False
        # Shared again at once, or a program that opens the table now could not make itself known.
        self._take(_OPEN_BYTE, fcntl.LOCK_SH)
        return True

    def wait_until_alone(self) -> None:
        """Fail unless the other processes close the table soon."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.alone():
            if time.monotonic() > deadline:
                raise InputError(
                    f"{self._path}: another program has it open, and could undo a change to its columns or damage "
                    "it; it is unchanged. Close it there and run this again"
                )
            time.sleep(_PAUSE_SECONDS)

    def _take(self, byte: int, kind: int | None = None) -> bool:
        import fcntl

        try:
            fcntl.lockf(self.descriptor, (kind or fcntl.LOCK_EX) | fcntl.LOCK_NB, 1, byte)
        except (BlockingIOError, PermissionError):
            return False
        except OSError:
            pass  # Some cluster file systems have no locks; casacore carries on there too.
        return True

    def close(self) -> None:
        """Release it, and with it any other lock that this process has on the table."""
        os.close(self.descriptor)
