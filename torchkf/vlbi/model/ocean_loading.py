"""Ocean tide loading by interpolated admittance, the method of HARDISP (IERS Conventions 2010, 7.1.2)."""

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from torchkf.vlbi.model.earth import from_local, horizon_axes
from torchkf.vlbi.model.epochs import Epochs, doodson_multipliers

# M2 S2 N2 K2 K1 O1 P1 Q1 Mf Mm Ssa: the columns of a BLQ file.
_BLQ_TIDES = "255.555 273.555 245.655 275.555 165.555 145.555 163.555 135.655 075.555 065.455 057.555"
# Doodson number and Cartwright-Edden amplitude (mm) of every line of the potential above 2 mm.
_POTENTIAL = """
055.565 27.93   056.554 -4.92   057.555 -30.99  063.655 -6.73   065.445 2.31    065.455 -35.18  065.465 2.28
073.555 -5.84   075.355 -2.88   075.555 -66.61  075.565 -27.62  075.575 -2.58   083.655 -2.42   085.455 -12.75
085.465 -5.29   093.555 -2.04
125.755 -6.64   127.555 -8.01   135.645 -9.47   135.655 -50.21  137.455 -9.53   145.545 -49.47  145.555 -262.23
147.555 3.42    155.455 7.41    155.655 20.61   155.665 4.14    157.455 3.94    162.556 -7.13   163.555 -122.00
164.556 2.88    165.545 -7.30   165.555 368.65  165.565 50.03   166.554 2.89    167.555 5.25    173.655 3.94
175.455 20.62   175.465 4.09    183.555 3.42    185.555 11.28   185.565 7.23    195.455 2.16
227.655 4.67    235.755 16.02   237.555 19.33   245.645 -4.52   245.655 121.05  247.455 22.99   254.556 -2.17
255.545 -23.59  255.555 632.21  263.655 -4.66   265.455 -17.87  265.655 4.47    272.556 17.19   273.555 294.11
274.554 -2.46   275.555 79.92   275.565 23.82   275.575 2.59    285.455 4.47
"""
_NUMBERS = _POTENTIAL.split()[::2]
_AMPLITUDES = np.array(_POTENTIAL.split()[1::2], dtype=float)
_MULTIPLIERS = doodson_multipliers(_NUMBERS)
_CYCLES_PER_DAY = _MULTIPLIERS @ [0.9661368, 0.0366011, 0.0027379, 0.0003095, 0.0001471, 0.0000001]
_GIVEN = np.array([_NUMBERS.index(number) for number in _BLQ_TIDES.split()])
# The phase convention of the long-period, diurnal and semidiurnal bands.
_BAND_PHASES = np.array([-1, 1j, 1])


def ocean_loading(epochs: Epochs, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Displacements (T, S, 3) in metres of stations (S, 3) with BLQ coefficients (S, 6, 11)."""
    admittance = coefficients[:, :3] * np.exp(-1j * np.radians(coefficients[:, 3:])) / np.abs(_AMPLITUDES[_GIVEN])
    waves = _AMPLITUDES * _BAND_PHASES[_MULTIPLIERS[:, 0]] * np.exp(1j * epochs.doodson @ _MULTIPLIERS.T)
    up, west, south = np.einsum("tg,scg->cts", waves @ _interpolation(), admittance).real
    return from_local(horizon_axes(positions), -west, -south, up)


def _interpolation() -> np.ndarray:
    """Weights (lines, 11) that spread the given tides' admittance over each band; it is held constant beyond them."""
    weights = np.zeros((len(_NUMBERS), len(_GIVEN)))
    for band in range(3):
        lines, given = _MULTIPLIERS[:, 0] == band, np.flatnonzero(_MULTIPLIERS[_GIVEN, 0] == band)
        given = given[np.argsort(_CYCLES_PER_DAY[_GIVEN[given]])]
        nodes, unit = _CYCLES_PER_DAY[_GIVEN[given]], np.eye(len(_GIVEN))[given]
        curve = CubicSpline(nodes, unit, bc_type="natural") if band else make_interp_spline(nodes, unit, k=1)
        weights[lines] = curve(np.clip(_CYCLES_PER_DAY[lines], nodes[0], nodes[-1]))
    return weights
