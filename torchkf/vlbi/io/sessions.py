"""A session in any supported format."""

import os
from pathlib import Path

from torchkf.vlbi.io.archive import is_archive
from torchkf.vlbi.io.ngs import read_ngs
from torchkf.vlbi.io.vgosdb import read_vgosdb
from torchkf.vlbi.session import Session


def read_session(path: str | os.PathLike[str], *, analyst_flags: bool = False) -> Session:
    """Read NGS cards, or a vgosDB given as its folder, one of its wrappers, or a tar or zip archive.

    A vgosDB may be of any version. Ambiguities and the ionosphere that its wrapper lacks are worked out here.

    Args:
        analyst_flags: Also mark as unusable the observations that a vgosDB's analyst took out.

    Returns:
        The session, with delays that are corrected for the ionosphere and the cables. In version 1 of a vgosDB the
        positions of stations and sources are NaN, and the filters take them from the catalogues.

    Raises:
        InputError: The file is damaged or of another kind; the message names the place and the cause.
    """
    file = Path(path)
    if file.is_dir() or file.suffix.lower() == ".wrp" or is_archive(file):
        return read_vgosdb(file, analyst_flags=analyst_flags)
    return read_ngs(file)
