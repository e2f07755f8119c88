"""A session in SINEX 2.02: estimates, covariance, and normal equations that are free of the datum."""

import datetime
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import erfa
import numpy as np
from scipy.linalg import block_diag

from torchkf.vlbi.io.lines import calendar_time
from torchkf.vlbi.io.provenance import AGENCY, Provenance
from torchkf.vlbi.model.catalogues import PlacedStation
from torchkf.vlbi.model.earth import geodetic, horizon_axes
from torchkf.vlbi.solution import Solution

_EOP = (
    *(("XPO", "mas"), ("YPO", "mas"), ("UT", "ms"), ("NUT_X", "mas"), ("NUT_Y", "mas")),
    *(("XPOR", "masD"), ("YPOR", "masD"), ("LOD", "ms")),
)
_EOP_SIGNS = np.array([1, 1, 1, 1, 1, 1, 1, -1])  # a day is longer when UT1 falls behind
_COMMENTS = (
    "UT is UT1-UTC, and epochs are in UTC. NUT_X and NUT_Y are dX and dY.",
    "Earth orientation is without the sub-daily tides, and with the zonal ones.",
    "Clocks and troposphere are stochastic, and reduced out of the equations.",
    "The normal equations hold this session alone, and no datum. The datum is",
    "SOLUTION/MATRIX_APRIORI: add its inverse to them to get the estimates.",
)
_PARAMETER_TITLE = "*INDEX TYPE__ CODE PT SOLN _REF_EPOCH__ UNIT S ________VALUE________ __STD_DEV__"
_MATRIX_TITLE = "*PARA1 PARA2 _______PARA2+0_______ _______PARA2+1_______ _______PARA2+2_______"


class _Parameter(NamedTuple):
    kind: str
    site: str  # the code, the point, the solution's number and the epoch
    unit: str
    constraint: int


def write_sinex(path: Path, solution: Solution, provenance: Provenance) -> None:
    """Positions are of the monuments, with the eccentricities of the antennas beside them."""
    lines = _lines(solution, provenance)
    path.write_text("".join(f"{line[:80].rstrip()}\n" for line in lines), "ascii", "replace", "\n")


def _lines(solution: Solution, provenance: Provenance) -> Iterator[str]:
    sites, session = solution.sites, solution.session
    start, end, middle = (_epoch(calendar_time(mjd)) for mjd in (*solution.eop.mjd[[0, -1]], solution.session_eop.mjd))
    codes = _site_codes(sites)
    size = 8 + 3 * len(sites)
    yield f"%=SNX 2.02 {AGENCY} {_epoch(provenance.now)} {AGENCY} {start} {end} R {size:05} 1 S E"
    reference = {
        "DESCRIPTION": "Autonomous analysis of a VLBI session by a Kalman filter",
        "OUTPUT": "Station positions and Earth orientation of one session",
        "SOFTWARE": provenance.software,
        "INPUT": _printable(f"{session.name} {session.code}"),
    }
    yield from _block("FILE/REFERENCE", (f" {key:18} {value}" for key, value in reference.items()))
    models = provenance.terrestrial([solution]), provenance.celestial, provenance.eop, provenance.subdaily
    yield from _block("FILE/COMMENT", (f" {line}" for line in (*_COMMENTS, f"A priori: {', '.join(models)}")))
    yield from _block("NUTATION/DATA", [" IAU2000a IAU 2006/2000A, based on the celestial intermediate origin"])
    yield from _block("PRECESSION/DATA", [" IAU2006  IAU 2006/2000A, based on the celestial intermediate origin"])
    yield from _block("SOURCE/ID", _sources(solution, provenance))
    yield from _block("SITE/ID", map(_site, codes, sites))
    spans = [f" {code}  A    1 R {_span(solution, index)}" for index, code in enumerate(codes)]
    ties = ("".join(f" {value:8.4f}" for value in site.eccentricity) for site in sites)
    yield from _block("SITE/ECCENTRICITY", (f"{span} XYZ{tie}" for span, tie in zip(spans, ties, strict=True)))
    yield from _block("SOLUTION/EPOCHS", (f"{span} {middle}" for span in spans))
    yield from _solution_blocks(solution, codes, middle)
    yield "%ENDSNX"


def _solution_blocks(solution: Solution, codes: Sequence[str], epoch: str) -> Iterator[str]:
    normals, sites = solution.normal_equations, solution.sites
    # From the filter's rate of UT1 and its millimetres east, north and up, to the length of day and metres in X, Y, Z.
    to_file = block_diag(np.diag(_EOP_SIGNS), *(horizon_axes(site.station.position).T / 1000 for site in sites))
    from_file, (offset, cov) = np.linalg.inv(to_file), normals.solve()
    monuments = [site.station.position - site.eccentricity for site in sites]
    apriori = np.concatenate([_EOP_SIGNS * solution.session_eop.apriori, *monuments])
    cov, prior = (to_file @ matrix @ to_file.T for matrix in (cov, np.diag(normals.sigma**2)))
    held = (normals.sigma < 0.15) & solution.ut1_only
    parameters = [
        _Parameter(kind, f"---- --    1 {epoch}", unit, 2 - int(held[k])) for k, (kind, unit) in enumerate(_EOP)
    ]
    when = epoch if solution.velocities is None else _epoch(calendar_time(solution.eop.mjd[0]))
    parameters += [_Parameter(f"STA{axis}", f"{code}  A    1 {when}", "m", 1) for code in codes for axis in "XYZ"]

    def values(name: str, numbers: np.ndarray, matrix: np.ndarray | None) -> Iterator[str]:
        sigmas = [""] * len(numbers) if matrix is None else [f"{sigma:11.5E}" for sigma in matrix.diagonal() ** 0.5]
        rows = (
            f" {index:5} {one.kind:6} {one.site} {one.unit:4} {one.constraint} {number:21.14E} {sigma}"
            for index, (one, number, sigma) in enumerate(zip(parameters, numbers, sigmas, strict=True), 1)
        )
        return _block(f"SOLUTION/{name}", (_PARAMETER_TITLE, *rows))

    statistics = {
        "NUMBER OF OBSERVATIONS": int(solution.used.sum()),
        "NUMBER OF UNKNOWNS": len(offset),
        "WEIGHTED SQUARE SUM OF O-C": f"{normals.squares:.14E}",
        "SQUARE SUM OF RESIDUALS (VTPV)": f"{normals.squares - offset @ normals.vector:.14E}",
        "VARIANCE FACTOR": "1.0",  # the noise levels are learnt, and the covariance is not scaled afterwards
        "WRMS OF POSTFIT RESIDUALS": f"{1e-12 * solution.wrms_ps:.14E}",
    }
    yield from _block("SOLUTION/STATISTICS", (f" {key:30} {value:>22}" for key, value in statistics.items()))
    yield from values("APRIORI", apriori, prior)
    yield from values("ESTIMATE", apriori + to_file @ offset, cov)
    yield from _matrix("MATRIX_APRIORI L COVA", prior)
    yield from _matrix("MATRIX_ESTIMATE L COVA", cov)
    yield from values("NORMAL_EQUATION_VECTOR", from_file.T @ normals.vector, None)
    yield from _matrix("NORMAL_EQUATION_MATRIX L", from_file.T @ normals.matrix @ from_file)


def _block(name: str, lines: Iterable[str]) -> Iterator[str]:
    yield from (f"+{name}", *lines, f"-{name}", "*" + 79 * "-")


def _matrix(name: str, matrix: np.ndarray) -> Iterator[str]:
    matrix = np.where(np.abs(matrix) < 1e-99, 0, matrix)  # an exponent has two digits
    rows = (
        f" {row + 1:5} {start + 1:5}"
        + "".join(f" {value:21.14E}" for value in matrix[row, start : min(start + 3, row + 1)])
        for row in range(len(matrix))
        for start in range(0, row + 1, 3)
    )
    return _block(f"SOLUTION/{name}", (_MATRIX_TITLE, *rows))


def _site_codes(sites: Sequence[PlacedStation]) -> list[str]:
    """CDP numbers. A station that has none, or shares one, is numbered within the file."""
    numbers = [site.codes.cdp for site in sites]
    return [cdp if cdp and numbers.count(cdp) == 1 else f"S{index:03}" for index, cdp in enumerate(numbers, 1)]


def _site(code: str, site: PlacedStation) -> str:
    longitude, latitude, height = geodetic(site.station.position)
    angles = ""
    for angle in (longitude % (2 * np.pi), latitude):
        sign, (degrees, minutes, seconds, tenths) = erfa.a2af(1, angle)
        angles += f" {'-' * (sign == b'-') + str(degrees):>3} {minutes:2} {seconds:2}.{tenths}"
    return f" {code}  A {site.codes.domes or 9 * '-'} R {_printable(site.station.name):22.22}{angles} {height:7.1f}"


def _sources(solution: Solution, provenance: Provenance) -> Iterator[str]:
    catalogues = provenance.catalogues
    iers = {place: name for name, place in catalogues.sources.items() if len(name) == 8}
    icrf = {place: name for name, place in catalogues.sources.items() if len(name) == 16}
    for index, source in enumerate(solution.session.sources, 1):
        place = catalogues.source_position(source.name) or (np.nan, np.nan)
        names = iers.get(place, 8 * "-"), icrf.get(place, 16 * "-"), _printable(source.name)
        yield f" {index:04} {names[0]} {names[1]} {names[2]}"


def _span(solution: Solution, station: int) -> str:
    mjd = solution.session.mjd[(solution.session.observations.stations == station).any(axis=1)]
    return f"{_epoch(calendar_time(mjd.min()))} {_epoch(calendar_time(mjd.max()))}"


def _epoch(time: datetime.datetime) -> str:
    return f"{time:%y:%j}:{3600 * time.hour + 60 * time.minute + time.second:05}"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
