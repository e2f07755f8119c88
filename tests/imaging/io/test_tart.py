import gzip
import json

import h5py
import numpy as np
import pytest

from tests.imaging import skies
from tests.imaging.io import files
from torchkf._support.errors import InputError
from torchkf.imaging import Site, image, read_recordings
from torchkf.imaging.pipeline.gains import apply_gains

TEXT = json.dumps(files.tart_document(), indent=1, ensure_ascii=False)


def assert_calibrates_to_the_sky(recording):
    crosses = ~np.eye(6, dtype=bool)
    calibrated = apply_gains(recording.covariance, recording.gains)[:, 0].numpy()
    np.testing.assert_allclose(calibrated[:, crosses], files.tart(len(recording))[-1][:, crosses], rtol=1e-12)
    assert (recording.times[0], recording.frequency) == (skies.START, files.TART_HZ)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("latin-1"),
        TEXT.replace("\n ", "\r\n\r\n\t").encode(),
        TEXT.upper().replace("1575420000.0", "157542e4").encode(),
        gzip.compress(TEXT.encode()),
        f"# mine\n  // checked\n{TEXT}".encode(),
    ],
    ids=range(9),
)
def test_json_as_people_save_it(tmp_path, data):
    (tmp_path / "a.json").write_bytes(data)
    (recording,) = read_recordings(tmp_path / "a.json")
    assert_calibrates_to_the_sky(recording)
    assert len(recording.catalogue(skies.START).names) == 4


def test_hdf5(tmp_path):
    (recording,) = read_recordings(files.write_tart_hdf5(tmp_path / "a.hdf"))
    assert_calibrates_to_the_sky(recording)
    assert recording.times.diff().item() == pytest.approx(1.025)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vis": None}, "no dataset 'vis'"),
        ({"vis": h5py.ExternalLink("other.hdf", "vis")}, "no dataset 'vis'"),
        ({"vis": np.ones((2, 15))}, "unexpected type or shape"),
        ({"baselines": np.zeros((15, 2), int)}, "two different antennas"),
        ({"baselines": np.tile([0, 1], (15, 1))}, "given twice"),
        ({"gains": np.ones(5)}, "a gain and a phase for each"),
        ({"phase_elaz": [45.0, 0.0]}, "zenith"),
        ({"timestamp": ["2020-11-11T13:08:07"] * 2}, "step 1 is not later"),
        ({"config": ["{}"]}, "no 'frequency'"),
    ],
)
def test_bad_hdf5(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_recordings(files.write_tart_hdf5(tmp_path / "a.hdf", **changes))


@pytest.mark.parametrize(("offset", "count"), [(16, 16), (512, 512), (64, 1024)])
def test_a_zeroed_block_in_the_text_is_an_error_not_an_endless_loop(tmp_path, offset, count):
    config = json.dumps({"frequency": files.TART_HZ, "lat": 0, "lon": 0}).ljust(600)
    data = bytearray(files.write_tart_hdf5(tmp_path / "a.hdf", config=[config]).read_bytes())
    at = data.index(b"GCOL") + offset
    data[at : at + count] = bytes(count)
    (tmp_path / "a.hdf").write_bytes(data)
    with pytest.raises(InputError, match=r"a\.hdf: truncated or corrupt HDF5 .*text stored at byte"):
        read_recordings(tmp_path / "a.hdf")


def test_a_small_hdf5_file_cannot_claim_all_memory(tmp_path):
    with h5py.File(files.write_tart_hdf5(tmp_path / "a.hdf", vis=None), "a") as file:
        file.create_dataset("vis", (10**12, 15), complex, chunks=(1, 15))
    with pytest.raises(InputError, match="needs about"):
        read_recordings(tmp_path / "a.hdf")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:500], r"line \d+: truncated"),
        ("[" * 100_000, "nested too deeply"),
        ('{"a": 1, "A": 2}', "same key twice"),
    ],
    ids=range(3),
)
def test_bad_json(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_recordings(tmp_path / "a.json")


def test_a_list_beside_the_file_repairs_bad_gains(tmp_path):
    path = files.write_tart_hdf5(tmp_path / "a.hdf", 16, phases=np.zeros(16))
    (tmp_path / "sources_0.json").write_text(json.dumps(files.source_list()))
    with pytest.warns(UserWarning, match="stored gains focus the image badly"):
        film = image(path, pixels=16, quiet=True)
    for k, (azimuth, elevation, _) in enumerate(files.SATELLITES):
        source, miss = skies.nearest(film, 1, azimuth, elevation)
        assert (source.name, miss < 0.3) == (f"sat {k}", True)


def test_lists_are_dated_by_the_sun(tmp_path):
    from astropy.coordinates import get_sun
    from astropy.time import Time

    path = files.write_tart_hdf5(tmp_path / "a.hdf")

    def read(delay):
        sun = get_sun(Time(skies.START + delay, format="unix"))
        azimuth, elevation = skies.horizontal(sun.ra.deg, sun.dec.deg, skies.START + delay, Site(-21.1, 55.5))
        (tmp_path / "list.json").write_text(json.dumps([{"name": "sun", "az": azimuth, "el": elevation}]))
        return read_recordings([path, tmp_path / "list.json"])[0].source_lists[0].time - skies.START

    assert read(30) == pytest.approx(30, abs=3)
    with pytest.raises(InputError, match="another time or place"):
        read(600)
