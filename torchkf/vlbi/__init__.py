"""Earth orientation from geodetic VLBI by an autonomous Kalman filter (Karbon et al. 2014)."""

# ruff: noqa: E402
from torchkf._support.extras import require

require("astro", "erfa", "astropy_iers_data", "matplotlib")

from torchkf.vlbi.command import analyse_session
from torchkf.vlbi.io.apriori import read_catalogues
from torchkf.vlbi.io.eop import read_eop
from torchkf.vlbi.io.ngs_writer import write_ngs
from torchkf.vlbi.io.sessions import read_session
from torchkf.vlbi.realtime import RealTimeFilter
from torchkf.vlbi.session import Observations, Session, Source, Station
from torchkf.vlbi.simulate import simulate_session
from torchkf.vlbi.solution import EopSeries, Solution
from torchkf.vlbi.solve import solve_series, solve_session

__all__ = [
    "EopSeries",
    "Observations",
    "RealTimeFilter",
    "Session",
    "Solution",
    "Source",
    "Station",
    "analyse_session",
    "read_catalogues",
    "read_eop",
    "read_session",
    "simulate_session",
    "solve_series",
    "solve_session",
    "write_ngs",
]
