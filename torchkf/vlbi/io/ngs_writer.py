"""Sessions as NGS cards."""

import os
from collections.abc import Iterator

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.vlbi.io.lines import calendar_date
from torchkf.vlbi.session import Session, Source


def write_ngs(path: str | os.PathLike[str], session: Session, *, overwrite: bool = False) -> None:
    """Write cards 1, 2, 6 and 8. The delays are already corrected, so the ionosphere on card 8 is zero.

    Raises:
        InputError: The file exists and ``overwrite`` is false, a name has over eight characters, or a position is NaN.
    """
    for name in [station.name for station in session.stations] + [source.name for source in session.sources]:
        if not (0 < len(name) <= 8 and name.isprintable()):
            raise InputError(f"{name!r} does not fit the eight characters that NGS cards give a name")
    places = [*(station.position[0] for station in session.stations), *(each.declination for each in session.sources)]
    if np.isnan(places).any():
        raise InputError(
            f"{session.name}: NGS cards need positions of stations and sources; write a Solution's session"
        )
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("w", encoding="utf-8", newline="\n") as stream:
        stream.writelines(f"{line}\n" for part in (_header(session), _cards(session)) for line in part)


def _header(session: Session) -> Iterator[str]:
    yield f"DATA IN NGS FORMAT FROM DATABASE {'_'.join(session.name.split())}"
    yield "Written by torchkf"
    for station in session.stations:
        position = "".join(f"{value:15.5f}" for value in station.position)
        yield f"{station.name:10}{position} {station.mount}{station.axis_offset:10.5f}"
    yield "$END"
    yield from map(_source, session.sources)
    yield from ("$END", "  .8212990000000D+04           GR", "$END")


def _source(source: Source) -> str:
    _, (hours, minutes, seconds, fraction) = erfa.a2tf(8, source.right_ascension % (2 * np.pi))
    sign, (degrees, arcmin, arcsec, rest) = erfa.a2af(7, source.declination)
    right_ascension = f"{hours:2} {minutes:2} {seconds + fraction / 1e8:12.8f}"
    return f"{source.name:10}{right_ascension} {sign.decode()}{degrees:2} {arcmin:2} {arcsec + rest / 1e7:12.7f}"


def _cards(session: Session) -> Iterator[str]:
    rows = session.observations
    for row in range(len(rows)):
        first, second = (session.stations[index].name for index in rows.stations[row])
        minutes, seconds = divmod(rows.seconds[row], 60)
        days, minutes = divmod(int(minutes), 1440)
        epoch = f"{calendar_date(session.day + days):%Y %m %d} {minutes // 60:02} {minutes % 60:02}{seconds:15.10f}"
        delay, sigma = np.nan_to_num([1e9 * rows.delay[row], min(1e9 * rows.sigma[row], 9999)])
        pressure = np.nan_to_num(rows.pressure[row], nan=-999)
        temperature = (-999, -999) if rows.temperature is None else np.nan_to_num(rows.temperature[row], nan=-999)
        cards = {
            1: f"{first:10}{second:10}{session.sources[rows.source[row]].name:9}{epoch}",
            2: f"{delay:20.8f}{sigma:10.5f}{0:20.10f}{0:10.5f}{int(not rows.usable[row]):2}",
            6: "".join(f"{value:10.3f}" for value in (*temperature, *pressure, -999, -999)),
            8: f"{0:20.10f}{0:10.5f}{0:20.10f}{0:10.5f}{0:3}",
        }
        yield from (f"{text:70}{row + 1:8}{card:02}" for card, text in cards.items())
