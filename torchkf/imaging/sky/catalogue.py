"""Known sources, for solving gains and for labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.sky.celestial import Site, celestial_to_local, equatorial, sun

# J2000 right ascension and declination, degrees.
_BRIGHT_SOURCES = {
    "Cas A": (350.858, 58.812),
    "Cyg A": (299.868, 40.734),
    "Tau A": (83.633, 22.014),
    "Vir A": (187.706, 12.391),
}
# A navigation satellite moves half a degree in this time.
MAX_LIST_AGE_SECONDS = 60.0


class Catalogue(NamedTuple):
    """Named directions (source, 3) in east, north and up at ``time`` (seconds since 1970)."""

    names: tuple[str, ...]
    directions: Tensor
    time: float

    def above(self, height: float) -> "Catalogue":
        """The sources whose sine of elevation exceeds ``height``."""
        keep = self.directions[:, 2] > height
        names = tuple(name for name, kept in zip(self.names, keep.tolist(), strict=True) if kept)
        return Catalogue(names, self.directions[keep], self.time)


def empty_catalogue(time: float) -> Catalogue:
    """A catalogue without sources."""
    return Catalogue((), torch.zeros(0, 3, dtype=torch.float64), time)


def bright_sources(site: Site, time: float) -> Catalogue:
    """The four brightest sources of the northern metre-wave sky, and the Sun."""
    fixed = equatorial(*torch.tensor(list(_BRIGHT_SOURCES.values()), dtype=torch.float64).T)
    directions = torch.cat([fixed, sun(time)[None]]) @ celestial_to_local(site, time).T
    return Catalogue((*_BRIGHT_SOURCES, "Sun"), directions, time)


def interpolate(lists: tuple[Catalogue, ...], time: float) -> Catalogue:
    """Directions at ``time`` from the two nearest lists; empty when no list is recent enough."""
    near = sorted(lists, key=lambda entry: abs(entry.time - time))
    if not near or abs(near[0].time - time) > MAX_LIST_AGE_SECONDS:
        return empty_catalogue(time)
    first = near[0]
    second = next((entry for entry in near if 1 < abs(entry.time - first.time) < 10 * MAX_LIST_AGE_SECONDS), None)
    if second is None or not first.names:
        return first._replace(time=time)
    later = dict(zip(second.names, second.directions, strict=True))
    # Lists repeat names now and then; two entries degrees apart are not the same satellite.
    moved = torch.stack(
        [later.get(name, here) - here for name, here in zip(first.names, first.directions, strict=True)]
    )
    moved = moved * (moved.norm(dim=-1, keepdim=True) < 1e-3 * abs(second.time - first.time))
    directions = first.directions + moved * (time - first.time) / (second.time - first.time)
    return Catalogue(first.names, directions / directions.norm(dim=-1, keepdim=True), time)
