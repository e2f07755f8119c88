"""The wrapper of a vgosDB, which says which of its files are current."""

import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from warnings import warn

from torchkf._support.errors import InputError
from torchkf._support.text import decode
from torchkf.vlbi.io.archive import read_members
from torchkf.vlbi.io.lines import split_lines
from torchkf.vlbi.io.netcdf import Variables
from torchkf.vlbi.session import standard_name


class Database:
    """The files of a vgosDB folder, archive or wrapper whose names begin with one of ``stubs``."""

    def __init__(self, path: Path, stubs: Sequence[str]) -> None:
        chosen = path.name.lower() if path.suffix.lower() == ".wrp" else None
        self.origin = path.parent if chosen else path
        self._stubs = {stub.lower() for stub in stubs}
        self._files = read_members(self.origin, self._wanted)
        wrapper = chosen or self._newest_wrapper()
        self.name = re.split(r"_v\d+|\.wrp", posixpath.basename(wrapper))[0].upper()
        self._listed = self._parse(wrapper)
        # A keyword may give a file a role that its name does not show.
        roles = (names for (_, stub), names in self._listed.items() if stub in self._stubs)
        if odd := {name for names in roles for name in map(posixpath.basename, names) if not self._wanted(name)}:
            self._files |= read_members(self.origin, odd.__contains__)

    def lists(self, section: str, stub: str, band: str | None = None) -> bool:
        """Whether the wrapper names such a file."""
        return self._current(section, stub, band) is not None

    def holds(self, section: str, stub: str, band: str | None = None) -> bool:
        """Whether the wrapper names such a file, and it is there."""
        return self._current(section, stub, band) in self._files

    def get(self, section: str, stub: str, band: str | None = None) -> Variables | None:
        """The file of a section ('session', 'scan', 'observation', 'station NAME'), or None if none is listed."""
        name = self._current(section, stub, band)
        if name is not None and name not in self._files:
            raise InputError(f"{self.origin}: lacks {name}, which its wrapper lists")
        return None if name is None else Variables(self._files[name], f"{self.origin}: {name}")

    def optional(self, section: str, stub: str, band: str | None = None) -> Variables | None:
        """`get` for a file that the analysis can do without: if it is listed and absent, only warn."""
        name = self._current(section, stub, band)
        if name is not None and name not in self._files:
            warn(f"{self.origin}: lacks {name}, which its wrapper lists; going on without it", stacklevel=2)
            return None
        return self.get(section, stub, band)

    def require(self, section: str, stub: str, band: str | None = None) -> Variables:
        """`get` for a file that the analysis cannot do without."""
        variables = self.get(section, stub, band)
        if variables is None:
            raise InputError(f"{self.origin}: its wrapper lists no {stub}{f'_b{band}' if band else ''} file")
        return variables

    def _current(self, section: str, stub: str, band: str | None) -> str | None:
        for name in reversed(self._listed.get((section.lower(), stub.lower()), [])):
            if band is None or f"b{band.lower()}" in posixpath.basename(name)[:-3].split("_")[1:]:
                return name
        return None

    def _wanted(self, name: str) -> bool:
        return not name.startswith("._") and (name.endswith(".wrp") or _stub(name) in self._stubs)

    def _newest_wrapper(self) -> str:
        wrappers = [name for name in self._files if name.endswith(".wrp")]
        folders = set(map(posixpath.dirname, wrappers))
        if len(folders) != 1:
            found = f"wrappers of {len(folders)} sessions; give one" if folders else "no wrapper (*.wrp): not a vgosDB"
            raise InputError(f"{self.origin}: holds {found}")
        return max(wrappers, key=_precedence)

    def _parse(self, wrapper: str) -> dict[tuple[str, str], list[str]]:
        origin = f"{self.origin}: {wrapper}"
        if wrapper not in self._files:
            raise InputError(f"{origin}: no such file")
        listed: dict[tuple[str, str], list[str]] = {}
        scopes = [("", "")]  # (section, folder), innermost last
        lines = split_lines(decode(self._files[wrapper], origin).lower(), origin, "!#")
        for line in lines:
            keyword, *rest = line.text.split()
            section, folder = scopes[-1]
            if section == "description" and [keyword, *rest[:1]] != ["end", "description"]:
                continue  # free text
            if keyword == "begin" and rest:
                name = f"station {standard_name(' '.join(rest[1:])).lower()}" if rest[0] == "station" else rest[0]
                scopes.append((name, folder))
            elif keyword == "end":
                if len(scopes) == 1:
                    raise line.error("'End' without 'Begin'")
                scopes.pop()
            elif keyword == "default_dir":
                scopes[-1] = (section, " ".join(rest))
            elif names := [word for word in line.text.partition("!")[0].split()[:3] if word.endswith(".nc")]:
                # A keyword and the name of an array may stand before the file.
                file = posixpath.normpath(posixpath.join(posixpath.dirname(wrapper), folder, names[0]))
                stub = _stub(posixpath.basename(file))
                role = keyword if keyword in self._stubs and stub not in self._stubs else stub
                listed.setdefault((section, role), []).append(file)
        if len(scopes) > 1:
            raise lines[-1].error("a section is not closed; is the file cut short?")
        return listed


def _stub(name: str) -> str:
    return re.split(r"[_.]", name)[0]


def _precedence(wrapper: str) -> tuple[bool, int, bool, str]:
    """A complete wrapper before a partial one, then the highest version, then the IVS's own."""
    name = posixpath.basename(wrapper)
    version = re.search(r"_v(\d{1,6})", name)
    return "_kall" in name, int(version[1]) if version else 0, "_iivs" in name, name
