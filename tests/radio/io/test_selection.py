from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radio.io import sets
from tests.radio.io.sets import assert_same, change, read, stacked
from torchkf._support.errors import InputError
from torchkf.radio.io import Selection

EVERY = slice(None)


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    """Windows of channels (5, 4), (0, 2, 3) and (1,); 10 s steps from 2017-04-27 08:53:20; scans 1, 1, 2, 3, 3."""
    sample = sets.random_observation()
    path = sets.with_windows(tmp_path_factory.mktemp("selection") / "a.ms", *sample, [[5, 4], [0, 2, 3], [1]])
    change(path, "SCAN_NUMBER", EVERY, np.repeat([1, 1, 2, 3, 3], 18))
    return path, sample[1]


@pytest.mark.parametrize(
    ("choice", "steps", "baselines", "channels"),
    [
        ({"scan": "1,3"}, [0, 1, 3, 4], EVERY, EVERY),
        ({"scan": "!1", "window": [0, 2]}, [2, 3, 4], EVERY, [1, 4, 5]),
        ({"channel": "1~2"}, EVERY, EVERY, [2, 3, 4]),
        ({"channel": "0:0;1:>0"}, EVERY, EVERY, [2, 3, 5]),
        ({"channel": "121~124MHz,!0.1215GHz~122.5MHz"}, EVERY, EVERY, [1, 3, 4]),
        ({"time": "08:53:30~08:53:40"}, [1, 2], EVERY, EVERY),
        ({"time": ">2017-04-27T08:53:45"}, [3, 4], EVERY, EVERY),
        ({"time": "2017/04/27/08:00~2017/04/27/08:53:30"}, [0, 1], EVERY, EVERY),
        ({"time": "0.25~0.5min"}, [2, 3], EVERY, EVERY),
        ({"baseline": "S3&S0;S1&S[23]"}, EVERY, [2, 3, 4], EVERY),
        ({"baseline": "!S1"}, EVERY, [1, 2, 5], EVERY),
    ],
)
def test_selected_data_are_those_of_the_whole(observed, choice, steps, baselines, channels):
    path, whole = observed
    found = read(path, select=Selection(**choice))[1]
    assert torch.equal(stacked(found, "data"), stacked(whole, "data")[steps][:, baselines][:, :, channels])


@pytest.mark.parametrize("words", ["0.5~1.5", "0.0005~0.0015km", "0.2~0.6lambda"])
def test_a_uv_range_flags(observed, words):
    path, whole = observed
    observation, found = read(path, select=Selection(uv_range=words))
    length = stacked(whole, "uvw")[..., :2].norm(dim=-1, keepdim=True).expand(-1, -1, 6)
    length = length * observation.frequencies / 299792458 / 0.4 if "lambda" in words else length
    assert torch.equal(stacked(found, "weight")[..., 0] > 0, (length - 1).abs() <= 0.5)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"scan": 7}, "no data that match --scan 7; field 0 has scans 1~3; the windows are 0~2"),
        ({"scan": "one"}, "--scan: cannot read 'one'"),
        ({"channel": "5~2"}, "--channel: cannot read"),
        ({"channel": "9"}, "no channel that matches"),
        ({"time": "25:00"}, "--time: cannot read"),
        ({"time": "12:00~13:00"}, "the times are 2017-04-27T08:53:20~"),
        ({"baseline": "S9"}, "no station is called 'S9'"),
        ({"baseline": "!S*"}, "no baseline that matches"),
        ({"uv_range": "1~2parsec"}, "--uv-range: cannot read"),
        ({"uv_range": ">1km"}, "within --uv-range"),
    ],
)
def test_errors_say_what_there_is(observed, choice, message):
    with pytest.raises(InputError, match=message):
        read(observed[0], select=Selection(**choice))


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*"019~<>!,;:&*[.-/T e", "MHz", "km", "min", "nan", "9" * 400]), max_size=8).map("".join)
)
def test_any_text_gives_a_mask_or_one_line(text):
    chosen, values = Selection(scan=text, channel=text, time=text, baseline=text, uv_range=text), np.arange(1.0, 4.0)
    calls = {
        "--scan": lambda: chosen.numbers("scan", values),
        "--channel": lambda: chosen.channels(0, values),
        "--time": lambda: chosen.times(values, 1.0),
        "--baseline": lambda: chosen.baselines(["0", "1", "e"]),
        "--uv-range": lambda: chosen.lengths(np.eye(3), values),
    }
    for flag, call in calls.items():
        try:
            outcome = call().dtype.name
        except InputError as error:
            outcome = str(error).partition(":")[0]
        assert outcome in ("bool", flag)


def test_times_of_day_span_midnight():
    stamps = 86400.0 * 57000 + 3600 * np.arange(22, 27)
    assert Selection(time="23:00~01:00").times(stamps, stamps[0]).tolist() == [False, True, True, True, False]


def test_windows_are_numbered_by_frequency_in_every_part(observed):
    assert read(observed[0])[0].windows.tolist() == [0, 1, 0, 0, 2, 2]
    assert read(observed[0], part=(1, 2))[0].windows.tolist() == [2, 2]


def test_windows_that_share_frequencies_stay_apart(tmp_path, sample):
    observation, steps = read(sets.with_windows(tmp_path / "a.ms", *sample, [[0, 1], [1, 2]]))
    assert observation.windows.tolist() == [0, 0, 1, 1]
    assert (observation.frequencies.diff() > 0).all()
    assert torch.equal(stacked(steps, "weight"), stacked(sample[1], "weight")[:, :, [0, 1, 1, 2]])


def test_several_fields_come_in_time_order(tmp_path, ms, sample):
    sets.add_field(ms, slice(12, 24), "a,b")
    for field in ("1,0", ["a,b", "field0"]):
        observation, steps = read(ms, field=field)
        assert_same(steps, sample[1])
        assert [observation.for_field(step.field).phase_centre[0] for step in steps] == [1, 1, 2, 2, 1]
        assert observation.phase_centre == (2.0, 0.25)
    assert read(ms, select=Selection(time="20~30s"))[0].fields[0].name == "a,b"
    with pytest.raises(InputError, match="no data of field '5'"):
        read(ms, field="0,5")
    later = [replace(step, time=step.time + 100) for step in sample[1]]
    other = sets.write(tmp_path / "b.ms", replace(sample[0], phase_centre=(2.0, 0.25)), later)
    assert [step.field for step in read([ms, other], field="all")[1]] == [0, 0, 1, 1, 0] + [1] * 5
