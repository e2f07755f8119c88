"""The usual weather of each station and season: GPT3 and the mapping functions VMF3 (Landskron and Boehm 2018)."""

from dataclasses import dataclass

import erfa
import numpy as np
from scipy.special import lpmv

from torchkf.vlbi.model import troposphere
from torchkf.vlbi.model.earth import geodetic
from torchkf.vlbi.model.grid import GlobalGrid

GPT3_COLUMNS = 62  # after the latitude and longitude
VMF3_DEGREE = 12
_GRAVITY_OVER_GAS_CONSTANT = 9.80665 * 28.965e-3 / 8.3143  # K / m, for dry air


@dataclass(frozen=True)
class Climate:
    """Values at T epochs for S stations."""

    pressure: np.ndarray  # (T, S) hPa
    temperature: np.ndarray  # (T, S) Celsius; NaN if there is no model
    hydrostatic: np.ndarray  # (3, T, S) a, b and c of the mapping function, at sea level
    wet: np.ndarray  # (3, T, S)


def climate(
    positions: np.ndarray, mjd: np.ndarray, gpt3: GlobalGrid | None = None, vmf3: np.ndarray | None = None
) -> Climate:
    """By GPT3 and VMF3. Without the first, the standard atmosphere; without either, Niell's mapping functions."""
    longitude, latitude, height = geodetic(positions)
    niell = troposphere.niell_coefficients(latitude, mjd)
    if gpt3 is None:
        pressure = np.broadcast_to(troposphere.standard_pressure(height), niell[0][0].shape)
        return Climate(pressure, np.full(pressure.shape, np.nan), *niell)
    nodes, weights = gpt3.corners(positions)
    pressure, temperature, humidity, lapse, dry, wet = (
        np.einsum("tk,sck->tsc", seasons(mjd), nodes[..., start : start + 5]) for start in (0, 5, 10, 15, 22, 27)
    )
    above = height[:, None] - nodes[..., 20] - nodes[..., 21]  # less the geoid's undulation and the node's height
    pressure = pressure / 100 * np.exp(-_GRAVITY_OVER_GAS_CONSTANT * above / (temperature * (1 + 0.6077e-3 * humidity)))
    at_nodes = pressure, temperature + lapse / 1000 * above - 273.15, dry / 1000, wet / 1000
    pressure, temperature, dry, wet = ((values * weights).sum(axis=-1) for values in at_nodes)
    if vmf3 is None:
        return Climate(pressure, temperature, *niell)
    b_dry, b_wet, c_dry, c_wet = vmf3_terms(vmf3, longitude, latitude, mjd)
    return Climate(pressure, temperature, np.array([dry, b_dry, c_dry]), np.array([wet, b_wet, c_wet]))


def seasons(mjd: np.ndarray) -> np.ndarray:
    """1, and the cosine and sine of the annual and of the semiannual wave (T, 5). 1 January is day 1."""
    day = mjd - erfa.cal2jd(erfa.jd2cal(erfa.DJM0, mjd)[0], 1, 1)[1] + 1
    angle = 2 * np.pi * day / 365.25
    return np.column_stack([np.ones_like(angle), np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])


def vmf3_terms(table: np.ndarray, longitude: np.ndarray, latitude: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """Hydrostatic b, wet b, hydrostatic c and wet c (4, T, S) from their spherical harmonics (4, 2, 91, 5)."""
    degree, order = (index[:, None] for index in np.tril_indices(VMF3_DEGREE + 1))
    legendre = (-1.0) ** order * lpmv(order, degree, np.sin(latitude))  # without the sign of Condon and Shortley
    harmonics = legendre * np.array([np.cos(order * longitude), np.sin(order * longitude)])
    return seasons(mjd) @ np.einsum("qphk,phs->qks", table, harmonics)
