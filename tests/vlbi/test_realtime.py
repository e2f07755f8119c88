from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.vlbi.files import with_bad_stretches
from torchkf._support import memory
from torchkf._support.errors import InputError
from torchkf.vlbi import RealTimeFilter, simulate_session
from torchkf.vlbi.model.catalogues import Catalogues


def test_it_finds_breaks_and_a_bad_station_and_ends_near_the_truth(table):
    breaks = [(0, 8.0, 1.0), (3, 15.0, -4e4)]
    truth = simulate_session(eop=table, clock_breaks=breaks, station_errors={2: (150, 150, 0)}, outlier_fraction=0.01)
    live = RealTimeFilter(eop=table, position_sigma=6)
    series, summary = live.update(truth.session), live.summary()
    assert [event["station"] for event in summary["clock_breaks"]] == ["BAVARIA", "GAUTENG"]
    assert [event["size_ns"] for event in summary["clock_breaks"]] == pytest.approx([1, -4e4], abs=0.3)
    assert summary["bad_stations"] == ["HONSHU"]
    assert summary["observations_used"] > 0.95 * summary["observations_total"]
    assert (np.abs(series.total - truth.eop.total)[-100:] < 3 * series.sigma[-100:]).all()
    assert (series.sigma[-1, :3] < [0.25, 0.25, 0.02]).all()


@pytest.mark.filterwarnings("ignore:.*rejected")
def test_it_starts_afresh_when_a_station_is_metres_off(table):
    truth = simulate_session(stations=5, scan_seconds=480, eop=table, station_errors={1: (3000, 1000, 0)}, seed=7)
    with pytest.warns(UserWarning, match="started afresh"):
        series = RealTimeFilter(eop=table, position_sigma=3).update(truth.session)
    assert (np.abs(series.total - truth.eop.total)[-1] < 4 * series.sigma[-1]).all()


def test_it_catches_a_clock_that_runs_far_faster_than_a_maser(table):
    session = simulate_session(stations=4, hours=3, eop=table).session
    rows = session.observations
    drift = 5e-10 * (rows.seconds - rows.seconds[0]) * ((rows.stations == 1) @ [-1, 1])
    live = RealTimeFilter(eop=table, position_sigma=6)
    live.update(replace(session, observations=replace(rows, delay=rows.delay + drift)))
    assert live.summary()["observations_used"] > 0.9 * len(rows)


@pytest.mark.filterwarnings("ignore:.*rejected")
def test_it_learns_to_follow_a_clock_that_wanders(table):
    """The walk has 100 times the typical variance."""
    session = simulate_session(stations=4, hours=12, eop=table).session
    rows, live = session.observations, RealTimeFilter(eop=table, position_sigma=6)
    times, epoch = np.unique(rows.seconds, return_inverse=True)
    walk = np.random.default_rng(0).normal(0, 2.5e-9 * np.sqrt(np.diff(times, prepend=times[0]) / 86400)).cumsum()
    sign = (rows.stations == 1) @ [-1, 1]
    wandering = replace(session, observations=replace(rows, delay=rows.delay + walk[epoch] * sign))
    live.update(wandering.select(rows.seconds < times[len(times) // 2]))
    early = live.summary()
    live.update(wandering.select(late := rows.seconds >= times[len(times) // 2]))
    assert live.summary()["observations_used"] - early["observations_used"] > 0.95 * late.sum()


def test_scan_by_scan_equals_all_at_once(small, table):
    whole = RealTimeFilter(eop=table, position_sigma=6).update(small)
    live, seconds = RealTimeFilter(eop=table, position_sigma=6), small.observations.seconds
    parts = [live.update(small.select(seconds == time)).offset for time in np.unique(seconds)]
    np.testing.assert_allclose(np.concatenate(parts), whole.offset, atol=1e-4)


def test_a_delay_that_is_not_a_number_is_left_out(small, table):
    delay = np.where(np.arange(len(small.observations)) == 7, np.nan, small.observations.delay)
    live = RealTimeFilter(eop=table, position_sigma=6)
    assert np.isfinite(live.update(replace(small, observations=replace(small.observations, delay=delay))).total).all()
    assert live.summary()["observations_used"] == len(delay) - 1


def test_too_many_delays_at_once_are_refused(small, table, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e3)
    with pytest.raises(InputError, match="GB of memory"):
        RealTimeFilter(eop=table).update(small)


def test_it_refuses_the_past_and_another_network(small, table):
    live = RealTimeFilter(eop=table, position_sigma=6)
    assert live.update(small.select(slice(0))).total.shape == (0, 5)
    live.update(small.select(slice(10)))
    with pytest.raises(InputError, match="older"):
        live.update(small)
    renamed = (replace(small.stations[0], name="OTHER"), *small.stations[1:])
    with pytest.raises(InputError, match="stations must stay"):
        live.update(replace(small.select(slice(10, None)), stations=renamed))


@pytest.mark.filterwarnings("ignore:.*started afresh")
def test_a_stretch_of_scattered_delays_is_no_clock_break(table):
    truth = simulate_session(stations=5, hours=10, scan_seconds=200, eop=table, seed=3)
    live = RealTimeFilter(eop=table, position_sigma=6)
    series = live.update(with_bad_stretches(truth.session, 2, [(0, 1), (4, 6.5)]))
    assert live.summary()["clock_breaks"] == []
    assert (np.abs(series.total - truth.eop.total)[-1] < 3.5 * series.sigma[-1]).all()


@pytest.fixture(scope="module")
def broken(table):
    """Cut between the first and the third scan after a break."""
    session = simulate_session(stations=4, hours=3, eop=table, clock_breaks=[(1, 1.5, 9.0)]).session
    early = session.observations.seconds < session.observations.seconds[0] + 1.57 * 3600
    return session.select(early), session.select(~early)


def test_a_saved_filter_goes_on_as_if_it_had_not_stopped(tmp_path, broken, table):
    live, resumed = (RealTimeFilter(eop=table, position_sigma=6) for _ in range(2))
    live.update(broken[0])
    live.save(tmp_path / "state")
    resumed.load(tmp_path / "state")
    np.testing.assert_allclose(resumed.update(broken[1]).total, live.update(broken[1]).total, atol=1e-6)
    np.testing.assert_allclose(resumed.series.sigma, live.series.sigma, rtol=1e-6)
    assert resumed.summary()["clock_breaks"] == [pytest.approx(event) for event in live.summary()["clock_breaks"]] != []

    newer = RealTimeFilter(eop=replace(table, values=table.values + np.array([1, -1, 0.1, 0, 0])), position_sigma=6)
    newer.load(tmp_path / "state")
    np.testing.assert_allclose(
        newer.update(broken[1]).total, live.series.total[-len(np.unique(broken[1].mjd)) :], atol=5e-3
    )


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_filter_goes_on(broken, table, version):
    live = RealTimeFilter(eop=table, position_sigma=6)
    live.load(Path(__file__).parent / "fixtures" / f"filter_v{version}.npz")
    live.update(broken[1])
    assert [event["station"] for event in live.summary()["clock_breaks"]] == ["HAWAII"]


def test_a_day_that_began_like_an_intensive_frees_its_pole(tmp_path, broken, table):
    live, resumed = (RealTimeFilter(eop=table, position_sigma=6, ut1_only=short) for short in (True, False))
    assert live.update(broken[0]).sigma[-1, 0] < 0.11
    live.save(tmp_path / "state")
    resumed.load(tmp_path / "state")
    assert resumed.update(broken[1]).sigma[0, 0] > 0.3


def test_a_saved_filter_is_refused_with_other_options_or_damaged(tmp_path, table):
    stored = Path(__file__).parent / "fixtures" / "filter_v1.npz"
    with pytest.raises(InputError, match="another position_sigma"):
        RealTimeFilter(eop=table).load(stored)
    with pytest.raises(InputError, match=r"another catalogue icrf3sx\.txt"):
        RealTimeFilter(apriori=Catalogues(checksums={"icrf3sx.txt": 1}), eop=table, position_sigma=6).load(stored)
    arrays = dict(np.load(stored))
    for change, message in (
        ({"version": 3}, "version 3"),
        ({"cov": np.eye(2)}, "corrupt"),
        ({"notes": "{"}, "corrupt"),
    ):
        np.savez(tmp_path / "state.npz", **arrays | change)
        with pytest.raises(InputError, match=message):
            RealTimeFilter(eop=table, position_sigma=6).load(tmp_path / "state.npz")
