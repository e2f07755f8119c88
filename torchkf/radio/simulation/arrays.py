"""Real arrays, and their baselines as the Earth turns."""

import math

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf.radio.io.layouts import read_layout
from torchkf.radio.simulation.scenario import Scenario
from torchkf.visibilities.data import Layout, Observation
from torchkf.visibilities.sky.model import uvw_axes

_DAY = 86400.0
_MJD_ZERO = 2400000.5
_TT_MINUS_UTC = 67.184
_EPOCH = 56740 * _DAY  # 24 March 2014
_SIDEREAL_RATE = 7.292115e-5
_LOFAR_STATIONS = 55
_SUB_BAND_WIDTH = 195312.5


def lofar_layout() -> Layout:
    """The 62 Dutch high-band fields, from the central CS002HBA0 outward."""
    require("astro", "lofarantpos")
    from lofarantpos.db import LofarAntennaDatabase

    # The database is in ETRS, which has drifted less than a metre from ITRF, and all stations together.
    centres = LofarAntennaDatabase().phase_centres
    names = [name for name in centres if (name[:2], name[5:]) in (("CS", "HBA0"), ("CS", "HBA1"), ("RS", "HBA"))]
    names.sort(key=lambda name: float(np.linalg.norm(centres[name] - centres["CS002HBA0"])))
    return Layout(tuple(names), torch.from_numpy(np.stack([centres[name] for name in names])))


def wsrt_layout() -> Layout:
    """Westerbork's east-west line: ten fixed dishes 144 m apart, and two movable pairs, the first 36 m beyond them."""
    require("astro", "erfa")
    import erfa

    along = torch.tensor([144.0 * dish for dish in range(10)] + [1332, 1404, 2628, 2700], dtype=torch.float64)
    longitude, latitude = math.radians(6.6073), math.radians(52.9153)
    # The line runs due east at the middle of the fixed dishes.
    middle = torch.from_numpy(erfa.gd2gc(1, longitude, latitude, 60.0))
    bearing = longitude - (along.mean() - along[:10].mean()) / middle[:2].norm()
    east = torch.stack([-bearing.sin(), bearing.cos(), torch.zeros_like(bearing)])
    return Layout(tuple(f"RT{dish:X}" for dish in range(14)), middle + (along - along.mean())[:, None] * east)


def choose_layout(scenario: Scenario) -> Layout:
    """The scenario's stations."""
    if scenario.telescope:
        layout = lofar_layout() if scenario.telescope == "LOFAR" else wsrt_layout()
    else:
        layout = scenario.layout if isinstance(scenario.layout, Layout) else read_layout(scenario.layout)
    total = len(layout.names)
    default = _LOFAR_STATIONS if scenario.telescope == "LOFAR" else total
    count = default if scenario.stations is None else scenario.stations
    if not 3 <= count <= total:
        raise InputError(f"stations must be from 3 to the layout's {total}, not {count}")
    chosen = torch.linspace(0, total - 1, count, dtype=torch.float64).round().long()
    return Layout(tuple(layout.names[index] for index in chosen.tolist()), layout.positions[chosen].double())


def latitude(layout: Layout) -> float:
    """Geocentric, radians."""
    centre = layout.positions.mean(0)
    return math.asin(centre[2] / centre.norm())


def plan_observation(scenario: Scenario, layout: Layout, phase_centre: tuple[float, float]) -> Observation:
    """All baselines and the band of a completed scenario, at times centred on the field's transit."""
    assert scenario.interval and scenario.channels and scenario.low_frequency and scenario.high_frequency  # noqa: PT018
    x, y, _ = layout.positions.mean(0).tolist()
    toward = terrestrial_axes(phase_centre, torch.tensor([_EPOCH], dtype=torch.float64))[0, 2]
    transit = _EPOCH + (math.atan2(toward[1], toward[0]) - math.atan2(y, x)) % math.tau / _SIDEREAL_RATE
    frequencies = torch.linspace(
        scenario.low_frequency, scenario.high_frequency, scenario.channels, dtype=torch.float64
    )
    spacing = float(frequencies[1] - frequencies[0]) if scenario.channels > 1 else _SUB_BAND_WIDTH
    antenna1, antenna2 = torch.triu_indices(len(layout.names), len(layout.names), 1)
    return Observation(
        stations=layout.names,
        positions=layout.positions,
        antenna1=antenna1,
        antenna2=antenna2,
        phase_centre=phase_centre,
        frequencies=frequencies,
        correlations={1: ("XX",), 2: ("XX", "YY"), 4: ("XX", "XY", "YX", "YY")}[scenario.correlations],
        times=round(transit) + scenario.interval * (torch.arange(scenario.steps).double() - scenario.steps // 2),
        interval=float(scenario.interval),
        channel_widths=torch.full_like(frequencies, spacing),
        telescope=scenario.telescope,
    )


def terrestrial_axes(phase_centre: tuple[float, float], times: Tensor) -> Tensor:
    """The u, v and w axes as rows in ITRF, (time, 3, 3). UT1 is taken for UTC, and polar motion is left out."""
    require("astro", "erfa")
    import erfa

    days = times.numpy() / _DAY
    rotation = erfa.c2t00b(_MJD_ZERO, days + _TT_MINUS_UTC / _DAY, _MJD_ZERO, days, 0.0, 0.0)
    return uvw_axes(*torch.tensor(phase_centre, dtype=torch.float64)) @ torch.from_numpy(rotation).mT
