"""Lists of satellites as TART's catalogue service gives them: ``[{"name": ..., "az": ..., "el": ...}, ...]``."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.imaging.geometry import from_horizontal
from torchkf.imaging.io.documents import items, member, number, parse_json
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.catalogue import MAX_LIST_AGE_SECONDS, Catalogue
from torchkf.imaging.sky.celestial import celestial_to_local, sun

MAX_LISTED_SOURCES = 2000
MAX_LIST_BYTES = 1 << 22
_SUN_TOLERANCE_RADIANS = 0.01


def parse_source_list(content: Any, where: str, time: float = float("nan")) -> Catalogue:
    """Turn the entries, with angles in degrees, into directions."""
    entries = items(content, where)
    if len(entries) > MAX_LISTED_SOURCES:
        raise InputError(f"{where}: more than the limit of {MAX_LISTED_SOURCES} sources")
    names, angles = [], []
    for index, entry in enumerate(entries):
        place = f"{where}, source {index}"
        azimuth, elevation = number(entry, "az", place), number(entry, "el", place)
        if not (abs(azimuth) <= 360 and abs(elevation) <= 90):
            raise InputError(f"{place}: azimuth {azimuth} and elevation {elevation} are not a direction in degrees")
        name = "".join(letter if letter.isprintable() else " " for letter in str(member(entry, "name", place)))
        names.append(unicodedata.normalize("NFC", " ".join(name.split())))
        angles.append((azimuth, elevation))
    return Catalogue(tuple(names), from_horizontal(*torch.tensor(angles, dtype=torch.float64).reshape(-1, 2).T), time)


def read_source_list(path: Path) -> Catalogue:
    """Read one list. The file holds no time, so the catalogue's is NaN."""
    return parse_source_list(parse_json(read_text(path, max_bytes=MAX_LIST_BYTES), str(path)), str(path))


def date_lists(lists: Sequence[Catalogue], recording: Recording) -> tuple[Catalogue, ...]:
    """Give each list a time, and drop those that belong to another time or place.

    A list that has the Sun is dated by it. The others are spread evenly over the recording, in their order.
    """
    first, last = float(recording.times[0]), float(recording.times[-1])
    dated = []
    for index, entry in enumerate(lists):
        suns = [k for k, name in enumerate(entry.names) if name.lower() == "sun"]
        if not suns or recording.site is None:
            share = index / (len(lists) - 1) if len(lists) > 1 else 0.5
            dated.append(entry._replace(time=first + share * (last - first)))
            continue
        start, stop = first - MAX_LIST_AGE_SECONDS, last + MAX_LIST_AGE_SECONDS
        times = torch.linspace(start, stop, min(int(stop - start), 20_000), dtype=torch.float64)
        track = (celestial_to_local(recording.site, times) @ sun(times)[..., None])[..., 0]
        miss, best = (track - entry.directions[suns[0]]).norm(dim=-1).min(0)
        if miss < _SUN_TOLERANCE_RADIANS and 0 < best < len(times) - 1:
            dated.append(entry._replace(time=float(times[best])))
    return tuple(dated)
