"""CASA's chain of tasks on a calibrator, run by an interpreter that has `casatasks`: DATA REFANT VARIANT [RAW].

The solutions from DATA are applied to RAW, or else to DATA. It imports nothing of torchkf.
"""

import sys

from casatasks import applycal, bandpass, gaincal

data, reference, variant, *rest = sys.argv[1:]
common = {"vis": data, "refant": reference} | ({} if variant == "bright" else {"minsnr": 0})
interval = "int" if variant == "bright" else "inf"
gaincal(caltable="K", gaintype="K", solint="inf", **common)
gaincal(caltable="P", calmode="p", solint=interval, gaintable=["K"], **common)
bandpass(caltable="B", solint="inf,8ch" if variant == "binned" else "inf", gaintable=["K", "P"], **common)
gaincal(caltable="G", calmode="ap", solint=interval, gaintable=["K", "B"], **common)
# Linear interpolation would also flag the step next to one that has no solution.
applycal(vis=rest[0] if rest else data, gaintable=["K", "B", "G"], interp=["nearest"] * 3, flagbackup=False)
