"""Our files in DP3's hands, and its files in ours. These run where ``DP3.py`` is on the path."""

import os
import shutil
import subprocess

import pytest

from tests.radio.io.sets import read, stacked
from torchkf.radio import Scenario, simulate
from torchkf.radio.io import MeasurementSet

pytestmark = pytest.mark.skipif(not shutil.which("DP3.py"), reason="needs DP3: pip install dp3")

SKY = """\
FORMAT = Name, Type, Ra, Dec, I, Q, U, V, ReferenceFrequency='150e6', SpectralIndex='[]', LogarithmicSI, MajorAxis, \
MinorAxis, Orientation, OrientationIsAbsolute, RotationMeasure, PolarizedFraction, PolarizationAngle, \
ReferenceWavelength
log, POINT, 01:41:10, 33.50.00, 40, 1, 0.5, 0.2, , [-0.7, 0.2], true
polynomial, POINT, 01:40:00, 33.00.00, 4, 1, 0.5, 0.2, , [-0.7, 0.2], false
absolute, GAUSSIAN, 03:41:10, 53.50.00, 4, , , , , , , 200, 40, 30, true
relative, GAUSSIAN, 03:00:10, 50.00.00, 4, , , , , , , 200, 40, 30
fraction, POINT, 01:42:00, 34.00.00, 4, , , 0.2, , [-0.7], , , , , , 2.5, 0.1, 0.3
wavelength, POINT, 01:43:00, 32.00.00, 4, 1, 0.5, 0.2, , [-0.7], , , , , , 2.5, , , 2.1
behind, POINT, 13:41:10, -00.30.00, 4
"""
PREDICT = ("msout=.", "msout.datacolumn=MODEL_DATA")


def dp3(folder, *settings):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(["DP3.py", "numthreads=1", *settings], cwd=folder, env=environment, check=True, capture_output=True)


def simulated(folder, **options):
    return simulate(Scenario(stations=10, steps=4, channels=8, noise=0.0, **options), folder, quiet=True)


def misfit(path):
    steps = read(path, model_column="MODEL_DATA")[1]
    return float((stacked(steps, "data") - stacked(steps, "model")).norm() / stacked(steps, "data").norm())


@pytest.mark.parametrize("sky", ["given.skymodel", "sky.skymodel"])
def test_dp3_predicts_the_same_sky(tmp_path, sky):
    (tmp_path / "given.skymodel").write_text(SKY)
    simulated(tmp_path, effects="none", sky=tmp_path / "given.skymodel")
    dp3(tmp_path, "msin=simulation.ms", *PREDICT, "steps=[predict]", f"predict.sourcedb={sky}")
    assert misfit(tmp_path / "simulation.ms") < 1e-6


def test_dp3_removes_the_true_station_terms(tmp_path):
    names = list(simulated(tmp_path, effects="clock,tec,gain").truth.tables)
    steps = [f"applycal.steps=[{','.join(names)}]", *(f"applycal.{name}.correction={name}" for name in names)]
    dp3(tmp_path, "msin=simulation.ms", "msout=out.ms", "steps=[applycal]", "applycal.parmdb=truth.h5", *steps)
    dp3(tmp_path, "msin=out.ms", *PREDICT, "steps=[predict]", "predict.sourcedb=sky.skymodel")
    assert misfit(tmp_path / "out.ms") < 1e-6


def test_dp3_applies_the_true_screen(tmp_path):
    simulated(tmp_path, effects="screen")
    settings = ("type=h5parmpredict", "sourcedb=sky.skymodel", "applycal.parmdb=truth.h5", "applycal.correction=tec000")
    dp3(tmp_path, "msin=simulation.ms", *PREDICT, "steps=[a]", *(f"a.{setting}" for setting in settings))
    assert misfit(tmp_path / "simulation.ms") < 1e-6


def test_a_compressed_set_takes_a_column_that_dp3_reads(tmp_path):
    expected = simulated(tmp_path).tensors()["data"]
    dp3(tmp_path, "msin=simulation.ms", "msout=packed.ms", "msout.storagemanager=dysco", "steps=[]")
    with MeasurementSet(tmp_path / "packed.ms") as source, source.write_column("TWICE") as write:
        for step in source:
            write(step.step, 2 * step.data)
    dp3(tmp_path, "msin=packed.ms", "msin.datacolumn=TWICE", "msout=out.ms", "steps=[]")
    assert 0 < (stacked(read(tmp_path / "out.ms")[1], "data") / 2 - expected).norm() < 0.01 * expected.norm()
