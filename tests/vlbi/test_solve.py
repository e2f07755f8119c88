from dataclasses import replace

import numpy as np
import pytest

from tests.vlbi.files import with_bad_stretches
from torchkf._support import memory
from torchkf._support.errors import InputError, NumericalError
from torchkf.vlbi import Observations, simulate_session, solve_session
from torchkf.vlbi.inputs import checked
from torchkf.vlbi.model.delay import model_delays

BREAKS = [(0, 5.0, 0.4), (2, 11.0, -1e6), (2, 19.0, 3.0)]


def solve(session, table, **options):
    return solve_session(session, eop=table, position_sigma=3, **options)


@pytest.fixture(scope="module")
def troubled(table):
    """Every kind of fault at once."""
    options = {"stations": 6, "scan_seconds": 300, "eop": table, "seed": 3}
    source = int(np.bincount(simulate_session(**options).session.observations.source).argmax())
    truth = simulate_session(
        **options,
        clock_breaks=BREAKS,
        baseline_offsets={(4, 0): 150.0},
        station_errors={1: (200, -100, 50)},
        source_errors={source: (5.0, -40.0)},
        outlier_fraction=0.02,
    )
    return truth, solve(truth.session, table, least_squares=True), truth.session.sources[source].name


def errors(series, truth):
    return (series.total - truth.eop.total) / series.sigma


def test_earth_orientation_agrees_with_the_truth_and_least_squares(troubled):
    truth, solution, _ = troubled
    assert np.abs(errors(solution.eop, truth)).max() < 3.5
    assert np.abs(errors(solution.forward_eop, truth)).max() < 4
    assert (solution.eop.sigma[:, :3] < [0.2, 0.2, 0.012]).all()
    assert (np.abs(solution.least_squares.eop.offset - solution.eop.offset) < 2.5 * solution.eop.sigma).all()
    np.testing.assert_allclose(solution.eop.offset[-1], solution.forward_eop.offset[-1])
    assert solution.converged
    assert solution.mean_nis == pytest.approx(1, abs=0.15)


def test_breaks_are_found_and_the_reference_clock_has_none(troubled):
    truth, solution, _ = troubled
    assert len(solution.clock_breaks) == len(BREAKS)
    for event, (station, hour, size) in zip(solution.clock_breaks, BREAKS, strict=True):
        assert event.station == truth.session.stations[station].name != solution.reference_clock
        assert event.after_mjd - 1e-6 < truth.eop.mjd[0] + hour / 24 < event.mjd + 1e-6
        assert event.size_ns == pytest.approx(size, abs=0.15)


def test_outliers_baseline_source_and_station_are_found(troubled):
    truth, solution, source = troubled
    assert not (solution.used & truth.outliers).any()
    assert (~solution.used & ~truth.outliers).mean() < 0.005
    assert solution.baseline_offsets_ps[("BAVARIA", "BOSTON")] == pytest.approx(-150, abs=15)
    assert (solution.bad_sources, solution.bad_stations) == ((source,), ("HAWAII",))
    np.testing.assert_allclose(solution.source_offsets[source].value, [5, -40], atol=0.5)
    np.testing.assert_allclose(solution.positions.value[0, 1], [200, -100, 50], atol=25)


def test_clocks_and_wet_delays_follow_the_truth(troubled):
    truth, solution, _ = troubled
    reference = [station.name for station in truth.session.stations].index(solution.reference_clock)
    assert np.abs(solution.clocks.value).max() > 1e8
    error = solution.clocks.value - (truth.clocks - truth.clocks[:, [reference]])
    assert (np.abs(error) <= 4 * solution.clocks.sigma).mean() > 0.99
    assert np.median(solution.clocks.sigma) < 100
    assert np.std((solution.zenith_wet.value - truth.zenith_wet) / solution.zenith_wet.sigma) == pytest.approx(
        1, abs=0.4
    )


def test_noise_far_from_the_typical_is_learnt(table):
    truth = simulate_session(stations=5, scan_seconds=300, eop=table, clock_noise=3000, wet_noise=150, added_noise=60)
    solution = solve(truth.session, table)
    for key, level in (("clock_ps_per_root_day", 3000), ("wet_mm_per_root_day", 150), ("added_ps", 60 / 2**0.5)):
        assert np.median([one[key] for one in solution.noise["stations"].values()]) == pytest.approx(level, rel=0.3)
    assert not solution.clock_breaks


@pytest.fixture(scope="module")
def thin(table):
    return simulate_session(stations=5, scan_seconds=900, eop=table, seed=4)


def test_the_answer_does_not_follow_the_a_priori(thin, table):
    moved = replace(table, values=table.values + np.array([3, -3, 0.2, 0, 0]))
    first, second = solve(thin.session, table).eop, solve(thin.session, moved).eop
    assert np.abs((first.total - second.total) / first.sigma).max() < 0.1


def test_the_order_of_the_rows_does_not_matter(thin, table):
    session = thin.session.select(np.random.default_rng(0).permutation(len(thin.session.observations)))
    np.testing.assert_allclose(solve(session, table).eop.offset, solve(thin.session, table).eop.offset, atol=1e-3)


def test_source_positions_and_velocities_as_options(table):
    truth = simulate_session(stations=6, scan_seconds=600, eop=table, seed=5)
    rows = truth.session.observations
    # Station 0 rises by 100 mm a day.
    partials = model_delays(truth.session, truth.eop.total).partials.position[..., 2]
    drift = 100e-12 * (partials * (rows.stations == 0)).sum(axis=1) * (rows.seconds - rows.seconds[0]) / 86400
    session = replace(truth.session, observations=replace(rows, delay=rows.delay + drift))
    solution = solve(session, table, sources=True, velocities=True)
    assert len(solution.source_offsets) == len(np.unique(rows.source))
    assert max(np.abs(value / sigma).max() for value, sigma in solution.source_offsets.values()) < 4
    assert solution.velocities.value[0, 2] == solution.velocities.value.max() > 40


def test_a_station_of_noise_is_dropped(thin, table):
    rows = thin.session.observations
    noise = np.random.default_rng(0).uniform(-2e-8, 2e-8, len(rows)) * (rows.stations == 2).any(axis=1)
    with pytest.warns(UserWarning, match="HONSHU is left out"):
        solution = solve(replace(thin.session, observations=replace(rows, delay=rows.delay + noise)), table)
    assert solution.dropped_stations == ("HONSHU",)
    assert solution.wrms_ps < 40


def test_a_clock_that_changes_its_rate_is_kept(thin, table):
    rows = thin.session.observations
    days = (rows.seconds - rows.seconds[0]) / 86400 - 0.5
    change = (days >= 0) * (1e-7 + 2e-7 * days) * ((rows.stations == 2) @ [-1, 1])
    solution = solve(replace(thin.session, observations=replace(rows, delay=rows.delay + change)), table)
    (event,) = solution.clock_rate_breaks
    assert (event["station"], event["ns_per_day"]) == ("HONSHU", pytest.approx(200, abs=3))
    assert [step.station for step in solution.clock_breaks] == ["HONSHU"]
    assert solution.used.mean() > 0.99


def test_an_intensive_gives_ut1_and_keeps_the_pole(table):
    truth = simulate_session(stations=2, hours=1, eop=table, eop_offset=(0, 0, 0.2, 0, 0))
    solution = solve(truth.session, table)
    assert solution.ut1_only
    assert np.abs(errors(solution.eop, truth)[:, 2]).max() < 3
    assert solution.eop.sigma[:, 2].max() < 0.04
    assert np.abs(solution.eop.offset[:, :2]).max() < 0.1


def test_without_catalogues_it_warns_and_widens_the_sigmas(small, table):
    with pytest.warns(UserWarning, match="UT1 can be off by"):
        assert solve_session(small, eop=table).eop.sigma[:, 2].min() > 0.1


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("source", lambda values: values + 1000, "a source's index"),
        ("stations", lambda values: values - 1, "a station's index"),
        ("stations", lambda values: values * 1.0, "array of indices"),
        ("delay", lambda values: values[:-1], "delay must be .* of shape"),
        ("delay", np.float32, "float64"),
        ("seconds", list, "NumPy array"),
    ],
)
def test_a_session_made_in_python_is_checked(small, table, column, change, message):
    rows = small.observations
    with pytest.raises(InputError, match=message):
        solve(replace(small, observations=replace(rows, **{column: change(getattr(rows, column))})), table)


def test_a_singular_system_is_one_line(small, table, monkeypatch):
    monkeypatch.setattr(np.linalg, "inv", lambda matrix, inv=np.linalg.inv: inv(0 * matrix))
    with pytest.raises(NumericalError, match="no model fits the delays"):
        solve(small, table)


def test_refusals(small, table, monkeypatch):
    with pytest.raises(InputError, match="fewer than two scans"):
        solve(small.select(slice(1)), table)
    with pytest.raises(InputError, match="covers MJD"):
        solve(replace(small, day=50000), table)
    with pytest.raises(InputError, match="position_sigma"):
        solve_session(small, position_sigma=-1)
    with pytest.raises(InputError, match="as from read_session, not str"):
        solve("session.ngs", table)
    with pytest.raises(InputError, match="the mount of BAVARIA"):
        solve(replace(small, stations=(replace(small.stations[0], mount="altaz"), *small.stations[1:])), table)
    with pytest.raises(InputError, match="eop_offset has five"):
        simulate_session(hours=1, eop=table, eop_offset=(1, 2))
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e5)
    with pytest.raises(InputError, match="GB of memory"):
        solve(small, table)


def test_bad_stretches_are_left_out_and_a_true_break_in_one_is_kept(table):
    truth = simulate_session(stations=5, hours=14, scan_seconds=300, eop=table, clock_breaks=[(2, 9.0, 3.0)], seed=6)
    solution = solve(with_bad_stretches(truth.session, 2, [(0, 1.5), (5, 5.3), (8, 10)]), table)
    found = [(one["station"], one["start_mjd"], one["end_mjd"]) for one in solution.bad_stretches]
    hours = [(name, *(24 * (np.array(span) - truth.eop.mjd[0]))) for name, *span in found]
    assert [hours[0], hours[-1]] == [pytest.approx(("HONSHU", *span), abs=0.35) for span in ((0, 1.5), (8, 10))]
    assert [(event.station, round(event.size_ns)) for event in solution.clock_breaks] == [("HONSHU", 3)]
    assert solution.converged
    assert np.abs(errors(solution.eop, truth)).max() < 3.5


def test_twin_telescopes_share_their_weather(thin, table):
    """The twin sees the first station's sky, through a pressure gauge that is 2 hPa off."""
    rows, first = thin.session.observations, thin.session.stations[0]
    own = rows[rows.stations[:, 0] == 0]
    noise = 1e-12 * np.random.default_rng(0).normal(0, 15, len(own))
    own = replace(own, stations=np.where(own.stations == 0, 5, own.stations), delay=own.delay + noise)
    both = Observations(
        **{key: np.concatenate([column, vars(own)[key]]) for key, column in vars(rows).items() if column is not None}
    )
    both.pressure[both.stations == 0], both.pressure[both.stations == 5] = 937.0, 939.0
    session = replace(thin.session, stations=(*thin.session.stations, replace(first, name="TWIN")), observations=both)
    precise = replace(session, observations=replace(both, sigma=both.sigma / 6))
    assert [checked(replace(each, shared_weather=None)).shared_weather for each in (session, precise)] == [False, True]
    wet = solve(replace(session, shared_weather=True), table).zenith_wet
    assert np.mean(wet.value[:, 0] - wet.value[:, 5]) == pytest.approx(4.6, abs=1.5)
    assert np.std(wet.value[:, 0] - wet.value[:, 5]) < 1 < np.std(wet.value[:, 0])
    np.testing.assert_allclose(np.median(wet.sigma[:, 5]), np.median(wet.sigma[:, 0]), rtol=0.3)
