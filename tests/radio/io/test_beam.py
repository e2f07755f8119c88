"""The beam as a Jones term. It is compared with DP3's in test_dp3.py."""

import pytest
import torch

from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.radio import MeasurementEquation, SkyModel, StationBeam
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


def test_other_telescopes_are_refused(ms):
    with VisibilityReader(ms) as data, pytest.raises(InputError, match="no LOFAR_ANTENNA_FIELD"):
        StationBeam(data)
