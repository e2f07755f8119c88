"""Our files in the hands of DP3 and losoto, and theirs in ours."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.radio.io import sets
from tests.radio.io.sets import read, stacked
from tests.radio.peers import dp3, losoto, needs_dp3, needs_losoto
from tests.radio.reference_data import unpack
from torchkf.radio import Scenario, Solutions, SolutionTable, apply, simulate
from torchkf.radio.beam import with_beam
from torchkf.radio.io import MeasurementSet, read_h5parm, read_sky_model, write_h5parm
from torchkf.visibilities.solutions.tables import numbered, over_windows, polar_tables

pytestmark = needs_dp3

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
implied, POINT, 01:39:00, 32.30.00, 4, 1, 0.5, 0.2, , [-0.7], , , , , , 2.5
untyped, , 01:38:00, 32.10.00, 4, , , , , , y, 200, 40, 30
behind, POINT, 13:41:10, -00.30.00, 4
"""
PREDICT = ("msout=.", "msout.datacolumn=MODEL_DATA")


def simulated(folder, **options):
    return simulate(Scenario(stations=10, steps=4, channels=8, noise=0.0, **options), folder, quiet=True)


def misfit(path):
    steps = read(path, model_column="MODEL_DATA")[1]
    return float((stacked(steps, "data") - stacked(steps, "model")).norm() / stacked(steps, "data").norm())


@pytest.mark.filterwarnings("ignore:.*no Type")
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


def every_kind(observation):
    """A table of each kind that the calibrator writes, from the receiver to the sky."""
    generator = torch.Generator().manual_seed(1)
    labels = {"time": observation.times, "freq": observation.frequencies, "ant": observation.stations}
    labels |= {"pol": ("XX", "YY"), "window": ("0", "1")}

    def table(kind, names, size, level=0.0):
        axes = {name: labels[name] for name in names.split()}
        values = torch.randn([len(each) for each in axes.values()], generator=generator, dtype=torch.float64)
        return SolutionTable(kind, axes, level + size * values)

    windows = replace(observation, windows=torch.tensor([0, 0, 0, 0, 0, 0, 1, 1]))
    axes = {"freq": observation.frequencies, "ant": observation.stations, "pol": sets.LINEAR}
    leakage = torch.eye(2).flatten() + 0.1 * torch.randn(8, 10, 4, dtype=torch.complex128, generator=generator)
    tables = [
        over_windows(table("phase", "time window ant pol", 1.0), windows),
        table("clock", "ant pol", 1e-8),
        table("amplitude", "freq ant pol", 0.1, 1.0),
        *polar_tables(axes, leakage),
        table("rotationmeasure", "time ant", 0.1),
    ]
    return Solutions(numbered(tables), stations=observation.stations, positions=observation.positions)


def assert_same_data(folder, theirs, **options):
    ours, theirs = stacked(read(folder, **options)[1], "data"), stacked(read(theirs)[1], "data")
    assert (ours - theirs).norm() < 1e-5 * theirs.norm()


def test_dp3_applies_every_kind_of_table_as_we_do(tmp_path):
    write_h5parm(tmp_path / "s.h5", every_kind(simulated(tmp_path).observation))
    names = ("phase000", "clock000", "amplitude000", "fulljones", "rotationmeasure000")
    steps = [f"applycal.steps=[{','.join(names)}]", *(f"applycal.{name}.correction={name}" for name in names)]
    steps += ["applycal.fulljones.soltab=[amplitude001,phase001]", "applycal.parmdb=s.h5"]
    dp3(tmp_path, "msin=simulation.ms", "msout=out.ms", "steps=[applycal]", *steps)
    assert_same_data(tmp_path / "simulation.ms", tmp_path / "out.ms", apply=tmp_path / "s.h5")


@pytest.mark.parametrize("mode", ["fulljones", "rotation+diagonal", "tec+delay"])
def test_we_apply_dp3s_solutions_as_it_does(tmp_path, mode):
    simulated(tmp_path, effects="gain")
    solve = (
        f"mode={mode}",
        "sourcedb=one.skymodel",
        "h5parm=s.h5",
        "maxiter=3",
        "solint=2",
        "nchan=1" if "tec" in mode else "nchan=3",
    )
    (tmp_path / "one.skymodel").write_text("FORMAT = Name, Ra, Dec, I\na, 01:37:41, 33.09.35, 10")
    dp3(tmp_path, "msin=simulation.ms", "msout=", "steps=[ddecal]", *(f"ddecal.{setting}" for setting in solve))
    names = ["fulljones"] if mode == "fulljones" else list(read_h5parm(tmp_path / "s.h5").tables)
    steps = [f"applycal.steps=[{','.join(names)}]", *(f"applycal.{name}.correction={name}" for name in names)]
    steps += ["applycal.fulljones.soltab=[amplitude000,phase000]", "applycal.parmdb=s.h5"]
    dp3(tmp_path, "msin=simulation.ms", "msout=out.ms", "steps=[applycal]", *steps)
    apply(tmp_path / "simulation.ms", tmp_path / "s.h5", nearest=True, quiet=True)
    assert_same_data(tmp_path / "simulation.ms", tmp_path / "out.ms", column="CORRECTED_DATA")


@needs_losoto
def test_what_losoto_changes_is_applied(tmp_path):
    observation = simulated(tmp_path).observation
    solutions = every_kind(observation)
    write_h5parm(tmp_path / "s.h5", solutions)
    (tmp_path / "edit.parset").write_text("[a]\noperation = RESET\nsoltab = [sol000/amplitude000, sol000/phase000]\n")
    losoto(tmp_path, "s.h5", "edit.parset")
    rest = {name: table for name, table in solutions.tables.items() if name not in ("amplitude000", "phase000")}
    found, expected = (
        stacked(read(tmp_path / "simulation.ms", apply=each)[1], "data")
        for each in (tmp_path / "s.h5", Solutions(rest))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("applied", [None, "full", "array_factor", "element"])
def test_the_beam_is_dp3s(test_data, tmp_path, applied):
    pytest.importorskip("everybeam")
    path = unpack(test_data / "radio" / "lofar_hba_3c48", tmp_path)
    # Two neighbours share a value of the beam, a third of their patch does not, and one source is polarised.
    (tmp_path / "sky.txt").write_text(
        "FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, MajorAxis, MinorAxis, Orientation\n, , p, 01:45:00, 34.00.00\n"
        "a, POINT, p, 01:45:00, 34.00.00, 9\nb, POINT, p, 01:45:02, 34.00.40, 1\n"
        "c, GAUSSIAN, p, 01:45:00, 34.20.00, 3, , , 90, 40, 30\nd, POINT, , 01:30:00, 31.00.00, 5, 1, 2\n"
    )
    steps = ["steps=[predict,applybeam]", f"applybeam.beammode={applied}"] if applied else ["steps=[predict]"]
    dp3(tmp_path, f"msin={path}", "msout=out.ms", *steps, "predict.sourcedb=sky.txt", "predict.usebeammodel=true")
    with MeasurementSet(tmp_path / "out.ms") as data:
        found = list(with_beam(data, read_sky_model(tmp_path / "sky.txt")))
    theirs = stacked(found, "data")
    assert 1 < theirs.abs().max() < math.inf
    np.testing.assert_allclose(stacked(found, "model"), theirs, rtol=0, atol=1e-4 * float(theirs.abs().max()))
