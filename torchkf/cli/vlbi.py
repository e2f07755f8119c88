"""``torchkf vlbi``."""

import os
import sys
from collections.abc import Sequence

from torchkf.cli.parser import CommandParser

_SWITCHES = {
    "sources": "also estimate the position of every source",
    "velocities": "also estimate a velocity for each station",
    "least-squares": "also solve by piecewise-linear least squares, for comparison",
    "realtime": "use nothing but the past at each scan; no smoothing",
    "analyst-flags": "leave out the observations that a vgosDB's analyst flagged",
    "resume": "go on from --state if it exists, with the scans after its last",
    "overwrite": "replace earlier results in the output folder",
}


def main(argv: Sequence[str]) -> None:
    parser = CommandParser("vlbi")
    parser.add_argument(
        "session", type=str, nargs="*", help="NGS file, or vgosDB folder, wrapper or archive; several make a series"
    )
    parser.add_argument("-o", "--output", type=str, metavar="DIR", help="folder for the results")
    parser.add_argument("--apriori", type=str, metavar="DIR", help="folder of station, source and tide catalogues")
    parser.add_argument("--eop", type=str, metavar="FILE", help="C04 or finals2000A file, in place of astropy's")
    parser.add_argument(
        "--position-sigma", type=float, metavar="MM", help="horizontal error of the a-priori station positions"
    )
    parser.add_argument("--state", type=str, metavar="FILE", help="with --realtime, save the filter in this file")
    for name, meaning in _SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_true", help=meaning)
    options = parser.parse(argv, required=("session", "output"))

    # A scan's matrices are too small to share out, and on a busy machine each product would wait for a free core.
    if "torch" not in sys.modules:
        os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    from torchkf.vlbi import analyse_session

    summary = analyse_session(**options)
    if not options["quiet"]:
        print(
            f"WRMS {summary['wrms_ps']:.1f} ps from {summary['observations_used']} of {summary['observations_total']} "
            f"delays; clock breaks: {len(summary['clock_breaks'])}; results in {options['output']}"
        )
