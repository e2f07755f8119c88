"""The a priori of an analysis, from paths or from objects already read, and warnings of what it lacks."""

import os
from warnings import warn

from torchkf._support.errors import InputError
from torchkf.vlbi.io.apriori import read_catalogues
from torchkf.vlbi.io.eop import read_eop
from torchkf.vlbi.model.catalogues import Catalogues, Site
from torchkf.vlbi.model.orientation import EopTable

PathLike = str | os.PathLike[str]


def as_catalogues(apriori: Catalogues | PathLike | None) -> Catalogues:
    if apriori is None:
        return Catalogues()
    return apriori if isinstance(apriori, Catalogues) else read_catalogues(apriori)


def as_eop(eop: EopTable | PathLike | None) -> EopTable:
    return eop if isinstance(eop, EopTable) else read_eop(eop)


def check_position_sigma(position_sigma: float | None) -> None:
    if position_sigma is not None and not 0.01 <= position_sigma <= 1000:
        raise InputError(f"position_sigma must be from 0.01 to 1000 mm, not {position_sigma}")


def warn_of_gaps(sites: tuple[Site, ...], catalogues: Catalogues, position_sigma: float | None) -> None:
    """A good fit does not reveal wrong station positions, so say beforehand what they cost."""
    unlisted = [site.station.name for site in sites if site.frame is None]
    if position_sigma is None and len(unlisted) == len(sites):
        warn(
            "no catalogue of station positions (--apriori): the session file's own can be decimetres off, so UT1 "
            "can be off by 0.3 ms (1 ms in an Intensive) and the pole by 5 mas, however good the fit",
            stacklevel=4,
        )
    elif position_sigma is None and unlisted:
        warn(f"no catalogue position for {', '.join(unlisted)}: left out of the datum", stacklevel=4)
    unloaded = [site.station.name for site in sites if site.station.name not in catalogues.ocean_loading]
    if catalogues.ocean_loading and unloaded:
        warn(f"no ocean loading coefficients for {', '.join(unloaded)}", stacklevel=4)
