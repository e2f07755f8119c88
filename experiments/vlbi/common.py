"""Where the VLBI experiments find their data."""

import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from torchkf.vlbi import Session, read_catalogues
from torchkf.vlbi.ambiguities import station_constants
from torchkf.vlbi.estimation import priors, stages
from torchkf.vlbi.estimation.smoothing import FinalModel, full_layout
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.reduction import Reduced

UNITS = np.array([1, 1, 1000])  # of x, y and UT1: mas, mas, microseconds


def session_file(folder: Path, name: str) -> Path:
    """In a subfolder of ``folder``; or, if that holds ``vlbi`` and ``vlbi_raw``, of the first of them that has it."""
    found = [file for parent in (".", "vlbi", "vlbi_raw") for file in sorted((folder / parent).glob(f"*/{name}*"))]
    if not found:
        raise SystemExit(f"no session {name} in the folders of {folder}")
    return found[0]


def all_catalogues(folder: Path) -> Catalogues:
    """Those in ``folder``, which is ``vlbi``, and the tables in the folder beside it."""
    return read_catalogues(folder / "apriori", folder.parent / "vlbi_raw/tables")


def edited_model(data: Reduced) -> FinalModel:
    """A session as the last run of `solve_session` has it."""
    cpu = torch.device("cpu")
    data, setup, *_ = stages.edit_or_drop(data, None, cpu, quiet=True)
    layout = full_layout(data, setup, sources=False, velocities=False)
    return FinalModel(data, layout, setup, priors.position_sigmas(data.sites, None), cpu)


@contextmanager
def wrappers(archive: Path) -> Iterator[list[Path]]:
    """The wrappers of a database in the order of their versions, unpacked for the while."""
    with TemporaryDirectory() as folder, tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
        yield sorted(Path(folder).glob("*/*.wrp"))


def agreement(session: Session, analysed: Session) -> np.ndarray:
    """The share (2,) of the analyst's delays that have the analyst's ambiguity in X and in S band.

    A constant for each station is free. A delay that ``session`` lacks counts as wrong.
    """

    def keys(one: Session) -> list[tuple[float, str, str]]:
        names = np.array([station.name for station in one.stations])[one.observations.stations]
        return list(zip(one.observations.seconds.tolist(), *names.T.tolist(), strict=True))

    kept, ours = analysed.select(analysed.observations.usable), {key: row for row, key in enumerate(keys(session))}
    rows = np.array([ours.get(key, -1) for key in keys(kept)])
    assert session.observations.ambiguities
    assert kept.observations.ambiguities
    differences, pair = (
        session.observations.ambiguities.count[rows] - kept.observations.ambiguities.count,
        kept.observations.stations,
    )
    shares = []
    for difference in differences.T:
        unknown = np.full(len(kept.stations), np.nan)
        levels = station_constants(pair, difference, lambda values, _: float(np.median(values)), unknown)
        shares.append(np.mean((levels[pair] @ [-1, 1] == difference) & (rows >= 0)))
    return np.array(shares)
