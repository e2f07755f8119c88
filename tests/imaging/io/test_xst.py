import warnings

import numpy as np
import pytest

from tests.imaging import skies
from tests.imaging.io import files
from torchkf._support.errors import InputError
from torchkf.imaging import read_recordings
from torchkf.imaging.io.stations import find_station
from torchkf.imaging.pipeline.gains import apply_gains

FULL, HANDS = files.station_matrices()
GAINS = np.exp(1j * np.arange(96)) * np.linspace(1, 2, 96)


@pytest.fixture
def xst(tmp_path):
    FULL.tofile(tmp_path / files.XST_NAME)
    return tmp_path / files.XST_NAME


def test_name_gives_time_and_frequency(xst):
    (recording,) = read_recordings(xst, station=" cs501", antenna_set="lba-outer", integration=2.0)
    assert (recording.frequency, recording.samples) == (300 * 195312.5, 390625)
    assert (recording.times - skies.START).tolist() == [1, 3]
    np.testing.assert_array_equal(recording.covariance, HANDS)


@pytest.mark.parametrize(("mode", "megahertz"), [(5, 158.59375), (6, 206.875), (7, 258.59375)])
def test_high_band_frequencies(xst, mode, megahertz):
    assert read_recordings(xst, station="RS509", antenna_set="HBA", rcu_mode=mode)[0].frequency == megahertz * 1e6


def test_antenna_sets():
    inner, outer = (find_station("CS501", name).positions for name in ("LBA_INNER", "LBA_OUTER"))
    both = np.concatenate([inner, outer])
    np.testing.assert_array_equal(find_station("CS501", "LBA_SPARSE_EVEN").positions[:4], both[[0, 49, 2, 51]])
    np.testing.assert_array_equal(find_station("CS501", "LBA_SPARSE_ODD").positions[:4], both[[1, 48, 3, 50]])
    assert np.abs(both[:, 2]).max() < 0.5
    assert len(find_station("SE607", None).positions) == 96


@pytest.mark.parametrize("swapped", [[], [12], list(range(1, 48, 2))])
@pytest.mark.parametrize(
    "variant",
    [lambda b: b, lambda b: b + b"\n", lambda b: b"\xef\xbb\xbf" + b.replace(b"HeaderStop\n", b"HEADERSTOP\r\n")],
)
def test_table_and_swapped_dipoles_are_undone(xst, tmp_path, swapped, variant):
    order = np.arange(96).reshape(48, 2)
    order[swapped] = order[swapped, ::-1]
    (FULL[:, order.ravel()][:, :, order.ravel()] * GAINS.conj()[:, None] * GAINS).tofile(xst)
    (tmp_path / "table.dat").write_bytes(variant(files.caltable_bytes(GAINS)))
    (recording,) = read_recordings(xst, caltable=tmp_path / "table.dat")
    np.testing.assert_allclose(apply_gains(recording.covariance, recording.gains), HANDS, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (files.XST_NAME, {}, "give --station"),
        (files.XST_NAME, {"station": "CS501"}, "give --antenna-set"),
        (files.XST_NAME, {"station": "CS5001"}, "did you mean"),
        (files.XST_NAME, {"station": "CS501", "antenna_set": "LBA_X"}, "choose from"),
        (files.XST_NAME, {"station": "CS501", "antenna_set": "HBA"}, "--rcu-mode 5, 6 or 7"),
        (files.XST_NAME, {"station": "SE607"}, "not a whole number of 192 x 192"),
        (files.XST_NAME, files.OUTER | {"integration": 0.0}, "--integration"),
        ("20201111_130807_xst.dat", files.OUTER, "give --subband"),
        ("20201111_130807_xst.dat", files.OUTER | {"subband": 512}, "from 1 to 511"),
        ("20201341_130807_sb300.dat", files.OUTER, "is not a time"),
        ("sb300.dat", files.OUTER, "give --start-time"),
        (f"{files.XST_NAME}.gz", files.OUTER, "unpack it first"),
    ],
)
def test_what_is_missing_is_asked_for(xst, name, options, message):
    with pytest.raises(InputError, match=message):
        read_recordings(xst.rename(xst.with_name(name)), **options)


def test_four_dutch_matrices_are_not_taken_for_an_international_one(xst):
    np.concatenate([FULL, FULL]).tofile(xst)
    with pytest.raises(InputError, match="not a Hermitian 192 x 192"):
        read_recordings(xst, station="SE607")


def test_a_subband_against_the_name_is_pointed_out(xst):
    with pytest.warns(UserWarning, match="the name says subband 300"):
        assert read_recordings(xst, subband=256, **files.OUTER)[0].frequency == 50e6


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: files.caltable_bytes(GAINS, station="RS509"), "is for RS509"),
        (lambda: files.caltable_bytes(GAINS, antenna_set="LBA_INNER"), "is for LBA_INNER"),
        (lambda: files.caltable_bytes(GAINS)[:-16], "truncated"),
        (lambda: files.caltable_bytes(GAINS)[:40], "no HeaderStop"),
        (lambda: files.caltable_bytes(GAINS).replace(b"Stop\n", b"Stop\n\n\n")[:-2], "not gains"),
        (lambda: files.caltable_bytes(0 * GAINS), "not gains"),
    ],
)
def test_wrong_tables(xst, tmp_path, table, message):
    (tmp_path / "table.dat").write_bytes(table())
    with pytest.raises(InputError, match=message):
        read_recordings(xst, caltable=tmp_path / "table.dat", **files.OUTER)


def test_files_are_sorted_and_joined_by_frequency(tmp_path):
    names = ["20201111_130809_sb300.dat", "20201111_130900_sb310.dat", "20201111_130807_sb300.dat"]
    for name in names:
        FULL.tofile(tmp_path / name)
    assert list(map(len, read_recordings([tmp_path / name for name in names], **files.OUTER))) == [4, 2]


def test_a_table_of_another_band_is_refused_and_a_name_that_disagrees_is_pointed_out(xst, tmp_path):
    high, table = {"station": "CS501", "antenna_set": "HBA"}, tmp_path / "CalTable-002-LBA_INNER-10_90.dat"
    headed = files.caltable_bytes(GAINS, antenna_set="HBA")
    table.write_bytes(headed.replace(b"HeaderStop", b"CalTableHeader.Observation.Band = 110_190\nHeaderStop"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        read_recordings(xst, caltable=table, rcu_mode=5, **high)
    with pytest.raises(InputError, match="for the band 110_190, not receiver mode 7"):
        read_recordings(xst, caltable=table, rcu_mode=7, **high)
    table.write_bytes(headed.partition(b"HeaderStop\n")[2])
    with pytest.warns(UserWarning, match="name says that this table is for 002, not CS501, and for LBA_INNER"):
        read_recordings(xst, caltable=table, **files.OUTER)


@pytest.mark.parametrize("options", [{"antenna_set": "LBA_OUTER"}, {"antenna_set": "HBA", "rcu_mode": 5}])
def test_pl611_has_96_receivers(xst, options):
    (recording,) = read_recordings(xst, station="PL611", **options)
    assert len(recording.positions.unique(dim=0)) == 48


def test_one_dipole_of_each_tile(xst):
    high, dipoles = {"station": "RS509", "antenna_set": "HBA", "rcu_mode": 5}, [0, 5] * 24
    (tiles,), (single,) = read_recordings(xst, **high), read_recordings(xst, hba_dipoles=dipoles, **high)
    # The elements of a tile stand on a square of four by four, 1.25 m apart.
    expected = np.sqrt(2) * 1.25 * np.array([1.5, 0.5] * 24)
    np.testing.assert_allclose((single.positions - tiles.positions).norm(dim=-1), expected, atol=0.01)
    for mistake, message in (("1,2,3", "each of 48 tiles"), ("1,x", "not 'x'"), ([16] * 48, "from 0 to 15")):
        with pytest.raises(InputError, match=message):
            read_recordings(xst, hba_dipoles=mistake, **high)
    with pytest.raises(InputError, match="only to the high band"):
        read_recordings(xst, hba_dipoles=dipoles, **files.OUTER)
