"""The solutions that a user names: ``FILE``, ``FILE:TABLE,TABLE``, ``FILE:SET/`` or ``FILE:SET/TABLE``."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torchkf._support.errors import InputError
from torchkf.visibilities.solutions.h5parm import read_with_origin
from torchkf.visibilities.solutions.tables import Solutions

SolutionSource = str | os.PathLike[str] | Solutions


class NamedSolutions(NamedTuple):
    """Solutions, and what to call them in a message."""

    label: str
    solutions: Solutions


def load_solutions(sources: SolutionSource | Sequence[SolutionSource] | None) -> list[NamedSolutions]:
    """Read whatever is not yet in memory."""
    listed = [] if sources is None else [sources] if isinstance(sources, str | os.PathLike | Solutions) else sources
    files = [os.path.realpath(each) for each in listed if not isinstance(each, Solutions)]
    if twice := next((file for file in files if files.count(file) > 1), None):
        raise InputError(f"{twice} is given twice, and would be applied twice")
    return [
        NamedSolutions("the solutions", each) if isinstance(each, Solutions) else _read(os.fspath(each))
        for each in listed
    ]


def solution_path(source: str | os.PathLike[str]) -> str:
    """The file, without the names of tables that may follow it."""
    text = os.fspath(source)
    return text if os.path.exists(text) or ":" not in text else text.rpartition(":")[0]


def _read(source: str) -> NamedSolutions:
    path = solution_path(source)
    solset, _, listing = source[len(path) + 1 :].rpartition("/")
    solutions, ours = read_with_origin(path, solset or None)
    if not listing:
        if not ours:
            _warn_of_alternatives(path, solutions)
        return NamedSolutions(path, solutions)
    names = [name.strip() for name in listing.split(",")]
    if missing := [name for name in names if name not in solutions]:
        raise InputError(f"{path}: has no table {missing[0]!r}; choose from: {', '.join(solutions.tables)}")
    tables = {name if name in solutions.tables else f"{name}000": solutions[name] for name in names}
    return NamedSolutions(path, replace(solutions, tables=tables))


def _warn_of_alternatives(path: str, solutions: Solutions) -> None:
    """losoto adds what it fits to the file that it was fitted to."""
    kinds = [table.kind for table in solutions.tables.values()]
    spectra = any(t.kind == "phase" and len(t.axes.get("freq", ())) > 1 for t in solutions.tables.values())
    if len(set(kinds)) < len(kinds) or (spectra and {"clock", "tec"} & set(kinds)):
        warnings.warn(
            f"{path}: all of {', '.join(solutions.tables)} are applied. If one was fitted to another, its effect is "
            f"taken out twice; name those that you want, as {path}:{next(iter(solutions.tables))}",
            stacklevel=2,
        )
