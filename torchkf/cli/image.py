"""``torchkf image``."""

import sys
from collections.abc import Sequence

from torchkf.cli.parser import CommandParser
from torchkf.cli.selection import add_selection


def main(argv: Sequence[str]) -> None:
    """Film the sky, and list the transients."""
    parser = CommandParser("image")
    add = parser.add_argument
    formats = "Measurement Sets, UVFITS or uvh5; or a station's LOFAR XST (.dat), TART (.hdf, .json) or .npz files"
    add("inputs", nargs="*", type=str, metavar="INPUT", help=formats)
    add("-o", "--output", type=str, metavar="DIR", help="folder for sky.fits, sources.csv and the rest")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    add("--pixels", type=int, help="pixels along a side (to suit the array's resolution unless given)")
    add("--field-of-view", type=float, help="degrees across (a station's whole sky, or what the pixels hold)")
    add("--false-alarm", type=float, help="the chance that noise makes a transient in the run (0.001 for visibilities)")
    add("--threshold", type=float, help="standard deviations that make a transient, in its place (7 for a station)")
    known = "a sky model to name and check the sources of visibilities; or TART source lists, to solve gains on"
    add("--catalogue", nargs="+", action="extend", metavar="FILE", help=known)
    add("--column", type=str, help="visibilities: CORRECTED_DATA if it is there and nothing is applied, else DATA")
    add("--max-sources", type=int, help="visibilities: the most steady sources that get a light curve (100)")
    add_selection(parser, feed=True)
    add("--station", type=str, help="XST: the station, such as RS509")
    add("--antenna-set", type=str, help="XST: LBA_OUTER, LBA_INNER, LBA_SPARSE_EVEN, LBA_SPARSE_ODD or HBA")
    add("--subband", type=int, help="XST: up to 511, unless the file's name has it")
    add("--caltable", type=str, metavar="FILE", help="XST: the station's calibration table")
    add("--rcu-mode", type=int, help="XST: the receiver mode, needed for the high band")
    add("--start-time", type=str, help="XST: UTC such as 2020-11-11T13:08:07, unless the file's name has it")
    add("--integration", type=float, help="XST: seconds a step (1 unless given)")
    add("--hba-dipoles", type=str, metavar="N,N,...", help="XST: the one element (0 to 15) that is on in each tile")
    add("--gains", type=str, help="station: auto (the default), stored, solve or none")
    add("--rank", type=int, help="station: modes of a low-rank covariance (2000 past 3000 pixels unless given)")
    add("--frame", type=str, help="station: the cube follows the stars (sky) or the ground (local); auto by default")
    add("--variability", type=float, help="station: a source's relative change of power in a second (0.05)")
    add("--wander", type=float, help="station: a source's change of direction in a second, in beams (0.01)")
    add("--checkpoint", type=str, metavar="FILE", help="station: an image evolution trained by 'torchkf fit'")
    options = {
        key: value for key, value in parser.parse(argv, required=("inputs", "output")).items() if value is not None
    }

    from torchkf.imaging import image
    from torchkf.imaging.io.report import basis, report

    film = image(**options)
    for line in report(film):
        print(line)
    if not options["quiet"]:
        print(f"wrote {len(film.times)} steps to {options['output']} ({basis(film)})", file=sys.stderr)
