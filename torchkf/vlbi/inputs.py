"""What both filters do with their arguments: read the a priori, check the rest, and warn of what is lacking."""

import os
from warnings import warn

from torchkf._support.errors import InputError
from torchkf.vlbi.io.apriori import read_catalogues
from torchkf.vlbi.io.eop import read_eop
from torchkf.vlbi.model.catalogues import Catalogues, PlacedStation
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.session import Session, check_session

PathLike = str | os.PathLike[str]


def as_catalogues(apriori: Catalogues | PathLike | None) -> Catalogues:
    """None leaves a session with its own positions."""
    if apriori is None:
        return Catalogues()
    return apriori if isinstance(apriori, Catalogues) else read_catalogues(apriori)


def as_eop(eop: EopTable | PathLike | None) -> EopTable:
    """None stands for the table of astropy-iers-data."""
    return eop if isinstance(eop, EopTable) else read_eop(eop)


def checked(session: Session) -> Session:
    """A session that was not read from a file gets the readers' checks too."""
    if not isinstance(session, Session):
        raise InputError(f"expected a Session, as from read_session, not {type(session).__name__}")
    return check_session(session, session.name) if len(session.observations) else session


def check_position_sigma(position_sigma: float | None) -> None:
    if position_sigma is not None and not 0.01 <= position_sigma <= 1000:
        raise InputError(f"position_sigma must be from 0.01 to 1000 mm, not {position_sigma}")


def warn_of_gaps(sites: tuple[PlacedStation, ...], catalogues: Catalogues, position_sigma: float | None) -> None:
    """A good fit does not reveal wrong station positions, so say beforehand what they cost."""
    unlisted = [site.station.name for site in sites if site.frame is None]
    if position_sigma is None and len(unlisted) == len(sites):
        warn(
            "no catalogue of station positions (--apriori): the session file's own can be decimetres off, so UT1 "
            "can be off by 0.3 ms (1 ms in an Intensive) and the pole by 5 mas, however good the fit",
            stacklevel=3,
        )
    elif position_sigma is None and unlisted:
        warn(f"no catalogue position for {', '.join(unlisted)}: left out of the datum", stacklevel=3)
    unloaded = [site.station.name for site in sites if site.station.name not in catalogues.ocean_loading]
    if catalogues.ocean_loading and unloaded:
        warn(f"no ocean loading coefficients for {', '.join(unloaded)}", stacklevel=3)
