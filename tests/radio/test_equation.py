import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.fake_cuda import fake_cuda
from tests.radio.reference_data import unpack
from tests.radio.solver.cases import Case, Faraday, on_fake_cuda
from torchkf._support.errors import InputError
from torchkf.radio import (
    Clock,
    Gain,
    JonesTerm,
    MeasurementEquation,
    Phase,
    Pointing,
    Quantity,
    SkyModel,
    SourceFlux,
    SourcePosition,
    Tec,
    TecScreen,
)
from torchkf.radio.directions import MAX_DIRECTIONS, Directions
from torchkf.radio.jones.algebra import unpack as matrices
from torchkf.radio.jones.screen import legendre

CHAINS = {
    "station": lambda: [Gain(), Phase(), Clock(), Tec()],
    "screen": lambda: [Clock(), TecScreen(degree=2)],
    "mixed": lambda: [Gain(), Faraday(), Pointing(), Phase(per_patch=True)],
    "sources": lambda: [SourceFlux(["b"]), SourcePosition(["a", "c"]), Gain(per_patch=True)],
}


@pytest.fixture(scope="module")
def case():
    return Case(stations=4, channels=3, steps=1, correlations=4)


def make_sky(centre, *, rich):
    offsets = torch.tensor([[0.0, 0.01, -0.02, 0.015, 0.004], [0.003, -0.01, 0.005, 0.02, -0.02]]).double()
    sky = SkyModel.points(centre[0] + offsets[0], centre[1] + offsets[1], [3.0, 2.0, 1.0, 1.5, 0.5], names="abcde")
    if rich:
        sky.stokes[0, 1:] = torch.tensor([0.5, -0.4, 0.3])
        sky.shape[1] = torch.tensor([3e-4, 1e-4, 0.5])
    return sky


def draw(equation, seed=0, batch=()):
    generator = torch.Generator().manual_seed(seed)
    shapes = {name: (*batch, *zeros.shape) for name, zeros in equation.zeros().items()}
    return {
        x.name: 0.1 * x.sigma * torch.randn(shapes[x.name], generator=generator).double() for x in equation.quantities
    }


def naive(equation, values, step):
    """Eqs. 1 and 2 of Tasse 2014, a matrix at a time."""
    observation, sky, frame = equation.observation, equation.sky, equation.frame(step.uvw, step.time)
    factors = [matrices(term.packed(values, frame)) for term in equation.terms]
    lmn, taper = sky.lmn(observation.phase_centre), sky.taper(observation.phase_centre)
    brightness = sky.coherency(observation.frequencies)
    total = torch.zeros(*observation.shape[:2], 2, 2, dtype=torch.complex128)
    for row, pair in enumerate(zip(observation.antenna1, observation.antenna2, strict=True)):
        for channel, frequency in enumerate(observation.frequencies):
            for source, (l, m, n) in enumerate(lmn):
                u, v, w = waves = step.uvw[row] * frequency / 299792458.0
                fringe = torch.exp(
                    2j * math.pi * (u * l + v * m + w * (n - 1)) - (taper[source] @ waves).square().sum()
                )
                left, right = torch.eye(2, dtype=torch.complex128).expand(2, 2, 2)
                for factor in factors:
                    left, right = (
                        j @ factor[p, source % factor.shape[1], channel]
                        for j, p in zip((left, right), pair, strict=True)
                    )
                total[row, channel] += left @ brightness[source, channel] @ right.mH * fringe
    return total.flatten(-2)


@pytest.mark.parametrize("chain", ["station", "screen"])
@pytest.mark.parametrize("rich", [False, True])
def test_the_kernel_matches_the_written_out_sum(case, chain, rich, monkeypatch):
    monkeypatch.setattr("torchkf.radio.equation._CROWD_FOR_KERNEL", 4)
    monkeypatch.delattr(MeasurementEquation, "_by_baseline")
    sky, step = make_sky(case.observation.phase_centre, rich=rich), case.list[0]
    for factorise in (False, True):
        equation = MeasurementEquation(
            case.observation, sky, CHAINS[chain](), factorise=factorise, dtype=torch.complex64
        )
        values = draw(equation)
        expected = naive(MeasurementEquation(case.observation, sky, equation.terms), values, step).to(torch.complex64)
        torch.testing.assert_close(equation(values, step.uvw, step.time), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("sky", ["plain", "polarised", "rich"])
def test_both_paths_match_the_written_out_sum(case, chain, sky):
    model = make_sky(case.observation.phase_centre, rich=sky != "plain")
    model = replace(model, shape=0 * model.shape) if sky == "polarised" else model
    step = case.list[0]
    for factorise in (True, False):
        equation = MeasurementEquation(case.observation, model, CHAINS[chain](), factorise=factorise)
        values = draw(equation)
        torch.testing.assert_close(
            equation(values, step.uvw, step.time), naive(equation, values, step), rtol=0, atol=1e-7
        )


@pytest.mark.parametrize("chain", CHAINS)
def test_values_are_batched_and_differentiable(case, chain):
    sky, step = make_sky(case.observation.phase_centre, rich=False), case.list[0]
    equation = MeasurementEquation(case.observation, sky, CHAINS[chain]())
    values = draw(equation, batch=(2,))
    single = equation({name: x[1] for name, x in values.items()}, step.uvw, step.time)
    torch.testing.assert_close(equation(values, step.uvw, step.time)[1], single)

    def scaled(factors):
        return equation({name: x[0] * factors[n] for n, (name, x) in enumerate(values.items())}, step.uvw, step.time)

    assert torch.autograd.gradcheck(scaled, torch.ones(len(values)).double().requires_grad_(), fast_mode=True)


@given(clock=st.floats(-1e-7, 1e-7), tec=st.floats(-1, 1))
def test_signs_are_those_of_the_h5parm(case, clock, tec):
    equation, step = MeasurementEquation(case.observation, None, [Clock(), Tec()]), case.list[0]
    values = equation.zeros()
    values["clock"][0], values["tec"][0] = clock, tec
    nu = case.observation.frequencies
    found = equation(values, step.uvw, model=torch.ones_like(step.data))[0, :, 0]
    torch.testing.assert_close(found, torch.exp(1j * (math.tau * nu * clock - 8.44797245e9 * tec / nu)))


def test_uvw_that_do_not_close_are_used_as_stored(case):
    equation = MeasurementEquation(case.observation, make_sky(case.observation.phase_centre, rich=False))
    step = replace(case.list[0], uvw=case.list[0].uvw.index_add(0, torch.tensor([1]), torch.ones(1, 3).double()))
    assert equation.frame(case.list[0].uvw).uvw_misfit < 1e-6 < 0.1 < equation.frame(step.uvw).uvw_misfit
    torch.testing.assert_close(equation({}, step.uvw), naive(equation, {}, step))


@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("wrong", [[], [0], [0, 1, 5]])
def test_the_kernel_takes_each_baseline_by_its_stations_only_if_its_uvw_close(case, wrong, polarised):
    """The first baselines place the stations, and so an error or a gap in one of them must not reach the others."""
    sky = make_sky(case.observation.phase_centre, rich=False)
    sky.stokes[0, 1:] = torch.tensor([0.3, 0.2, 0.1]) * polarised
    uvw = 100 * case.list[0].uvw
    uvw[wrong[:2]] += 1e-2
    uvw[wrong[2:]] = 0
    exact, quick = (
        MeasurementEquation(case.observation, sky, [Gain(per_patch=True)], factorise=False, dtype=dtype)
        for dtype in (torch.complex128, torch.complex64)
    )
    found, expected = (each.coherencies(each.frame(uvw)) for each in (quick, exact))
    torch.testing.assert_close(found.cdouble(), expected, rtol=0, atol=3e-6)


def test_single_precision_keeps_large_phases(case):
    sky, step = make_sky(case.observation.phase_centre, rich=True), case.list[0]
    exact, quick = (
        MeasurementEquation(case.observation, sky, dtype=dtype) for dtype in (torch.complex128, torch.complex64)
    )
    torch.testing.assert_close(quick({}, 100 * step.uvw).cdouble(), exact({}, 100 * step.uvw), rtol=0, atol=1e-5)


def test_prediction_matches_dp3(test_data, tmp_path):
    from torchkf.radio.io import MeasurementSet, read_h5parm, read_sky_model

    folder = test_data / "radio/dp3_clocktec_oracle"
    truth = read_h5parm(folder / "truth.h5")
    with MeasurementSet(unpack(folder, tmp_path), model_column="MODEL_DATA") as data:
        equation = MeasurementEquation(data.observation, read_sky_model(folder / "oracle.skymodel"), [Clock(), Tec()])
        for step in data:
            values = {name: truth[name].values[step.step] for name in ("clock", "tec")}
            for given_values, expected in ((equation.zeros(), step.model), (values, step.data)):
                assert (equation(given_values, step.uvw) - expected).abs().max() < 1e-5 * expected.abs().max()


def test_pierce_points_match_astropy(case):
    from astropy import coordinates, time, units
    from astropy.utils import iers

    observation, step = case.observation, case.list[0]
    sky = make_sky(observation.phase_centre, rich=False)
    screen = TecScreen(height=300e3)
    frame = MeasurementEquation(observation, sky, [screen]).frame(step.uvw, step.time + 9000)
    with iers.conf.set_temp("auto_download", False):
        terrestrial = coordinates.ITRS(obstime=time.Time(frame.time / 86400, format="mjd"))
        rays = coordinates.SkyCoord(sky.ra.numpy() * units.rad, sky.dec.numpy() * units.rad).transform_to(terrestrial)
    rays = torch.from_numpy(rays.cartesian.xyz.value.T.copy())
    assert (frame.directions.lmn @ frame.earth_axes - rays).norm(dim=-1).max() < 3e-4
    points, slant = screen.pierce_points(frame)
    up = frame.array_centre / frame.array_centre.norm()
    radius, sine = frame.array_centre.norm(), (1 - (rays @ up) ** 2).sqrt()
    torch.testing.assert_close(slant.mean(0), (1 - (radius / (radius + 300e3) * sine) ** 2) ** -0.5, rtol=1e-3, atol=0)
    apart = torch.cdist(observation.positions, observation.positions)
    assert (torch.cdist(points[:, 0], points[:, 0]) - apart).abs().le(0.05 * apart + 1e-6).all()


def test_legendre_polynomials_match_numpy():
    from numpy.polynomial.legendre import legvander

    x = torch.linspace(-1.2, 1.2, 9).double()
    torch.testing.assert_close(legendre(x, 5), torch.from_numpy(legvander(x.numpy(), 5).copy()))


def test_the_beam_is_equation_36(case):
    observation = replace(case.observation, frequencies=torch.tensor([1.3e9]).double())
    equation = MeasurementEquation(
        observation, make_sky(observation.phase_centre, rich=False).select([0, 3]), [Pointing()]
    )
    values, frame = equation.zeros(), equation.frame(case.list[0].uvw)
    values["pointing"][:, 1] = 0.001
    beam = equation.jones(values, frame)[0, :, 0, 0].real
    assert beam.tolist() == pytest.approx([math.cos(65 * 1.3 * 0.002) ** 3, math.cos(1.0881) ** 3], rel=1e-5)


def test_a_large_sky_is_clustered_and_named_sources_stay_apart():
    generator = torch.Generator().manual_seed(0)
    ra, dec = 0.05 * torch.randn(2, 500, generator=generator).double()
    sky = SkyModel.points(ra, dec, torch.ones(500))
    directions = Directions.divide(sky, (0.0, 0.0), apart=["source7"])
    assert MAX_DIRECTIONS <= len(directions) <= MAX_DIRECTIONS + 1
    assert (directions.member == directions.member[7]).sum() == 1
    assert (directions.lmn[directions.member] - sky.lmn((0.0, 0.0))).norm(dim=-1).max() < 0.03


@pytest.mark.parametrize("chain", ["station", "screen"])
@pytest.mark.parametrize("factorise", [True, False])
def test_a_step_runs_on_fake_cuda(case, chain, factorise):
    sky, step = make_sky(case.observation.phase_centre, rich=False), case.list[0]
    equation = MeasurementEquation(case.observation, sky, CHAINS[chain](), factorise=factorise)
    values = draw(equation)
    with fake_cuda():
        found = on_fake_cuda(equation)(on_fake_cuda(values), on_fake_cuda(step.uvw), step.time)
    assert (found.device.type, found.shape) == ("cuda", case.observation.shape)


class Misshapen(JonesTerm):
    quantities = (Quantity("x", 1.0),)

    def forward(self, values, frame):
        return values["x"]


def test_mistakes_are_named(case):
    sky, step = make_sky(case.observation.phase_centre, rich=False), case.list[0]
    for terms, model, values, message in (
        ([Clock(), Clock()], sky, {}, "two terms have a quantity named 'clock'"),
        ([Clock()], sky, {}, "no values were given for clock"),
        ([Pointing()], None, {}, "need a sky model"),
        ([SourceFlux(["z"])], sky, {}, "no source or patch named 'z'"),
        ([Misshapen()], sky, {"x": torch.zeros(4)}, r"Misshapen gave shape \(4,\)"),
    ):
        with pytest.raises(InputError, match=message):
            MeasurementEquation(case.observation, model, terms)(values, step.uvw)
