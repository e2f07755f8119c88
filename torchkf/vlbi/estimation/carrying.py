"""What one session hands to the next: Earth orientation, its rates, and the positions of the stations in both.

Clocks and weather start anew. Each session has ambiguities of its own, and finds its weather within a few scans.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchkf.filters.sweep import Adjoint
from torchkf.models import Gaussian
from torchkf.vlbi.estimation.noise import TYPICAL_EOP
from torchkf.vlbi.estimation.states import ParameterLayout

# The corrections to the a priori are constant or straight within a session. These variances a day free them between
# sessions, widely enough for an a priori that is only a prediction.
_RATE_NOISE = np.array([0.2, 0.2, 0.03]) ** 2  # (mas a day)^2, (ms a day)^2
_NUTATION_NOISE = 0.1**2  # mas^2
_POSITION_DAYS = 30.0  # the time in which a station forgets its offset from the catalogue, which is mostly loading


class Ending(NamedTuple):
    """A session's last belief, at the date ``mjd`` and after ``span`` days."""

    belief: Gaussian
    layout: ParameterLayout
    mjd: float
    span: float
    stations: dict[str, int]  # those whose positions may be carried, by `station_key`


def station_key(name: str, frame: str | None, position: np.ndarray) -> str:
    """Equal for two sessions if the station's corrections in them are to the same a priori."""
    return f"{name} {frame or position.round(3).tolist()}"


def carry(
    ending: Ending, fresh: Gaussian, layout: ParameterLayout, mjd: float, stations: dict[str, int], *, ut1_only: bool
) -> tuple[Gaussian, torch.Tensor]:
    """The prior of a session that starts at ``mjd``, and the transition (n, n_before) that leads to it.

    A state keeps its ``fresh`` prior if the past knows less of it, as after a long gap.
    """
    before, gap = ending.layout, mjd - ending.mjd
    mean, cov = fresh.mean.cpu().numpy().copy(), fresh.cov.cpu().numpy().copy()
    F, Q = np.zeros((len(mean), len(ending.belief.mean))), np.zeros_like(cov)
    values, rates, elapsed = layout.eop[:3], layout.eop_rate, ending.span + abs(gap)
    F[layout.eop, before.eop] = F[rates, before.eop_rate] = 1
    F[values, before.eop_rate] = gap
    Q[rates, rates] = noise = _RATE_NOISE * elapsed
    Q[values, rates] = Q[rates, values] = gap * noise
    Q[values, values] = gap**2 * noise + abs(gap) * np.array([TYPICAL_EOP[name] for name in ("pole", "pole", "ut1")])
    Q[layout.eop[3:], layout.eop[3:]] = _NUTATION_NOISE * elapsed
    if ut1_only:  # the rest of its Earth orientation was the a priori's, and is so again
        F[np.concatenate([np.delete(layout.eop, 2), rates[:2]])] = 0
    memory = np.exp(-elapsed / _POSITION_DAYS)
    for key in stations.keys() & ending.stations.keys():
        states = layout.position[stations[key]]
        F[states, before.position[ending.stations[key]]] = memory
        Q[states, states] = (1 - memory**2) * cov[states, states]
    spread = F @ ending.belief.cov.cpu().numpy() @ F.T + Q
    carried = F.any(axis=1) & (spread.diagonal() < cov.diagonal())
    F[~carried] = 0
    block = np.ix_(carried, carried)
    mean[carried], cov[block] = F[carried] @ ending.belief.mean.cpu().numpy(), spread[block]
    return Gaussian(fresh.mean.new_tensor(mean), fresh.mean.new_tensor(cov)), fresh.mean.new_tensor(F)


def carry_back(first: Adjoint, transition: torch.Tensor) -> Adjoint:
    """What a session's data, and those after it, say of the last state of the session before."""
    return Adjoint(first.score @ transition, transition.mT @ first.information @ transition)
