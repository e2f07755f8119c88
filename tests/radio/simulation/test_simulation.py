import math
from dataclasses import replace

import pytest
import torch

from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.radio import Scenario, SkyModel, simulate
from torchkf.radio.io import MeasurementSet
from torchkf.radio.io.layouts import read_layout
from torchkf.radio.simulation.arrays import lofar_layout, terrestrial_axes, wsrt_layout

SMALL = Scenario(stations=8, channels=12, steps=12)


def errors(simulation):
    return torch.stack([step.data - simulation.signal(step.step) for step in simulation])


def test_defaults_are_the_papers_sizes():
    lofar, wsrt = simulate(), simulate(Scenario(layout="wsrt"))
    assert (lofar.observation.shape, len(lofar.sky), lofar.values["screen"].shape) == ((1485, 30, 4), 9, (100, 15))
    assert (wsrt.observation.shape, len(wsrt.sky), wsrt.noise) == ((91, 64, 4), 20, 0.2)
    assert wsrt.observation.frequencies.diff().tolist() == pytest.approx([0.3e6] * 63)
    assert [float(run.sky.stokes.sum()) for run in (lofar, wsrt)] == pytest.approx([20, 10])


def test_visibilities_follow_from_the_truth_tables():
    """The conventions of the file formats, written out without the measurement equation."""
    simulation = simulate(replace(SMALL, effects="gain,clock,tec,screen", snr=math.inf))
    observation, truth, step = simulation.observation, simulation.truth, next(simulation.steps(5))
    nu = observation.frequencies
    tec = truth["tec000"].values[5, :, None, None] + truth["tec001"].values[5, :, :, None]
    jones = torch.exp(1j * (2 * math.pi * nu * truth["clock"].values[5, :, None, None] - 8.44797245e9 * tec / nu))
    jones = jones[..., None] * torch.polar(truth["amplitude"].values[5], truth["phase"].values[5])[:, None, None]
    paths = step.uvw @ (simulation.sky.lmn(observation.phase_centre) - torch.tensor([0, 0, 1])).T
    fringes = 20 / 9 * (nu / 150e6) ** -0.8 * torch.exp(2j * math.pi * paths[..., None] * nu / 299792458)
    expected = (jones[observation.antenna1] * fringes[..., None] * jones[observation.antenna2].conj()).sum(1)
    assert (step.data[..., ::3] - expected).abs().max() < 1e-4
    assert not step.data[..., 1:3].any()


def test_noise_has_the_stated_level_and_weight():
    simulation = simulate(replace(SMALL, snr=4.0))
    assert float(errors(simulation).abs().square().mean().sqrt()) == pytest.approx(simulation.noise, rel=0.02)
    assert float(simulation.signal(0)[..., ::3].abs().square().mean().sqrt()) == pytest.approx(4 * simulation.noise)
    assert next(iter(simulation)).weight.unique().tolist() == pytest.approx([simulation.noise**-2])


def test_a_seed_fixes_every_step():
    whole, again, other = simulate(SMALL).tensors(), simulate(SMALL), simulate(replace(SMALL, seed=1)).tensors()
    assert torch.equal(whole["data"][7], next(again.steps(7)).data)
    assert not any(torch.equal(whole[name], other[name]) for name in ("data", "clock", "screen"))


def test_interference_leaves_the_other_data_as_they_were():
    clean, hit = simulate(SMALL), simulate(replace(SMALL, interference=0.05))
    extra = (errors(hit) - errors(clean)).abs() / clean.noise
    assert float((extra > 0).double().mean()) == pytest.approx(0.05, abs=0.01)
    assert (extra[extra > 0] - 100).abs().max() < 1e-3


def test_jumps_and_gaps_are_where_they_are_said_to_be():
    simulation = simulate(replace(SMALL, jumps=1, gaps=1, gap_steps=2))
    (jump,), (gap,) = simulation.jumps, simulation.gaps
    changes = simulation.values["clock"].diff(dim=0)
    assert (changes > 49e-9).nonzero().tolist() == [[jump.step - 1, jump.station]]
    steps, baselines = (simulation.tensors()["weight"].sum((2, 3)) == 0).nonzero().T
    assert (steps.unique().tolist(), len(baselines)) == ([gap.step, gap.step + 1], 2 * 7)
    ends = torch.stack([simulation.observation.antenna1, simulation.observation.antenna2])[:, baselines]
    assert (ends == gap.station).any(0).all()


def test_the_array_points_at_a_given_sky_as_it_transits():
    observation = simulate(replace(SMALL, sky=SkyModel.points([1.0, 1.02], [0.5, 0.5], [1.0, 1.0]))).observation
    assert observation.phase_centre == pytest.approx((1.01, 0.5), abs=1e-4)
    toward, site = terrestrial_axes(observation.phase_centre, observation.times)[6, 2], observation.positions.mean(0)
    assert math.atan2(toward[1], toward[0]) == pytest.approx(math.atan2(site[1], site[0]), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effects": "clok"}, "unknown effect 'clok'"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": 0}, "steps must be positive"),
        ({"snr": math.nan}, "snr must be positive"),
        ({"snr": 1.0, "noise": 1.0}, "not both"),
        ({"stations": 63}, "the layout's 62"),
        ({"flagged": 1.5}, "shares"),
        ({"effects": "tec", "jumps": 1}, "need the clock"),
        ({"gaps": 8}, "at most 7 gaps"),
        ({"low_frequency": 2e8}, "below high_frequency"),
        ({"channels": 10**10}, "GB of memory"),
        ({"layout": "lofr"}, "lofr: No such file"),
        ({"sky": SkyModel.points([0.0], [-1.2], [1.0])}, "does not rise"),
    ],
)
def test_impossible_scenarios_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(replace(SMALL, **changes))


def test_positions_and_uvw_match_a_real_lofar_file(test_data, tmp_path):
    with MeasurementSet(unpack(test_data / "radio" / "lofar_62station_geometry", tmp_path)) as source:
        observation, step = source.observation, next(iter(source))
    layout = lofar_layout()
    positions = layout.positions[[layout.names.index(name) for name in observation.stations]]
    assert (positions - observation.positions).norm(dim=-1).max() < 2
    stations = positions @ terrestrial_axes(observation.phase_centre, observation.times)[0].T
    misfit = (stations[observation.antenna2] - stations[observation.antenna1] - step.uvw).norm(dim=-1)
    assert misfit[step.weight.any(-1).any(-1)].max() < 10


def test_westerbork_matches_the_published_layout(test_data):
    ours, published = wsrt_layout().positions, read_layout(test_data / "layouts" / "wsrt.csv").positions
    assert ((ours - ours[0]) - (published - published[0])).norm(dim=-1).max() < 0.25
    assert (ours - published).norm(dim=-1).max() < 20
