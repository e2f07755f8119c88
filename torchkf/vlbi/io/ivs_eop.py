"""Earth orientation in the IVS-EOP format, version 3.0: one line a session."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchkf.vlbi.io.lines import calendar_time
from torchkf.vlbi.io.provenance import AGENCY, Provenance, one_word
from torchkf.vlbi.solution import Solution

_COLUMNS = (
    "epoch xPol yPol dUT1 dX dY sig_xP sig_yP sig_UT sig_dX sig_dY wRMS cor_xPyP cor_xPUT cor_yPUT cor_dXdY nObs "
    "sessID span xPolR yPolR LOD dXR dYR sig_xPR sig_yPR sig_LOD sig_dXR sig_dYR network comments",
    "[MJD] [as] [as] [s] [mas] [mas] [as] [as] [s] [mas] [mas] [ps] [-] [-] [-] [-] [-] [-] "
    "[h] [as/d] [as/d] [s] [mas/d] [mas/d] [as/d] [as/d] [s] [mas/d] [mas/d] [-] [-]",
)
_NAMES = ("XPOL", "YPOL", "DUT1", "DX", "DY", "XPOL_DER_1", "YPOL_DER_1", "LOD")
_UNITS = ("as", "as", "s", "mas", "mas", "as/day", "as/day", "s")
_SCALES = np.array([1e-3, 1e-3, 1e-3, 1, 1, 1e-3, 1e-3, -1e-3])  # a day is longer when UT1 falls behind
_DECIMALS = (8, 8, 9, 5, 5, 8, 8, 9)


def write_ivs_eop(path: Path, solutions: Sequence[Solution], provenance: Provenance) -> None:
    """The solutions are all of Intensives, or none is."""
    path.write_text("".join(f"{line}\n" for line in _lines(solutions, provenance)), "ascii", "replace", "\n")


def _lines(solutions: Sequence[Solution], provenance: Provenance) -> Iterator[str]:
    dates = np.concatenate([solution.eop.mjd for solution in solutions])
    now, start, end = (
        f"{time:%Y-%m-%dT%H:%M:%S}" for time in (provenance.now, *map(calendar_time, (min(dates), max(dates))))
    )
    intensive = solutions[0].ut1_only
    estimated = [2] if intensive else list(range(8))
    header = [
        ("GENERATION_TIME", now),
        ("DATA_START", start),
        ("DATA_END", end),
        ("DESCRIPTION", "The straight line through a Kalman smoother's Earth orientation in each session"),
        ("ANALYSIS_CENTER", "NA"),
        ("CONTACT", "NA"),
        ("SOFTWARE", provenance.software),
        ("TECHNIQUE", "VINT" if intensive else "VLBI"),
        ("NUTATION_TYPE", "CIO-BASED"),
        ("ROTATION_TYPE", "UT1-UTC_LOD"),
        ("TRF_APRIORI", provenance.terrestrial(solutions)),
        ("CRF_APRIORI", provenance.celestial),
        ("EOP_SUBDAILY", provenance.subdaily),
        ("EOP_APRIORI", provenance.eop),
    ]
    constraints = solutions[0].normal_equations.sigma[:8] * np.abs(_SCALES)
    header += [("EOP_ESTIMATED", f"{_NAMES[k]:12}{constraints[k]:<10g}{_UNITS[k]}") for k in estimated]
    yield f"%=IVS-EOP 3.0 {AGENCY} {now} IVS {start} {end} UTC R"
    yield "+HEADER"
    yield from (f"{keyword:20}{value}" for keyword, value in (*header, ("NUMBER_OF_ENTRIES", len(solutions))))
    yield from ("-HEADER", "+DATA", *(f"# {line}" for line in _COLUMNS))
    for solution in sorted(solutions, key=lambda solution: solution.session_eop.mjd):
        yield " ".join(_fields(solution, estimated))
    yield from ("-DATA", "%IVS-EOP 3.0 END")


def _fields(solution: Solution, estimated: list[int]) -> list[str]:
    eop = solution.session_eop
    values, sigmas = (
        [f"{value:.{_DECIMALS[k]}f}" if k in estimated else "NA" for k, value in enumerate(numbers)]
        for numbers in (eop.total * _SCALES, eop.sigma * np.abs(_SCALES))
    )
    correlations = [
        f"{eop.cov[i, j] / eop.sigma[i] / eop.sigma[j]:.4f}" if i in estimated and j in estimated else "NA"
        for i, j in ((0, 1), (0, 2), (1, 2), (3, 4))
    ]
    network = sorted(site.codes.letters or one_word(site.station.name)[:2].capitalize() for site in solution.sites)
    return [
        *(f"{eop.mjd:.6f}", *values[:5], *sigmas[:5], f"{solution.wrms_ps:.1f}", *correlations),
        *(str(solution.used.sum()), one_word(solution.session.code or solution.session.name)),
        *(f"{24 * np.ptp(solution.eop.mjd):.2f}", *values[5:], "NA", "NA", *sigmas[5:], "NA", "NA"),
        *("-".join(network), f"!{one_word(solution.session.name)}"),
    ]
