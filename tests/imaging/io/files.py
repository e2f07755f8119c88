"""Small files in the instruments' formats, written from their descriptions."""

import json

import h5py
import numpy as np

from tests.imaging import skies
from torchkf.imaging.io.stations import find_station

XST_NAME = "20201111_130807_sb300_xst.dat"
OUTER = {"station": "CS501", "antenna_set": "LBA_OUTER"}
TART_HZ = 1575.42e6
SATELLITES = [(20.0, 60.0, 0.1), (130.0, 40.0, 0.08), (250.0, 50.0, 0.06), (320.0, 25.0, 0.05)]


def station_matrices(steps=2, antenna_set="LBA_OUTER"):
    """(step, 96, 96) of an unpolarised source, and of its two polarisations (step, 2, 48, 48)."""
    positions = find_station("CS501", antenna_set).positions
    hands = np.stack([skies.matrices(positions, [(90.0, 50.0, 0.05)], steps, seed=seed) for seed in (0, 1)], 1)
    full = np.zeros((steps, 96, 96), complex)
    full[:, ::2, ::2], full[:, 1::2, 1::2] = hands[:, 0], hands[:, 1]
    return full, hands


def caltable_bytes(gains, station="CS501", antenna_set="LBA_OUTER"):
    keys = f"CalTableHeader.Observation.Station = {station}\nCalTableHeader.Observation.AntennaSet = {antenna_set}\n"
    return f"HeaderStart\n{keys}HeaderStop\n".encode() + np.tile(gains, (512, 1)).astype("<c16").tobytes()


def tart(steps=1, antennas=6):
    """Positions, pairs, visibilities as stored, the stored gains and phases, and the calibrated matrices."""
    positions, rng = skies.layout(antennas, 0.6), np.random.default_rng(0)
    clean = skies.matrices(positions, SATELLITES, steps, frequency=TART_HZ)
    gains, phases = rng.uniform(1, 2, antennas), rng.uniform(-3, 3, antennas)
    g, (i, j) = gains * np.exp(1j * phases), np.triu_indices(antennas, 1)
    return positions, np.stack([i, j], 1), clean[:, i, j] / (g[i].conj() * g[j]), gains, phases, clean


def source_list():
    return [{"name": f"sat {k}", "az": az, "el": el, "r": 2e7} for k, (az, el, _) in enumerate(SATELLITES)]


def tart_document(antennas=6):
    positions, pairs, visibilities, gains, phases, _ = tart(antennas=antennas)
    rows = [
        {"i": i, "j": j, "re": v.real, "im": v.imag} for (i, j), v in zip(pairs.tolist(), visibilities[0], strict=True)
    ]
    return {
        "info": {"info": {"name": "Réunion", "operating_frequency": TART_HZ, "location": {"lat": -21.1, "lon": 55.5}}},
        "ant_pos": positions.tolist(),
        "gains": {"gain": gains.tolist(), "phase_offset": phases.tolist()},
        "data": [[{"timestamp": "2020-11-11T13:08:07.000Z", "data": rows}, source_list()]],
    }


def write_tart_hdf5(path, antennas=6, **changes):
    positions, pairs, visibilities, gains, phases, _ = tart(2, antennas)
    datasets = {
        "vis": visibilities,
        "baselines": pairs,
        "antenna_positions": positions,
        "gains": gains,
        "phases": phases,
        "phase_elaz": [90.0, 0.0],
        "timestamp": ["2020-11-11T13:08:07", "2020-11-11T17:08:08.025+04:00"],
        "config": [json.dumps({"frequency": TART_HZ, "lat": -21.1, "lon": 55.5})],
    }
    with h5py.File(path, "w") as file:
        for key, value in (datasets | changes).items():
            if value is not None:
                file[key] = value
    return path


def npz_arrays(steps=2, antennas=5):
    positions = skies.layout(antennas)
    covariance = skies.matrices(positions, [(60.0, 55.0, 0.05)], steps)
    return {"covariance": covariance, "positions": positions, "frequency": skies.FREQUENCY}
