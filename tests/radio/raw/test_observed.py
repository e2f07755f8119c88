"""Observed raw data, against the figures of CASA 6.7.0 that `experiments/calibration/casa.py` measures."""

import shutil

import h5py
import pytest

from experiments.calibration.casa import fresh, unpacked
from experiments.calibration.score import score, withhold
from torchkf import InputError
from torchkf.radio import apply, calibrate
from torchkf.visibilities.sky.model import SkyModel

pytestmark = pytest.mark.filterwarnings("ignore:.*set to 0 and flagged", "ignore:not locked")

NGC = "radio_raw/vla_ngc5921/ngc5921.ms.tar.gz"
SETS = {
    "3C286": (NGC, 1, 0.03733, {}),
    "1445+099": (NGC, 2, 0.1815, {}),
    "J1008": ("radio_raw/vla_j1008/j1008.ms.tar.gz", None, 0.9553, {"7": "no signal", "12": "no signal"}),
    "1934-638": ("radio_raw/atca_1934/atca_1934.ms.tar.gz", None, 0.00878, {}),
}


@pytest.mark.parametrize("name", SETS)
def test_withheld_data_are_predicted_as_well_as_by_casa(test_data, tmp_path, name):
    archive, scan, casa, faults = SETS[name]
    raw = unpacked(test_data / archive, scan, tmp_path / "set")
    withhold(held := fresh(raw, "held.ms"))
    result = calibrate(held, solve="auto", output=tmp_path / "s.h5", quiet=True)
    apply(
        work := fresh(raw, "work.ms"), tmp_path / "s.h5", corrected_column="CORRECTED_DATA", overwrite=True, quiet=True
    )
    assert score(raw, work, withheld=True)[0] < 1.02 * casa
    stations = result.summary["stations"].items()
    assert {name: x["fault"] for name, x in stations if not x["locked"] and x["fault"] != "no data"} == faults
    plain = calibrate(raw, quiet=True).summary
    assert not plain["locked"]
    assert ("bandpass" in plain["missing"]) == (name != "J1008")  # too faint for one: gains alone leave 0.956


@pytest.mark.slow
def test_the_flux_scale_and_a_scan_that_was_left_out(test_data, tmp_path):
    raw = unpacked(test_data / NGC, None, tmp_path / "set")
    result = calibrate(raw, solve="auto", field="0,1", scan="!4", plot=tmp_path / "page.png", quiet=True)
    assert result.locked
    assert result.summary["fields"]["1445+09900002_0"]["flux"] == pytest.approx(2.525, rel=0.02)
    apply(work := fresh(raw, "work.ms"), result.solutions, field=1, corrected_column="CORRECTED_DATA", overwrite=True)
    residual, flux = score(raw, work, scan=4)
    assert residual < 1.002 * 0.1851
    assert flux == pytest.approx(2.525, rel=0.02)


def test_a_drift_scan_is_calibrated_unless_directions_matter(test_data, tmp_path):
    data = shutil.copyfile(test_data / "radio_raw/atca_1934/atca_1934.uvh5", tmp_path / "drift.uvh5")
    with h5py.File(data, "r+") as file:
        del file["Header/phase_center_catalog"], file["Header/phase_center_id_array"]
        file["Header"].update({"phase_type": b"drift", "object_name": b"zenith"})
    assert calibrate(data, solve="auto", channel="900~963", quiet=True).locked
    with pytest.raises(InputError, match="phase the data"):
        calibrate(data, SkyModel.points([1.0], [0.3], [1.0]))


def test_a_corrected_copy_needs_no_more_calibration(test_data, tmp_path):
    data, copy = test_data / "radio_raw/atca_1934/atca_1934.uvh5", tmp_path / "corrected.uvh5"
    calibrate(data, solve="auto", output=tmp_path / "s.h5", corrected_output=copy, quiet=True)
    for again in (calibrate(copy, quiet=True), calibrate(data, apply=tmp_path / "s.h5", quiet=True)):
        assert again.locked
        assert (again.solutions["amplitude"].values - 1).abs().max() < 1e-3
