"""Columns that lie in their file as one plain array, which is how DP3 and our own writer store the visibilities.

casacore copies each tile three times on its way to an array, and reading the file itself takes half as long.
"""

import math
import os
import sys
from pathlib import Path

import numpy as np

from torchkf.visibilities.measurement_set.tables import Table


def plain_file(table: Table, column: str, dtype: type, shape: tuple[int, ...]) -> Path | None:
    """The file of a column whose tiles hold whole cells of this type and shape and nothing else; otherwise None."""
    if table.endianformat() != sys.byteorder or list(table.partnames()) != [table.name()]:
        return None
    manager = table.getdminfo(column)
    cubes = list(manager["SPEC"].get("HYPERCUBES", {}).values())
    if manager["TYPE"] != "TiledColumnStMan" or len(cubes) != 1:
        return None
    (*cell, rows), (*tile, tile_rows) = (cubes[0][name].tolist() for name in ("CubeShape", "TileShape"))
    whole = cell == tile == list(reversed(shape)) and rows == table.nrows()
    alone = cubes[0]["BucketSize"] == tile_rows * math.prod(shape) * np.dtype(dtype).itemsize
    return Path(table.name(), f"table.f{manager['SEQNR']}_TSM0") if whole and alone else None


def read_plain(table: Table, column: str, file: Path, first: int, values: np.ndarray) -> bool:
    """Fill ``values`` with the rows from ``first`` on. False unless that worked and casacore agrees on the last.

    A table that this process may write is left to casacore, which can hold changes that are not yet in the file.
    """
    if table.iswritable() or not hasattr(os, "preadv"):
        return False
    try:
        with file.open("rb", 0) as opened:
            done = os.preadv(opened.fileno(), [values.view(np.uint8).data], first * values[0].nbytes)
    except OSError:
        return False
    last = table.getcell(column, first + len(values) - 1) if done == values.nbytes else None
    return last is not None and last.dtype == values.dtype and last.tobytes() == values[-1].tobytes()
