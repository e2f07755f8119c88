"""What the headers of the IVS's formats say of how a solution was made."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torchkf
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.solution import Solution

AGENCY = "TKF"  # the formats need three letters for whoever made the file


def one_word(name: str) -> str:
    """A name that is safe in a field of free format, and as a file's name."""
    return re.sub(r"[^A-Za-z0-9+_.-]", "_", name)[:60].lstrip(".") or "SESSION"


@dataclass(frozen=True)
class Provenance:
    """The a priori of a run, and its time."""

    catalogues: Catalogues
    table: EopTable
    now: datetime.datetime = field(default_factory=lambda: datetime.datetime.now(datetime.UTC))

    @property
    def software(self) -> str:
        return f"torchkf {torchkf.__version__}"

    @property
    def eop(self) -> str:
        return one_word(Path(self.table.origin).name)

    @property
    def celestial(self) -> str:
        names = [name[:5].upper() for name in self.catalogues.files if name.lower().startswith("icrf")]
        return one_word(names[0]) if names else "SESSION-FILE"

    @property
    def subdaily(self) -> str:
        return "NONE" if self.catalogues.subdaily_eop is None else "DESAI-SIBOIS"

    def terrestrial(self, solutions: Sequence[Solution]) -> str:
        """The frame that placed the most stations."""
        frames = [site.frame or "SESSION-FILE" for solution in solutions for site in solution.sites]
        return one_word(re.split(r"[_.]", max(frames, key=frames.count))[0])
