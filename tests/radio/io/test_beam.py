"""The beam as a Jones term. It is compared with DP3's in test_dp3.py."""

import pytest
import torch

from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.radio import MeasurementEquation, SkyModel, StationBeam, calibrate
from torchkf.radio.beam import with_beam
from torchkf.radio.io import VisibilityReader

pytest.importorskip("everybeam")


def test_the_term_gives_the_model_and_falls_away_from_the_pointing(test_data, tmp_path):
    with VisibilityReader(unpack(test_data / "radio" / "lofar_hba_3c48", tmp_path)) as data:
        ra, dec = data.observation.phase_centre
        sky, beam = SkyModel.points([ra, ra], [dec, dec + 0.1], [1.0, 5.0]), StationBeam(data)
        step = next(with_beam(data, sky).steps(2, 3))
    equation = MeasurementEquation(data.observation, sky, [beam])
    torch.testing.assert_close(equation({}, step.uvw, step.time).cfloat() * (step.weight > 0), step.model)
    centre, beside = equation.jones({}, equation.frame(step.uvw, step.time)).norm(dim=-1).unbind(1)
    assert (beside < 0.5 * centre).all()


@pytest.mark.parametrize("solve", ["gain", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_flux_is_solved_through_the_beam(test_data, tmp_path, solve):
    path, generator = unpack(test_data / "radio" / "lofar_hba_3c48", tmp_path), torch.Generator().manual_seed(0)
    gains = (0.1 * torch.randn(8, 8 if solve == "auto" else 1, 1, generator=generator, dtype=torch.complex64)).exp()
    with VisibilityReader(path) as data, data.write_columns(["MADE"]) as write:
        (ra, dec), observation = data.observation.phase_centre, data.observation
        sky, truth = (SkyModel.points([ra, ra + 0.02], [dec, dec + 0.025], [10.0, flux]) for flux in (8.0, 10.4))
        for step in with_beam(data, truth):
            noise = 0.03 * torch.randn(step.data.shape, generator=generator, dtype=torch.complex64)
            write(step, {"MADE": gains[observation.antenna1] * step.model * gains[observation.antenna2].conj() + noise})
    result = calibrate(path, sky, solve, column="MADE", solve_flux="source1", beam=True, compiled=False, quiet=True)
    assert result.locked
    assert float(result.solutions["flux"].values.mean()) == pytest.approx(1.3, rel=0.003)


def test_other_telescopes_are_refused(ms):
    with VisibilityReader(ms) as data, pytest.raises(InputError, match="no LOFAR_ANTENNA_FIELD"):
        StationBeam(data)
