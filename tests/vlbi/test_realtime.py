from dataclasses import replace

import numpy as np
import pytest

from torchkf._support import memory
from torchkf._support.errors import InputError
from torchkf.vlbi import RealTimeFilter, simulate_session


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
