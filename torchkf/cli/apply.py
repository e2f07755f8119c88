"""``torchkf apply``."""

import os
import re
import sys
from collections.abc import Sequence

from torchkf._support.errors import InputError
from torchkf._support.trial_read import trial_read
from torchkf.cli.parser import CommandParser
from torchkf.cli.selection import add_selection


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("apply")
    add = parser.add_argument
    add("data", nargs="*", type=str, metavar="DATA", help="Measurement Sets, UVFITS or uvh5 files")
    add("solutions", nargs="*", type=str, metavar="SOLUTIONS.h5", help="in the order solved; FILE:TABLE,TABLE for some")
    add("-o", "--output", type=str, metavar="NEW", help="corrected copy in DATA's own format; a folder for several")
    add("--corrected-column", type=str, metavar="NAME", help="column to write in a Measurement Set (CORRECTED_DATA)")
    add("--column", type=str, metavar="NAME", help="visibilities to correct (DATA)")
    add("--direction", type=str, metavar="NAME", help="of tables that have several (the nearest to the phase centre)")
    add("--nearest", action="store_true", help="take the nearest solution in time, and do not interpolate")
    add("--no-weights", action="store_true", help="leave WEIGHT_SPECTRUM as it is when writing a column")
    add("--overwrite", action="store_true", help="replace an existing column or copy")
    add_selection(parser, apply=False, feed=True)
    given = {name: value for name, value in parser.parse(argv, required=["data"]).items() if value is not None}
    if given.pop("device") != "cpu":
        raise InputError("--device: applying solutions reads and writes files, and runs on the CPU")
    given["weights"] = not given.pop("no_weights")
    if not given.get("solutions"):
        given["data"], given["solutions"] = _split(given["data"])

    with trial_read(given["data"]):
        from torchkf.radio.applying import apply

    done = apply(**given)
    if not given["quiet"]:
        where = given.get("output") or given.get("corrected_column", "CORRECTED_DATA")
        print(f"{where}: {done.corrected:,} visibilities corrected, {done.flagged:,} flagged", file=sys.stderr)


def _split(files: Sequence[str]) -> tuple[list[str], list[str]]:
    """The data, and the solutions that follow them. uvh5 and H5parm may both end in .h5, so the content decides."""

    def is_solutions(file: str) -> bool:
        if not os.path.exists(file):
            return re.search(r"\.(h5|h5parm|hdf5)(:.*)?$", file, re.IGNORECASE) is not None
        if not os.path.isfile(file):
            return False
        from torchkf.visibilities.formats import is_visibility_file

        return not is_visibility_file(file)

    if len(files) < 2:
        raise InputError("give the data and then one or more files of solutions; see 'torchkf apply --help'")
    first = next((place for place in range(1, len(files) - 1) if is_solutions(files[place])), len(files) - 1)
    return list(files[:first]), list(files[first:])
