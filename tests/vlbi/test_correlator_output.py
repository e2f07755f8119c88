"""From version 1 of a database: ambiguities, the ionosphere, and positions from the catalogues."""

from dataclasses import replace

import numpy as np
import pytest

from experiments.vlbi.raw import causally_resolved
from tests.vlbi.files import catalogue_files, correlator_output, save
from torchkf._support.errors import InputError
from torchkf.vlbi import RealTimeFilter, read_catalogues, read_session, simulate_session, solve_session, write_ngs
from torchkf.vlbi.ambiguities import circular_peak
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.reduction import reduce_observed

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no meteorological|has no catalogue of)")


@pytest.fixture(scope="module")
def truth(table):
    return simulate_session(stations=4, hours=12, scan_seconds=400, eop=table, clock_breaks=[(1, 6.0, 17.0)], seed=2)


@pytest.fixture
def apriori(tmp_path, truth):
    return read_catalogues(save(tmp_path / "apriori", catalogue_files(truth.session)))


def read(folder, truth, **options):
    files, counts = correlator_output(truth.session, **options)
    return read_session(save(folder / "db", files)), counts


def share_right(session, counts):
    """In each band, up to whole spacings for each station."""
    found, pair = session.observations.ambiguities, session.observations.stations
    error = (found.count - counts) * found.spacing / found.spacing.max(axis=0)
    signs = np.diff(np.eye(len(session.stations))[pair], axis=1)[:, 0, 1:]
    return np.mean(np.abs(error - signs @ np.round(np.linalg.lstsq(signs, error)[0])) < 0.1, axis=0)


def test_reading_resolves_both_bands_and_takes_the_ionosphere_out(tmp_path, truth):
    with pytest.warns(UserWarning, match="no meteorological data or cable calibration"):
        session, counts = read(tmp_path, truth)
    rows = session.observations
    assert share_right(session, counts).tolist() == [1, 1]
    assert session.code == "R1941"
    # What is left is the whole spacings of each station.
    left = (
        rows.delay
        - truth.session.observations.delay
        - ((rows.ambiguities.count - counts) * rows.ambiguities.step).sum(1)
    )
    assert np.abs(left).max() < 1e-14
    np.testing.assert_allclose(rows.sigma, truth.session.observations.sigma * 0.9 * 1.08, rtol=0.01)


def late_signs(session, station, share):
    rows = session.observations
    return (rows.seconds > np.quantile(rows.seconds, share)) * ((rows.stations == station) @ [-1, 1])


def with_errors(session, nanoseconds):
    """An error (M,) that both bands and their single-band delays share, as a clock's."""
    rows = session.observations
    return replace(session, observations=replace(rows, delay=rows.delay + 1e-9 * nanoseconds))


@pytest.mark.parametrize("shift", [None, (25, 0), (32, 62)], ids=["noise", "shift", "both bands"])
def test_the_fit_mends_what_the_single_band_delays_leave_wrong(tmp_path, truth, table, apriori, shift):
    trouble = {"shift_ns": np.outer(late_signs(truth.session, 2, 0.6), shift)} if shift else {"single_band_ns": 15}
    session, counts = read(tmp_path, truth, **trouble)
    assert share_right(session, counts)[0] < 0.93
    solution = solve_session(session, apriori=apriori, eop=table)
    assert (share_right(solution.session, counts) > 0.99).all()
    assert [(event.station, round(event.size_ns)) for event in solution.clock_breaks] == [("HAWAII", 17)]
    assert solution.used.mean() > 0.98
    assert np.abs((solution.eop.total - truth.eop.total) / solution.eop.sigma).max() < 3.5


def test_faults_that_look_like_ambiguities_keep_their_size(tmp_path, truth, table, apriori):
    """A break of nearly one step of X band, and a baseline that is two steps of S band off."""
    session, counts = read(tmp_path, truth)
    baseline = (np.sort(session.observations.stations) == [0, 2]).all(axis=1) * late_signs(session, 2, 0)
    solution = solve_session(
        with_errors(session, 51 * late_signs(session, 3, 0.7) + 15.5 * baseline), apriori=apriori, eop=table
    )
    assert (share_right(solution.session, counts) > 0.99).all()
    assert [round(event.size_ns) for event in solution.clock_breaks] == [17, 51]
    assert max(map(abs, solution.baseline_offsets_ps.values())) == pytest.approx(15500, abs=100)


def test_a_stations_whole_spacings_change_the_residuals_by_a_constant(tmp_path, truth, table, apriori):
    session, _ = read(tmp_path, truth)
    rows = session.observations
    signs = (rows.stations == 1) @ [-1, 1]
    other, added = rows.ambiguities.changed(np.outer(signs, [2, 0]))
    moved = replace(session, observations=replace(rows, delay=rows.delay + added, ambiguities=other))
    first, second = (reduce_observed(one, apriori, table) for one in (session, moved))
    assert np.std(1e12 * (signs * added)[signs != 0]) > 5
    assert np.std((signs * (second.residual - first.residual))[signs != 0]) < 0.01
    np.testing.assert_allclose(first.with_ambiguities(np.outer(signs, [2, 0])).residual, second.residual, atol=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_unlike_spacings_fix_a_constant_that_is_several_of_them_away(seed):
    generator = np.random.default_rng(seed)
    constant, spacing = generator.uniform(-90, 90), generator.choice([50, 200 / 7, 5000], 200, p=[0.6, 0.38, 0.02])
    values = constant + generator.normal(0, 2, 200) + spacing * generator.integers(-9, 10, 200)
    assert circular_peak(values, spacing) == pytest.approx(constant, abs=1)


@pytest.mark.filterwarnings("ignore:.*real-time filter")
def test_the_causal_filter_resolves_a_weak_station_on_side_lobes(tmp_path, truth, table, apriori):
    """Its trouble begins once the filter has locked on to the other clocks."""
    generator, signs = np.random.default_rng(1), late_signs(truth.session, 2, 0.25)
    session, counts = read(tmp_path, truth, shift_ns=np.outer(generator.normal(0, 14, len(signs)) * signs, [1, 0]))
    assert share_right(session, counts)[0] < 0.98
    epoch = np.unique(session.observations.seconds, return_inverse=True)[1]
    lobes = generator.choice([0, 3.5, -3.5, 5], epoch.max() + 1)[epoch]
    resolved = causally_resolved(with_errors(session, lobes * signs), False, apriori=apriori, eop=table)
    assert (share_right(resolved, counts) > 0.99).all()


def test_the_causal_filter_warns_of_unlike_spacings(tmp_path, truth, table, apriori):
    session = read(tmp_path, truth)[0].select(slice(6))
    session.observations.ambiguities.spacing[-1, 0] = 2e-7 / 7
    with pytest.warns(UserWarning, match="no multiples of each other"):
        RealTimeFilter(apriori=apriori, eop=table).update(session)


def test_a_station_without_a_usable_delay_is_named(small, table):
    rows = small.observations
    session = replace(small, observations=replace(rows, usable=(rows.stations != 1).all(axis=1)))
    with pytest.warns(UserWarning, match="no delay of HAWAII is usable"):
        reduce_observed(session, Catalogues(), table)


def test_the_causal_filter_resolves_from_the_past_alone(tmp_path, truth, table, apriori):
    session, _ = read(tmp_path, truth, single_band_ns=8)
    live = RealTimeFilter(apriori=apriori, eop=table)
    series = live.update(session)
    assert live.summary()["observations_used"] > 0.95 * len(session.observations)
    assert [event["station"] for event in live.summary()["clock_breaks"]] == ["HAWAII"]
    assert (np.abs(series.total - truth.eop.total)[-1] < 3.5 * series.sigma[-1]).all()
    # The reader has seen the whole file. Whatever counts it chose, the filter comes to the same.
    rows = session.observations
    other, added = rows.ambiguities.changed(np.random.default_rng(0).integers(-2, 3, (len(rows), 2)))
    session = replace(session, observations=replace(rows, delay=rows.delay + added, ambiguities=other))
    early = RealTimeFilter(apriori=apriori, eop=table).update(session.select(rows.seconds < rows.seconds[60]))
    np.testing.assert_allclose(early.offset, series.offset[: len(early.mjd)], atol=1e-3)


def test_what_the_catalogues_lack_is_named(tmp_path, truth, table):
    session, _ = read(tmp_path, truth)
    session = session.select(slice(80))
    with pytest.raises(InputError, match=r"only the names .* --apriori"):
        solve_session(session, eop=table)
    with pytest.raises(InputError, match="need positions"):
        write_ngs(tmp_path / "out.ngs", session)
    source, files = session.sources[session.observations.source[0]].name, catalogue_files(truth.session)
    files = {name: text.replace(source, "OTHER") for name, text in files.items()}
    files["antenna-info.txt"] = files["antenna-info.txt"].replace("HONSHU", "OTHER")
    with pytest.warns(UserWarning, match=f"antenna-info of HONSHU and the position of source {source}"):
        solution = solve_session(session, apriori=save(tmp_path / "apriori", files), eop=table)
    assert "HONSHU" not in solution.frames


@pytest.mark.parametrize(
    ("lost", "message"),
    [("_bS.nc", "the ionosphere stays"), ("SBDelay_bX.nc", "lacks SBDelay"), ("ChannelInfo_bS.nc", "MHz is assumed")],
)
def test_a_database_that_lacks_a_part_says_so(tmp_path, small, lost, message):
    files, _ = correlator_output(small)
    files = {name: data.replace(lost.encode(), b"") if name.endswith("wrp") else data for name, data in files.items()}
    with pytest.warns(UserWarning, match=message):
        assert read_session(save(tmp_path, files)).observations.usable.all()
