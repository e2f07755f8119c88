"""What a Measurement Set says about its rows: times, feeds, weights, frames and units."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from casacore import tables
from casacore.measures import measures
from casacore.quanta import quantity

from tests.radio.io import sets
from tests.radio.io.sets import assert_same, change, edit, read, stacked
from torchkf._support.errors import InputError
from torchkf.radio import SkyModel
from torchkf.radio.io import MeasurementSet, Selection


def set_frame(path, column, frame, subtable=""):
    with edit(path, subtable) as table:
        table.putcolkeyword(column, "MEASINFO", table.getcolkeyword(column, "MEASINFO") | {"Ref": frame})


@pytest.mark.parametrize("interval", [0.01, 40, 1e5])
def test_the_rows_and_not_interval_decide_the_steps(ms, sample, interval, recwarn):
    change(ms, "INTERVAL", slice(None), interval)
    change(ms, "TIME", slice(9, 12), sample[1][1].time + 0.04)
    observation, steps = read(ms)
    assert_same(steps, sample[1])
    assert observation.interval == min(interval, 10)
    assert any("INTERVAL" in str(each.message) for each in recwarn) == (interval > 10)


def test_two_close_stamps_of_one_baseline_are_two_steps(ms, sample):
    change(ms, "TIME", slice(12, 18), sample[1][1].time + 0.5)
    assert_same(read(ms)[1], sample[1])


def test_windows_taken_one_after_another_keep_their_own_uvw(tmp_path, sample):
    observation, steps = sample
    sparse = [replace(step, time=5e9 + 600 * step.step) for step in steps]
    later = [replace(step, time=step.time + 20, uvw=step.uvw + 1) for step in sparse]
    paths = [sets.write(tmp_path / f"{n}.ms", observation, part, [n]) for n, part in enumerate((sparse, later))]
    assert torch.equal(stacked(read(paths)[1][1::2], "uvw"), stacked(later, "uvw"))


def test_a_feed_must_be_chosen(ms, sample):
    doubled = sets.with_rows(ms, np.repeat(np.arange(30), 2))
    for name in ("FEED1", "FEED2"):
        change(doubled, name, slice(0, None, 2), 1)
    change(doubled, "DATA", slice(0, None, 2), 7)
    with pytest.raises(InputError, match=r"several feeds.*0, 1"):
        read(doubled)
    assert_same(read(doubled, select=Selection(feed=0))[1], sample[1])
    with edit(ms) as table:  # Each antenna may have a number of its own for its one feed.
        for end in "12":
            table.putcol(f"FEED{end}", table.getcol(f"ANTENNA{end}"))
    assert_same(read(ms)[1], sample[1])


def test_sigma_spectrum_gives_the_weights(ms, sample):
    weight = stacked(sample[1], "weight").flatten(0, 1).numpy().copy()
    sigma = weight**-0.5
    sigma[3], weight[3] = -1, 0
    with edit(ms) as table:
        table.removecols("WEIGHT_SPECTRUM")
        table.addcols(tables.makearrcoldesc("SIGMA_SPECTRUM", 0.0, ndim=2, valuetype="float"))
        table.putcol("SIGMA_SPECTRUM", sigma)
    np.testing.assert_allclose(stacked(read(ms)[1], "weight").flatten(0, 1), weight, rtol=1e-6)


@pytest.mark.parametrize("frame", ["B1950", "GALACTIC"])
def test_a_fixed_frame_is_converted_with_its_uvw(ms, sample, frame):
    def vector(ra, dec):
        found = convert.measure(convert.direction("J2000", quantity(ra, "rad"), quantity(dec, "rad")), frame)
        lon, lat = found["m0"]["value"], found["m1"]["value"]
        return (lon, lat), np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def axes(centre):
        return SkyModel.points([0.0], [0.0], [1.0])._axes(centre).numpy()

    convert = measures()
    rotation = np.stack([vector(*axis)[1] for axis in ((0, 0), (np.pi / 2, 0), (0, np.pi / 2))], 1)
    centre = vector(1.0, -0.5)[0]
    uvw = stacked(sample[1], "uvw").flatten(0, 1).numpy()
    change(ms, "UVW", slice(None), uvw @ axes((1.0, -0.5)) @ rotation.T @ axes(centre).T)
    change(ms, "PHASE_DIR", 0, centre, "FIELD")
    set_frame(ms, "PHASE_DIR", frame, "FIELD")
    set_frame(ms, "UVW", frame)
    observation, steps = read(ms)
    assert observation.phase_centre == pytest.approx((1.0, -0.5), abs=5e-6)
    np.testing.assert_allclose(stacked(steps, "uvw").flatten(0, 1), uvw, atol=3e-5)


@pytest.mark.parametrize("frame", ["AZEL", "SUN"])
def test_a_moving_frame_is_refused(ms, frame):
    set_frame(ms, "PHASE_DIR", frame, "FIELD")
    with pytest.raises(InputError, match=f"frame {frame}, which moves"):
        read(ms)


@pytest.mark.parametrize("how", ["rate", "ephemeris"])
def test_a_moving_centre_is_mentioned(ms, how):
    with edit(ms, "FIELD") as fields:
        if how == "rate":
            fields.putcell("PHASE_DIR", 0, np.array([[1.0, -0.5], [1e-7, 0]]))
        else:
            fields.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
    with pytest.warns(UserWarning, match="phase centre of field 'field0' moves"):
        read(ms)


@pytest.mark.parametrize(
    ("subtable", "column", "unit"),
    [("SPECTRAL_WINDOW", "CHAN_FREQ", "MHz"), ("FIELD", "PHASE_DIR", "deg"), ("", "TIME", "d")],
)
def test_other_units_are_refused(ms, subtable, column, unit):
    with edit(ms, subtable) as table:
        table.putcolkeyword(column, "QuantumUnits", [unit])
    with pytest.raises(InputError, match=f"{column} is in {unit}"):
        read(ms)


def test_one_name_for_two_places_is_refused(tmp_path, ms, sample):
    other = sets.write(tmp_path / "b.ms", *sample)
    change(other, "POSITION", (2, 0), 3.83e6, "ANTENNA")
    with pytest.raises(InputError, match="station 'S2' 3,223 m from"):
        read([ms, other])


def test_a_name_keeps_its_blank(ms):
    change(ms, "NAME", 0, "a ", "ANTENNA")
    assert read(ms)[0].stations[0] == "a "


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("subtable", "column", "value"), [("FEED", "RECEPTOR_ANGLE", 1.57), ("ANTENNA", "MOUNT", "alt-az")]
)
def test_turned_feeds_matter_only_to_a_polarised_sky(ms, subtable, column, value):
    plain = SkyModel.points([1.0], [-0.5], [1.0])
    polarised = replace(plain, stokes=torch.tensor([[1, 0.1, 0, 0]]).double())
    with MeasurementSet(ms) as source:
        source.check_sky(polarised)
    with edit(ms, subtable) as table:
        table.putcell(column, 1, value if column == "MOUNT" else np.array([value, 0]))
    with MeasurementSet(ms) as source:
        source.check_sky(plain)
        with pytest.warns(UserWarning, match="Stokes Q or U"):
            source.check_sky(polarised)
