"""The outputs that a run has written, noted in its state folder so that the resumed run may write them again."""

import hashlib
import json
import uuid
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf._support.outputs import write_json
from torchkf.radio.command.options import File

_NAME, _VERSION = "outputs.json", 1


class Ledger:
    """Files are known by their digests, and columns by ``mark``, which is stored with them.

    Without a ``state`` folder nothing is noted. What an earlier run noted counts only with ``resume``.
    """

    def __init__(self, state: File | None, *, resume: bool) -> None:
        self._path = None if state is None else Path(state) / _NAME
        self.mark, self._digests = None if state is None else uuid.uuid4().hex, list[str]()
        if resume and self._path is not None and self._path.is_file():
            try:
                saved = json.loads(self._path.read_bytes())
                version, self.mark, self._digests = saved["version"], str(saved["mark"]), list(saved["digests"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{self._path}: is damaged; delete it, and pass --overwrite") from error
            if version != _VERSION:
                raise InputError(f"{self._path}: has format version {version}, and this torchkf reads {_VERSION}")

    def owns(self, path: File) -> bool:
        """Whether this file or folder is as the run wrote it."""
        return bool(self._digests) and Path(path).exists() and _digest(Path(path)) in self._digests

    def note(self, draft: Path | None = None) -> None:
        """Save the mark, and the digest of an output that is about to be moved into place."""
        if self._path is not None:
            self._digests += [] if draft is None else [_digest(draft)]
            write_json(self._path, {"version": _VERSION, "mark": self.mark, "digests": self._digests}, overwrite=True)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    # Merely opening a Measurement Set rewrites its lock files.
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and file.name != "table.lock":
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()
