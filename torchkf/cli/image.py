"""``torchkf image``."""

import sys
from collections.abc import Sequence

from torchkf.cli.parser import CommandParser

_LISTED_TRANSIENTS = 20


def main(argv: Sequence[str]) -> None:
    """Film the sky, and list the transients."""
    parser = CommandParser("image")
    add = parser.add_argument
    add("inputs", nargs="*", type=str, metavar="INPUT", help="LOFAR XST (.dat), TART (.hdf, .json) or .npz files")
    add("-o", "--output", type=str, metavar="DIR", help="folder for sky.fits, sources.csv and the rest")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    add("--station", type=str, help="XST: the station, such as RS509")
    add("--antenna-set", type=str, help="XST: LBA_OUTER, LBA_INNER, LBA_SPARSE_EVEN, LBA_SPARSE_ODD or HBA")
    add("--subband", type=int, help="XST: up to 511, unless the file's name has it")
    add("--caltable", type=str, metavar="FILE", help="XST: the station's calibration table")
    add("--rcu-mode", type=int, help="XST: the receiver mode, needed for the high band")
    add("--start-time", type=str, help="XST: UTC such as 2020-11-11T13:08:07, unless the file's name has it")
    add("--integration", type=float, help="XST: seconds a step (1 unless given)")
    add("--catalogue", nargs="+", action="extend", metavar="FILE", help="TART source lists, to solve gains on")
    add("--gains", type=str, help="auto (the default), stored, solve or none")
    add("--pixels", type=int, help="pixels along a side (the array's resolution unless given)")
    add("--rank", type=int, help="modes of a low-rank covariance (2000 past 3000 pixels unless given)")
    add("--field-of-view", type=float, help="degrees across (180 unless given)")
    add("--frame", type=str, help="the cube follows the stars (sky) or the ground (local); auto by default")
    add("--threshold", type=float, help="standard deviations that make a transient (7 unless given)")
    add("--variability", type=float, help="a source's relative change of power in a second (0.05 unless given)")
    add("--wander", type=float, help="a source's change of direction in a second, in beams (0.01 unless given)")
    add("--checkpoint", type=str, metavar="FILE", help="an image evolution trained by 'torchkf fit'")
    options = {
        key: value for key, value in parser.parse(argv, required=("inputs", "output")).items() if value is not None
    }

    from torchkf.imaging import image

    film = image(**options)
    for row in film.transients[:_LISTED_TRANSIENTS]:
        print(
            f"transient at step {row.step}: azimuth {row.azimuth_deg:.1f}, elevation {row.elevation_deg:.1f}, "
            f"flux {row.flux:.3g}, {row.significance:.0f} sigma"
        )
    if len(film.transients) > _LISTED_TRANSIENTS:
        print(f"and {len(film.transients) - _LISTED_TRANSIENTS} more in transients.csv")
    if not options["quiet"]:
        gains = ", ".join(sorted({stretch["gains"] for stretch in film.stretches}))
        print(f"wrote {len(film.times)} steps to {options['output']} (gains: {gains})", file=sys.stderr)
