"""Adding a column to a casacore table in one atomic step.

casacore rewrites its files in place, so a kill or a full disk at the wrong moment can leave a table that
no longer opens. A draft is a second table inside the first: its own copy of ``table.dat``, the list of
columns, and links to the files that hold them. The new column is written there, in files of its own.
Committing moves those files across, where nothing refers to them yet, and then swaps ``table.dat``.
"""

import os
import re
import secrets
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.locks import TableLock
from torchkf.visibilities.measurement_set.tables import Table, abandon, check_room, finish, open_table

DRAFT_PREFIX = ".torchkf-draft-"
_MANAGER_FILE = re.compile(r"table\.f([0-9]+)")


class TableDraft:
    """A writable stand-in, ``table``, for the table at ``path``. `close` must follow, committed or not.

    Attributes:
        set_aside: the new names of replaced columns that could not be removed.
    """

    def __init__(self, path: Path) -> None:
        # casacore knows open tables by name, and an abandoned draft may still be open.
        self._path, self._folder = path, path / (DRAFT_PREFIX + secrets.token_hex(4))
        self.lock = TableLock(path)
        self.set_aside: dict[str, str] = {}
        self.table: Table = None

    def open(self) -> None:
        """Make the draft."""
        # The lock is ours, so a draft that is already there was left by a killed run.
        for stale in self._path.glob(f"{DRAFT_PREFIX}*"):
            shutil.rmtree(stale, ignore_errors=True)
        self._folder.mkdir()
        check_room(self._folder)
        self._linked = {
            file.name: int(match[1]) for file in self._path.iterdir() if (match := _MANAGER_FILE.match(file.name))
        }
        for name in self._linked:
            try:
                os.link((self._path / name).resolve(), self._folder / name)
            except OSError:
                (self._folder / name).symlink_to(Path("..") / name)
        shutil.copy(self._path / "table.dat", self._folder)
        (self._folder / "table.lock").write_bytes(os.pread(self.lock.descriptor, 1 << 20, 0))
        self.table = open_table(self._folder, writable=True)
        # Files that no column uses may have the number that the new one gets, and must not be written through.
        last = max(manager["SEQNR"] for manager in self.table.getdminfo().values())
        for name in [name for name, number in self._linked.items() if number > last]:
            (self._folder / name).unlink()
            del self._linked[name]

    def add_column(self, description: dict, manager: dict) -> None:
        """Add a column in files of its own, in place of any of the same name."""
        (name,) = description
        if name in self.table.colnames():
            self.drop(name)
        taken = {existing["NAME"] for existing in self.table.getdminfo().values()}
        self.table.addcols(description, manager | {"NAME": _unused(manager["NAME"], taken)})

    def drop(self, name: str) -> None:
        """Remove a column, or set it aside."""
        manager = next(found for found in self.table.getdminfo().values() if name in found["COLUMNS"])
        if len(manager["COLUMNS"]) > 1:
            # Removing it would rewrite, in place, files that hold other columns.
            if not manager["TYPE"].startswith(("Standard", "Incremental", "Tiled", "StManAipsIO")):
                raise InputError(f"{self._path}: {manager['TYPE']} holds {name}, which cannot be replaced; use -o NEW")
            self.set_aside[name] = _unused(f"{name}_REPLACED", set(self.table.colnames()))
            self.table.renamecol(name, self.set_aside[name])
            return
        # The links go first, because casacore would follow a symbolic one and delete the real file.
        for file, number in self._linked.items():
            if number == manager["SEQNR"]:
                (self._folder / file).unlink(missing_ok=True)
        self.table.removecols(name)

    def seal(self) -> None:
        """Put everything on disk. This is the last step that needs room."""
        self._used = {manager["SEQNR"] for manager in self.table.getdminfo().values()}
        finish(self.table)
        self.table = None
        for file in [*self._new_files(), self._folder / "table.dat"]:
            with file.open("rb") as stream:
                os.fsync(stream.fileno())

    def commit(self) -> None:
        """Make the sealed draft the table, and delete the files that no column uses, a killed run's too."""
        self.lock.wait_until_alone()
        for file in self._new_files():
            file.replace(self._path / file.name)
        # The lock file caches the number of columns. Empty, it suits the old table and the new.
        os.ftruncate(self.lock.descriptor, 0)
        (self._folder / "table.dat").replace(self._path / "table.dat")
        with suppress(OSError):
            os.pwrite(self.lock.descriptor, (self._folder / "table.lock").read_bytes(), 0)
        if not self.lock.alone():
            # The old files stay, so that the set still opens if the old list of columns comes back.
            warnings.warn(f"{self._path}: another program opened it as it changed, and may undo that", stacklevel=2)
            return
        for file in list(self._path.iterdir()):
            if (match := _MANAGER_FILE.match(file.name)) and int(match[1]) not in self._used and file.is_file():
                file.unlink()

    def close(self) -> None:
        """Delete what is left of the draft, and release the lock."""
        if self.table is not None:
            abandon(self.table)
            self.table = None
        shutil.rmtree(self._folder, ignore_errors=True)
        self.lock.close()

    def _new_files(self) -> list[Path]:
        return [file for file in self._folder.glob("table.f*") if file.name not in self._linked]


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name
