"""UVFITS and uvh5, against pyuvdata and against Measurement Sets of the same data."""

import gzip
import shutil

import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits

from tests.radio.io.sets import assert_same, read, stacked
from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.radio import Solutions, SolutionTable
from torchkf.radio.applying import apply
from torchkf.radio.io import Selection
from torchkf.visibilities.reader import is_visibility_file

pytestmark = pytest.mark.filterwarnings("ignore:The uvw_array does not match")

CENTRE = np.array([-1601185.4, -5041977.5, 3554875.9])
FREQUENCIES = np.array([1.4e9, 1.399e9, 1.398e9, 1.5e9, 1.499e9, 1.498e9])


def table(name, header, **columns):
    formats = {"U": "16A", "i": "{}J", "f": "{}D"}
    arrays = {key.replace("_", " "): np.array(values) for key, values in columns.items()}
    listed = [fits.Column(key, formats[x.dtype.kind].format(x[0].size), array=x) for key, x in arrays.items()]
    return fits.BinTableHDU.from_columns(listed, fits.Header(header), name=name)


def write_uvfits(path):
    """Three antennas, two sources, two descending IFs, three steps, and a row that is turned round."""
    random = np.random.default_rng(0)
    cube = random.normal(size=(9, 1, 1, 2, 3, 4, 3)) + np.array([0, 0, 1])
    baselines = np.tile([256 * 1 + 2, 256 * 5 + 1, 256 * 2 + 5], 3)
    parameters = dict(zip(("UU", "VV", "WW"), 1e-6 * random.normal(size=(3, 9)), strict=True))
    parameters |= {"DATE": 2457000.5 + np.repeat([0, 1, 2], 3) / 1024, "BASELINE": baselines}
    parameters |= {"SOURCE": np.repeat([1, 1, 2], 3), "INTTIM": np.full(9, 60.0)}
    primary = fits.GroupsHDU(
        fits.GroupData(cube, parnames=list(parameters), pardata=list(parameters.values()), bitpix=-64)
    )
    axes = [("COMPLEX", 1, 1), ("STOKES", -5, -1), ("FREQ", 1.4e9, -1e6), ("IF", 1, 1), ("RA", 0, 1), ("DEC", 0, 1)]
    for n, (name, value, step) in enumerate(axes, 2):
        primary.header.update(
            {f"CTYPE{n}": name, f"CRVAL{n}": float(value), f"CDELT{n}": float(step), f"CRPIX{n}": 1.0}
        )
    primary.header.update({"TELESCOP": "TEST", "INSTRUME": "TEST", "OBJECT": "MULTI", "EPOCH": 2000.0, "BUNIT": "Jy"})
    where = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), CENTRE, strict=True)) | {"FRAME": "ITRF", "FREQ": 1.4e9}
    where |= {"GSTIA0": 0.0, "DEGPDY": 360.9856, "RDATE": "2014-12-09", "UT1UTC": 0.0, "TIMESYS": "UTC", "ARRNAM": "T"}
    zeros = [0.0] * 3
    antennas = table(
        "AIPS AN", where, ANNAME=["a", "b", "c"], STABXYZ=100 * np.eye(3), NOSTA=[1, 2, 5], MNTSTA=[0] * 3,
        POLTYA=["X"] * 3, POLAA=zeros, POLTYB=["Y"] * 3, POLAB=[90.0] * 3,
    )  # fmt: skip
    setup = table(
        "AIPS FQ", {"NO_IF": 2}, FRQSEL=[1], IF_FREQ=[[0, 1e8]], CH_WIDTH=[[-1e6, -1e6]],
        TOTAL_BANDWIDTH=[[3e6, 3e6]], SIDEBAND=[[1, 1]],
    )  # fmt: skip
    sources = table(
        "AIPS SU", {}, **{"ID._NO.": [1, 2]}, SOURCE=["one", "two"], RAEPO=[30.0, 40.0], DECEPO=[20.0, -10.0],
        EPOCH=[2000.0] * 2,
    )  # fmt: skip
    fits.HDUList([primary, antennas, setup, sources]).writeto(path)


def by_pyuvdata(path):
    from astropy.utils import data, iers
    from pyuvdata import UVData

    with data.conf.set_temp("allow_internet", False), iers.conf.set_temp("auto_download", False):
        return UVData.from_file(path, run_check=False)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    pytest.importorskip("pyuvdata")
    folder = tmp_path_factory.mktemp("uv")
    write_uvfits(folder / "a.uvfits")
    by_pyuvdata(folder / "a.uvfits").write_uvh5(folder / "a.uvh5", run_check=False)
    return {kind: folder / f"a.{kind}" for kind in ("uvfits", "uvh5")}


def dense(uv):
    """pyuvdata's arrays in our order and with a Measurement Set's signs: data, weight and uvw."""
    data, weight, uvw = uv.data_array.conj() * ~uv.flag_array, uv.nsample_array * ~uv.flag_array, -uv.uvw_array
    data, weight = (array[:, FREQUENCIES.argsort()][..., [0, 2, 3, 1]] for array in (data, weight))
    data[1::3], weight[1::3], uvw[1::3] = (
        data[1::3][..., [0, 2, 1, 3]].conj(),
        weight[1::3][..., [0, 2, 1, 3]],
        -uvw[1::3],
    )
    return data, weight, uvw


def assert_read_as(steps, uv):
    for name, expected in zip(("data", "weight", "uvw"), dense(uv), strict=True):
        np.testing.assert_allclose(stacked(steps, name).flatten(0, 1), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["uvfits", "uvh5"])
def test_files_read_as_pyuvdata_reads_them(files, kind):
    uv, (observation, steps) = by_pyuvdata(files[kind]), read(files[kind], field="all")
    assert_read_as(steps, uv)
    assert is_visibility_file(files[kind])
    assert (observation.stations, observation.windows.tolist()) == (("a", "b", "c"), [0, 0, 0, 1, 1, 1])
    assert [(step.field, step.scan) for step in steps] == [(0, 1), (0, 1), (1, 2)]
    assert np.degrees(observation.fields[1].phase_centre).tolist() == pytest.approx([40, -10])
    np.testing.assert_allclose(observation.positions, CENTRE + uv.telescope.antenna_positions, rtol=0, atol=1e-3)
    np.testing.assert_allclose(observation.frequencies, np.sort(uv.freq_array))
    np.testing.assert_allclose(observation.times / 86400 + 2400000.5, np.unique(uv.time_array), rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["uvfits", "uvh5"])
def test_a_corrected_copy_opens_in_pyuvdata(files, kind, tmp_path):
    axes = {"ant": ("a", "b", "c"), "pol": ("XX", "YY")}
    values = torch.tensor([[1.0, 2.0], [0.5, 3.0], [1.5, torch.nan]]).double()
    solutions = Solutions({kind: SolutionTable(kind, axes, values) for kind in ("amplitude", "phase")})
    with pytest.raises(InputError, match="-o NEW"):
        apply(files[kind], solutions)
    with pytest.warns(UserWarning, match="set to 0 and flagged"):
        apply(files[kind], solutions, tmp_path / f"new.{kind}", field="one", channel="0~1", quiet=True)
    expected = read(files[kind], field="all", apply=solutions)[1]
    for step in expected:
        for array in (step.data, step.weight):
            array[:, [0, 3] if step.field == 0 else slice(None)] = 0
    assert_read_as(expected, by_pyuvdata(tmp_path / f"new.{kind}"))


def test_an_old_uvh5_of_integers_reads(files, tmp_path):
    expected = read(files["uvh5"], field="one", select=Selection(window=0))[1]
    with h5py.File(shutil.copy(files["uvh5"], tmp_path / "old.uvh5"), "r+") as file:
        header, data = file["Header"], file["Data"]
        whole = np.rec.fromarrays(
            [(1e6 * part(data["visdata"])).astype("i4") for part in (np.real, np.imag)], names="r,i"
        )
        arrays = {"visdata": np.asarray(whole), "flags": data["flags"][()], "nsamples": data["nsamples"][()]}
        for name, array in arrays.items():
            del data[name]
            data[name] = array[:, None]
        del header["phase_center_catalog"], header["phase_center_id_array"]
        header.update({"phase_type": b"drift", "object_name": b"zenith"})
    with pytest.raises(InputError, match="phase the data"):
        read(tmp_path / "old.uvh5")
    with h5py.File(tmp_path / "old.uvh5", "r+") as file:
        del file["Header/phase_type"]
        file["Header"].update({"phase_type": b"phased", "phase_center_ra": 1.0, "phase_center_dec": 0.5})
        file["Header/phase_center_epoch"] = 2000.0
    observation, steps = read(tmp_path / "old.uvh5", select=Selection(window=0))
    assert observation.phase_centre == (1.0, 0.5)
    torch.testing.assert_close(stacked(steps[:2], "data") / 1e6, stacked(expected, "data"))


@pytest.mark.parametrize("kind", ["uvfits", "uvh5"])
@pytest.mark.parametrize("share", [0, 0.1, 0.3, 0.6, 0.85])
def test_a_truncated_file_gives_one_line(files, tmp_path, kind, share):
    content = files[kind].read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"^[^\n]*cut: [^\n]*$"):
        read(tmp_path / "cut", field="all")


def test_a_gzipped_file_reads_and_is_copied(files, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(files["uvfits"].read_bytes()))
    unit = Solutions({"phase000": SolutionTable("phase", {"ant": ("a", "b", "c")}, torch.zeros(3))})
    apply(tmp_path / "a.gz", unit, tmp_path / "b.uvfits.gz", quiet=True)
    assert gzip.decompress((tmp_path / "b.uvfits.gz").read_bytes())[:6] == b"SIMPLE"
    assert_same(read(tmp_path / "b.uvfits.gz", field="all")[1], read(files["uvfits"], field="all")[1])


@pytest.mark.parametrize(
    ("folder", "name"), [("atca_1934", "atca_1934.uvh5"), ("vla_ngc5921", "ngc5921_scan1.uvfits.gz")]
)
def test_observed_files_equal_their_measurement_sets(test_data, tmp_path, folder, name):
    folder = test_data / "radio_raw" / folder
    path, first = unpack(folder, tmp_path), Selection(scan=1)
    observation = read(path, select=first)[0]
    # The UVFITS file has other names for the antennas.
    phases = SolutionTable("phase", {"ant": observation.stations}, torch.arange(len(observation.stations)).double())
    solutions = Solutions({"phase000": phases}, stations=observation.stations, positions=observation.positions)
    assert_same(read(folder / name, apply=solutions)[1], read(path, select=first, apply=solutions)[1])
