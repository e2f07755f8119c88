"""Observed data, and data that DP3 simulated."""

import json
import math
import warnings
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

from tests.radio.peers import dp3, losoto, needs_dp3, needs_losoto
from tests.radio.reference_data import unpack
from tests.radio.solver.cases import rms
from torchkf.cli.main import main
from torchkf.radio import Scenario, SkyModel, calibrate, simulate
from torchkf.radio.io import MeasurementSet, read_h5parm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ORACLE, OBSERVED = "radio/dp3_clocktec_oracle", "radio/lofar_hba_3c48"


def column(path, name):
    with MeasurementSet(path, column=name, parallel_hands=True) as data:
        return torch.stack([step.data for step in data])


def run(folder, scratch, solve, *more):
    path, sky = unpack(folder, scratch), next(folder.glob("*.skymodel"))
    arguments = [
        path,
        "--sky",
        sky,
        "--solve",
        solve,
        "-o",
        scratch / "out.h5",
        "--summary",
        scratch / "run.json",
        *more,
    ]
    assert main(["calibrate", *map(str, arguments), "--quiet"]) == 0
    return path, read_h5parm(scratch / "out.h5"), json.loads((scratch / "run.json").read_text())


def test_gains_on_3c48(test_data, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*belong to baselines")
        path, solutions, summary = run(test_data / OBSERVED, tmp_path, "gain", "--residual-column", "RESIDUAL")
    assert summary["locked"]
    assert any("belong to baselines" in note for note in summary["notes"])
    assert rms(column(path, "RESIDUAL")) / rms(column(path, "DATA")) < 0.22
    ours, theirs = solutions["amplitude"], read_h5parm(test_data / OBSERVED / "dp3_gaincal_diagonal.h5")["amplitude"]
    dead = solutions.stations.index("RS307HBA")
    assert not ours.weights[:, dead].any()
    assert not solutions["phase"].weights[:, dead].any()
    assert (ours.values / theirs.values.squeeze() - 1)[ours.valid].abs().nanmedian() < 0.05


@pytest.mark.slow
def test_clock_and_tec_of_the_oracle(test_data, tmp_path):
    path, solutions, summary = run(test_data / ORACLE, tmp_path, "clock,tec", "--corrected-column", "CORRECTED_DATA")
    truth = read_h5parm(test_data / ORACLE / "truth.h5")
    assert (summary["locked"], summary["steps"]) == (True, 60)
    assert rms(solutions["clock"].values - truth["clock"].values) < 1e-14
    assert rms(solutions["tec"].values - truth["tec"].values) < 1e-7
    torch.testing.assert_close(column(path, "CORRECTED_DATA"), column(path, "MODEL_DATA"), rtol=0, atol=1e-3)
    by_column = calibrate(path, model_column="MODEL_DATA", solve="clock,tec", quiet=True)
    assert rms(by_column.values["clock"] - truth["clock"].values) < 1e-14


def test_the_oracle_at_snr_2(test_data, tmp_path):
    folder, generator = test_data / ORACLE, torch.Generator().manual_seed(0)
    path, truth = unpack(folder, tmp_path), read_h5parm(folder / "truth.h5")
    sigma = rms(column(path, "DATA")) / 2

    class Noisy(MeasurementSet):
        def steps(self, start=0, stop=None):
            for step in super().steps(start, stop):
                yield replace(
                    step,
                    data=step.data + sigma * torch.randn(step.data.shape, dtype=step.data.dtype, generator=generator),
                )

    with Noisy(path) as data:
        result = calibrate(data, folder / "oracle.skymodel", "clock,tec", quiet=True)
    assert rms(result.values["clock"] - truth["clock"].values) < 1e-10
    assert rms(result.values["tec"] - truth["tec"].values) < 2e-3


@pytest.mark.parametrize(("name", "bound"), [("lofar_hba_raw_demix", 0.6), ("wsrt_3c343", 0.24)])
def test_gains_against_a_central_source(test_data, tmp_path, name, bound):
    """Least squares at each step leaves 0.594 and 0.214."""
    with MeasurementSet(unpack(test_data / "radio" / name, tmp_path), parallel_hands=True) as data:
        ra, dec = data.observation.phase_centre
        # One point source is a poor model of Westerbork's field, and the verdict says so.
        with pytest.warns(UserWarning, match="check the sky model") if "wsrt" in name else nullcontext():
            result = calibrate(data, SkyModel.points([ra], [dec], [1.0]), "gain", quiet=True)
        residuals, values = zip(*((result.residuals(step), step.data) for step in data), strict=True)
    assert rms(torch.stack(residuals)) < bound * rms(torch.stack(values))


@needs_dp3
@pytest.mark.parametrize(
    ("folder", "solve", "tables"),
    [
        (ORACLE, "clock,tec", ("clock", "tec")),
        (OBSERVED, "phase", ("phase",)),
        (OBSERVED, "gain", ("amplitude", "phase")),
    ],
)
def test_dp3_applies_our_solutions_as_we_do(test_data, tmp_path, folder, solve, tables):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not locked")  # phases alone leave the amplitudes unexplained
        warnings.filterwarnings("ignore", ".*belong to baselines")
        path = run(test_data / folder, tmp_path, solve, "--corrected-column", "OURS")[0]
    steps = [f"applycal.{name}.correction={name}000" for name in tables]
    dp3(
        tmp_path,
        f"msin={path}",
        f"msout={tmp_path}/dp3.ms",
        "steps=[applycal]",
        f"applycal.parmdb={tmp_path}/out.h5",
        f"applycal.steps=[{','.join(tables)}]",
        *steps,
    )
    ours = column(path, "OURS")
    assert rms(ours - column(tmp_path / "dp3.ms", "DATA")) < 1e-5 * rms(ours)


@needs_dp3
@pytest.mark.parametrize(
    ("options", "table"),
    [({"solve": "clock,screen"}, "tec000"), ({"solve": "phase", "per_patch": "phase"}, "phase000")],
)
def test_dp3_predicts_with_our_solutions_for_each_direction(tmp_path, options, table):
    effects = "screen" if "per_patch" not in options else "phase"
    simulate(
        Scenario(stations=10, channels=8, steps=3, sources=3, effects=effects, snr=math.inf),
        output=tmp_path,
        quiet=True,
    )
    path, sky = tmp_path / "simulation.ms", tmp_path / "sky.skymodel"
    calibrate(path, sky, output=tmp_path / "out.h5", quiet=True, **options)
    steps = [
        "steps=[h5parmpredict]",
        f"h5parmpredict.sourcedb={sky}",
        f"h5parmpredict.applycal.parmdb={tmp_path}/out.h5",
    ]
    dp3(tmp_path, f"msin={path}", f"msout={tmp_path}/dp3.ms", *steps, f"h5parmpredict.applycal.correction={table}")
    data = column(path, "DATA")
    assert rms(column(tmp_path / "dp3.ms", "DATA") - data) < 1e-3 * rms(data)


@needs_losoto
def test_losoto_opens_our_solutions(test_data, tmp_path):
    run(test_data / ORACLE, tmp_path, "clock,tec")
    listing = losoto(tmp_path, "-i", tmp_path / "out.h5")
    assert "'clock000' (type: clock): 60 times, 14 ants" in listing
