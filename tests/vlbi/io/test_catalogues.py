import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.vlbi.files import SAVED_AS, damaged, save
from torchkf._support.errors import InputError
from torchkf.vlbi import Source, Station, read_catalogues

pytestmark = pytest.mark.filterwarnings("ignore:.*has no catalogue of gravitational")

BLQ_ROW = " ".join(["0.001"] * 11) + "\n"
# Made-up entries in the published layouts. EQUATOR is at longitude 0, so that up, east and north are X, Y and Z.
FILES = {
    "ITRF2020_VLBI.SSC.txt": """\
   ITRF2020 STATION POSITIONS AT EPOCH 2015.0 AND VELOCITIES
DOMES NB. SITE NAME        TECH. ID.        X/Vx       Y/Vy         Z/Vz         Sigmas  SOLN  DATA_START   DATA_END
------------------------------------------------------------
11111S001 Null Island     VLBI  7001  6378137.0000   0.0000  0.0000 0.0030 0.0027 0.0019  1 00:000:00000 16:001:00000
11111S001                                  0.00000       0.00000       0.00000 .00000 .00000 .00000
11111S001 Null Island     VLBI  7001  6378137.1000   0.0000  0.0000 0.0030 0.0027 0.0019  2 16:001:00000 00:000:00000
11111S001                                  -.01000       2e-2       0.00000 .00100 .00000 .00000
33333S001 Unnamed         VLBI  7003  0.0000   6378137.0000  0.0000 0.0030 0.0027 0.0019
33333S001                                  0.00000       0.00000       0.00000 .00000 .00000 .00000
""",
    "ITRF2020-psd-vlbi.dat": """\
 7001  A 11111S001 16:001:00000 E 3   10.00  1.0000  -20.00  2.0000     VLBI
                                N 5   30.00  3.0000    5.00  0.5000
                                U 0
""",
    "vievsTrf.txt": """\
%station x y z vx vy vz epoch start end
EQUATOR   6378139.0  0.0  0.0  0.0 0.0 0.0  57023  0  99999  1  a remark
POLE      0.0  0.0  6356752.0  0.01 0.0 0.0  57023  0  99999  1  a remark
NOWHERE   0.0  0.0  0.0  0.0 0.0 0.0  0  0  0  0  no coordinates yet
""",
    "ns-codes.txt": "* codes\n Eq EQUATOR  11111S001 7001 An island\n Xx -------- --------- ---- None\n",
    "ECCDAT.ecc": """\
$ eccentricities
  EQUATOR  7001  1970.01.01-00:00  2016.12.31-23:59      9.0        9.0        9.0     XYZ
  EQUATOR  7001  2017.01.01_00:00  2050.01.01-00:00      0.1        0.2        3.0     NEU
  POLE           1970.01.01-00:00  2050.01.01-00:00      0.0        0.0        0.0     XYZ
""",
    "antenna-info.txt": "$ Antenna Information File\nANTENNA_INFO  EQUATOR  FO_PRIM MO_XYEA RA_NO ME_COMP 17.0 0 0 "
    "1011.7  6.0  0.27  4.73  1.00E-5  1.46 1.20E-5  8.1935 1.20E-5  0.75 1.20E-5  4.5 1.20E-5\n",
    "ocean_loading.blq": f"$$ header\n  EQUATOR\n$$ remark\n{6 * BLQ_ROW}$$ END TABLE\n",
    "icrf3sx.txt": "Coordinates of sources.\n-----\n"
    "ICRF J060000.0-003000    0557-005  D    06 00 00.00000000    -00 30 00.0000000  0.00000804  0.0002624 -0.06\n",
    "IVS_SrcNamesTable.txt": "# names\nOJ999     J060000.0-003000  J0600-0030  0557-005\n",
    "IERS_Desai_Sibois.dat": "% tides\n 1,-2, 0,-2,-2,-2,   -0.15, 0.25, -0.25, -0.15, 0.05, -0.02, -0.06, -0.35\n",
}
EQUATOR = Station("EQUATOR", np.array([6378140.0, 0, 0]))
MJD = 57023 + 4 * 365.25


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return read_catalogues(save(tmp_path_factory.mktemp("apriori"), FILES))


def content(catalogues):
    return repr([value for key, value in vars(catalogues).items() if key not in ("files", "frames", "checksums")]), [
        ([(sorted(t.names), repr(replace(t, names=None))) for t in frame.trajectories], frame.earthquakes)
        for frame in catalogues.frames
    ]


def test_velocity_solution_post_seismic_motion_and_eccentricity(made):
    site, years = made.site(EQUATOR, MJD), (MJD - 57388) / 365.25
    east = 0.010 * math.log(1 + years) - 0.020 * (1 - math.exp(-years / 2))
    north = 0.030 * math.log(1 + years / 3) + 0.005 * math.log(1 + years / 0.5)
    expected = [6378137.1 - 0.04 + 3.0, 0.08 + east + 0.2, north + 0.1]
    np.testing.assert_allclose(site.station.position, expected, rtol=0, atol=1e-6)
    assert (site.frame, site.station.mount, site.station.axis_offset) == ("ITRF2020_VLBI.SSC.txt", "X-YE", 8.1935)
    assert site.sigma == pytest.approx(0.005)
    np.testing.assert_allclose(made.site(EQUATOR, 57100).station.position, [6378146, 9, 9], rtol=0, atol=1e-6)


def test_stations_fall_back_to_position_then_to_the_next_frame_then_to_the_header(made):
    assert made.site(Station("NEW", np.array([0.3, 6378137, 0])), MJD).frame == "ITRF2020_VLBI.SSC.txt"
    assert made.site(Station("POLE", np.array([0, 0, 6356752.0])), MJD).frame == "vievsTrf.txt"
    assert made.site(Station("POLE", np.array([0, 500, 6356752.0])), MJD).frame is None


def test_sources_go_by_either_name(made):
    for name in ("OJ999", "0557-005"):
        source = made.source(Source(name, math.pi / 2 + 1e-7, math.radians(-0.5)))
        assert (source.right_ascension, source.declination) == (math.pi / 2, math.radians(-0.5))
    assert made.source(Source("OTHER", 1, 1)) == Source("OTHER", 1, 1)
    with pytest.warns(UserWarning, match="far from its catalogue position"):
        assert made.source(Source("OJ999", 1, 1)) == Source("OJ999", 1, 1)


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_reads_the_same(tmp_path, made, way):
    files = {name.upper() + ".gz" * (way == "gzip"): SAVED_AS[way](text) for name, text in FILES.items()}
    assert content(read_catalogues(save(tmp_path, files))) == content(made)


@pytest.mark.parametrize("name", sorted(set(FILES) - {"IVS_SrcNamesTable.txt"}))
def test_a_catalogue_cut_short_is_an_error(tmp_path, name):
    with pytest.raises(InputError, match=rf"{name}, line \d+"):
        read_catalogues(save(tmp_path, FILES | {name: FILES[name][: -60 if "vievs" in name else -30]}))


def test_the_table_of_post_seismic_models_is_preferred_to_its_sinex_twin(tmp_path, made):
    assert content(read_catalogues(save(tmp_path, FILES | {"ITRF2020-psd-vlbi.snx": "%=SNX 2.02"}))) == content(made)


@pytest.mark.parametrize("title", ["FORT ORD", "fort\tord", "FORT                ORD", "FORT ORD   7266  a remark"])
def test_a_blank_in_the_name_of_a_loading_site(tmp_path, title):
    catalogues = read_catalogues(save(tmp_path, FILES | {"ocean_loading.blq": f"  {title}\n{6 * BLQ_ROW}"}))
    assert list(catalogues.ocean_loading) == ["FORT_ORD"]


def test_missing_and_empty_catalogues(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        read_catalogues(tmp_path / "absent")
    with pytest.raises(InputError, match="no catalogue under a known name"):
        read_catalogues(tmp_path)
    with pytest.warns(UserWarning, match="no catalogue of source positions, ocean loading, sub-daily"):
        read_catalogues(save(tmp_path, {"vievsTrf.txt": FILES["vievsTrf.txt"]}))
    with pytest.raises(InputError, match="holds no entries"):
        read_catalogues(save(tmp_path, {"vievsTrf.txt": "% nothing"}))


@settings(max_examples=200)
@given(st.sampled_from(sorted(FILES)).flatmap(lambda name: st.tuples(st.just(name), damaged(FILES[name].encode()))))
def test_damage_gives_catalogues_or_one_line(tmp_path_factory, change):
    folder = save(tmp_path_factory.getbasetemp() / "damaged", FILES | dict([change]))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        try:
            site = read_catalogues(folder).site(EQUATOR, MJD)
        except InputError as error:
            assert "\n" not in str(error)  # noqa: PT017
        else:
            assert np.abs(site.station.position - EQUATOR.position).max() < 2e4


def test_the_published_catalogues(catalogues):
    assert len(set(catalogues.sources.values())) == 4536
    assert catalogues.antennas["HOBART26"].mount == "X-YE"
    assert catalogues.antennas["HOBART26"].axis_offset == pytest.approx(8.19, abs=0.01)
    assert catalogues.subdaily_eop.shape == (159, 12)
    assert catalogues.sources[catalogues.source_names["OJ287"]] == catalogues.sources["0851+202"]
