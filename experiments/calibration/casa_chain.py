"""CASA's chain of tasks on a calibrator, run by an interpreter that has `casatasks`: DATA REFANT VARIANT [RAW].

The solutions from DATA are applied to RAW, or else to DATA. Several such jobs may follow each other, all with RAW; one
that fails then leaves its RAW uncorrected. It imports nothing of torchkf.
"""

import shutil
import sys

from casatasks import applycal, bandpass, gaincal

# For each variant, the intervals of the gains and of the bandpass. All but `bright` keep every solution.
VARIANTS = {
    "bright": ("int", "inf"),
    "faint": ("inf", "inf"),
    "binned": ("inf", "inf,8ch"),
    "small": ("int", "inf"),
    "small-faint": ("inf", "inf"),
    "small-binned": ("int", "inf,4ch"),
    "small-undelayed": ("int", "inf"),  # for a single channel
}


def chain(data: str, reference: str, variant: str, raw: str | None = None) -> None:
    """The `small` variants also solve antennas with a single baseline, and bridge gaps in the bandpass."""
    (interval, bins), small = VARIANTS[variant], variant.startswith("small")
    common = {"vis": data, "refant": reference} | ({} if variant == "bright" else {"minsnr": 0})
    common |= {"minblperant": 1} if small else {}
    for name in "KPBG":
        shutil.rmtree(name, ignore_errors=True)
    if delays := [] if variant.endswith("undelayed") else ["K"]:
        gaincal(caltable="K", gaintype="K", solint="inf", **common)
    gaincal(caltable="P", calmode="p", solint=interval, gaintable=delays, **common)
    bandpass(caltable="B", solint=bins, gaintable=[*delays, "P"], fillgaps=2 * small, **common)
    gaincal(caltable="G", calmode="ap", solint=interval, gaintable=[*delays, "B"], **common)
    # Linear interpolation would also flag the step next to one that has no solution.
    applycal(vis=raw or data, gaintable=[*delays, "B", "G"], interp=["nearest"] * (2 + len(delays)), flagbackup=False)


for start in range(1, len(sys.argv), 4):
    try:
        chain(*sys.argv[start : start + 4])
    except (RuntimeError, ValueError, OSError):
        if len(sys.argv) <= 5:
            raise
