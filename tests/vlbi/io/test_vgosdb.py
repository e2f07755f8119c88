import gzip
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.vlbi.files import (
    SAVED_AS,
    assert_same_session,
    assert_session_or_one_line,
    damaged,
    netcdf,
    save,
    tar,
    time_file,
    vgosdb,
)
from torchkf._support.errors import InputError
from torchkf.vlbi import read_session, solve_session
from torchkf.vlbi.io import archive

WRAPPER = "SIM_V004_iIVS_kall.wrp"


@pytest.fixture(scope="module")
def files(small):
    return vgosdb(small)


def read(folder, files, **options):
    return read_session(save(folder, {"db": tar(files, "w") if isinstance(files, dict) else files}) / "db", **options)


def without(files, name):
    return files | {WRAPPER: files[WRAPPER].replace(name.encode(), b"")}


def test_folder_parent_wrapper_and_zip(tmp_path, small, files):
    folder = save(tmp_path / "unpacked" / "SIM", files)
    with zipfile.ZipFile(tmp_path / "db.zip", "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in files.items():
            zipped.writestr(f"SIM/{name}", content)
    for path in (folder, folder.parent, folder / WRAPPER, tmp_path / "db.zip"):
        assert_same_session(read_session(path), small)


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
@pytest.mark.parametrize("prefix", ["", "./", "SIM/"])
def test_tar_archives(tmp_path, small, files, mode, prefix):
    assert_same_session(read(tmp_path, tar({prefix + name: data for name, data in files.items()}, mode)), small)


@pytest.mark.parametrize("way", sorted(set(SAVED_AS) - {"gzip"}))
def test_every_way_of_saving_the_wrapper(tmp_path, small, files, way):
    assert_same_session(read(tmp_path, files | {WRAPPER: SAVED_AS[way](files[WRAPPER].decode())}), small)


def test_the_newest_complete_wrapper_is_used(tmp_path, small, files):
    others = {"SIM_V003_iIVS_kall.wrp": b"", "SIM_V005_kngs.wrp": b"", "._SIM_V009_kall.wrp": b"\0"}
    assert_same_session(read(tmp_path, files | others), small)


def test_quality_codes_and_the_analysts_flags(tmp_path, small):
    usable = np.arange(len(small.observations)) != 1
    files = vgosdb(replace(small, observations=replace(small.observations, usable=usable)))
    assert np.flatnonzero(~read(tmp_path, files).observations.usable).tolist() == [1]
    assert np.flatnonzero(~read(tmp_path, files, analyst_flags=True).observations.usable).tolist() == [1, 3]


def test_ambiguities_are_applied_or_warned_of(tmp_path, small, files):
    files = without(files, "GroupDelayFull_iIVS_bX.nc")
    assert_same_session(read(tmp_path, files), small)
    with pytest.warns(UserWarning, match="ambiguities"):
        read(tmp_path, without(files, "NumGroupAmbig_bX.nc"))


@pytest.mark.parametrize("line", ["Cal-Cable Cal-Cable.nc", "Cal-Cable Cal-Cable Cal-Cable.nc ! new", "Cal-Cable a.nc"])
def test_a_keyword_and_an_array_may_stand_before_a_file(tmp_path, small, files, line):
    changed = files | {WRAPPER: files[WRAPPER].replace(b"Cal-Cable.nc", line.encode())}
    assert_same_session(read(tmp_path, changed | {"BAVARIA/a.nc": files["BAVARIA/Cal-Cable.nc"]}), small)


def test_a_description_is_free_text(tmp_path, small, files):
    text = b"Begin Description\nEnd of the night.\nBegin again, see Met.nc\nEnd\nEnd Description\n"
    assert_same_session(read(tmp_path, files | {WRAPPER: text + files[WRAPPER]}), small)


@pytest.mark.parametrize("band", "XS")
def test_only_a_data_flag_of_zero_is_good(tmp_path, small, files, band):
    flags = np.zeros(len(small.observations), dtype=int)
    flags[:3] = -2, -1, 1
    wrapper = files[WRAPPER].replace(b"Edit.nc", f"DataFlag_b{band}.nc".encode())
    session = read(tmp_path, files | {WRAPPER: wrapper, f"ObsEdit/DataFlag_b{band}.nc": netcdf(DataFlag=flags)})
    assert session.observations.usable.tolist() == (flags == 0).tolist()
    assert session.unusable == {f"a data flag other than 0 in {band} band": 3}


def test_a_refusal_names_the_test_that_took_the_delays(tmp_path, small, files, table):
    codes = netcdf(QualityCode=(b"0", len(small.observations)))
    with pytest.raises(InputError, match=r"fewer than two scans.* have a quality code other than 5 to 9 in S band"):
        solve_session(read(tmp_path, files | {"Observables/QualityCode_bS.nc": codes}), eop=table)


def test_broadband_delays_need_no_ionosphere_and_no_resolving(tmp_path, small, files, recwarn):
    count, name = len(small.observations), "Cal-SlantPathIonoGroup"
    empty = netcdf(**{name: ([0.0, 0.0], count), f"{name}Sigma": ([0.0, 0.0], count), f"{name}DataFlag": (-1, count)})
    files = without(files, "QualityCode_bS.nc") | {f"ObsDerived/{name}_bX.nc": empty}
    for version in (files, without(without(files, "GroupDelayFull_iIVS_bX.nc"), "NumGroupAmbig_bX.nc")):
        assert read(tmp_path, version).observations.usable.all()
    assert not recwarn


def test_a_listed_file_that_is_absent(tmp_path, files):
    with pytest.warns(UserWarning, match="lacks bavaria/cal-cable"):
        read(tmp_path, {name: data for name, data in files.items() if "BAVARIA/Cal" not in name})
    with pytest.raises(InputError, match="lacks obsderived"):
        read(tmp_path, {name: data for name, data in files.items() if "Iono" not in name})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("Observables/Source.nc", netcdf(Source=("SIM00", 2_000_000_000)), "2,000,000,000 rows"),
        ("Observables/Source.nc", netcdf(Source=["SIM00"]), "has 1 rows"),
        ("Observables/Source.nc", netcdf(Other=[1.0]), "no text variable Source"),
        ("Observables/Source.nc", b"\x89HDF", "not a netCDF-3"),
        ("Observables/Baseline.nc", netcdf(Baseline=["A", "B"])[:-9], "truncated"),
        ("Observables/TimeUTC.nc", netcdf(YMDHM=[[20, 13, 1, 0, 0]], Second=[0.0]), "impossible date"),
        ("Observables/TimeUTC.nc", time_file(58945, [0.0]), "where 1 are expected"),
        (WRAPPER, b"Begin Session\nHead.nc", "line 2: a section is not closed"),
        ("other/B_V001_kall.wrp", b"", "2 sessions"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_file_and_the_cause(tmp_path, files, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files | {name: content})


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:xz"])
def test_a_truncated_archive_is_an_error(tmp_path, files, mode):
    whole = tar(files, mode).rstrip(b"\0")
    for kept in (*range(512, len(whole), 1536), len(whole) - 1):
        with pytest.raises(InputError, match=r"truncated|cut short"):
            read(tmp_path, whole[:kept])


def test_nothing_is_unpacked_and_links_are_not_followed(tmp_path, small, files):
    work = tmp_path / "a" / "b"
    assert_same_session(read(work, files | {"../Met.nc": b"x", str(tmp_path / "Met.nc"): b"x"}), small)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["db"]

    link = tarfile.TarInfo("Observables/Source.nc")
    link.type, link.linkname = tarfile.SYMTYPE, str(save(tmp_path, {"s.nc": files[link.name]}) / "s.nc")
    with pytest.raises(InputError, match=r"lacks observables/source\.nc"):
        read(work, link.tobuf() + tar({name: data for name, data in files.items() if name != link.name}, "w"))


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
@pytest.mark.parametrize("name", ["Met.nc", "unread.bin"])
def test_a_header_that_promises_too_much_is_refused_at_once(tmp_path, kind, name):
    entry = tarfile.TarInfo(name)
    entry.type, entry.size = kind, 7 << 30
    with pytest.raises(InputError, match="more than the limits"):
        read(tmp_path, gzip.compress(entry.tobuf(tarfile.USTAR_FORMAT) + bytes(4096)))


@pytest.mark.parametrize("limit", ["MAX_MEMBERS", "MAX_KEPT_BYTES", "MAX_UNPACKED_BYTES"])
def test_limits(tmp_path, files, monkeypatch, limit):
    monkeypatch.setattr(archive, limit, 5 if limit == "MAX_MEMBERS" else 3000)
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, files)


@settings(max_examples=150)
@given(data=st.data())
def test_damage_gives_a_session_or_one_line(tmp_path_factory, files, data):
    name = data.draw(st.sampled_from([*files, "plain", "packed"]))
    if name in files:
        content = files | {name: data.draw(damaged(files[name]))}
    else:
        content = data.draw(damaged(tar(files, "w" if name == "plain" else "w:xz")))
    assert_session_or_one_line(lambda: read(tmp_path_factory.getbasetemp(), content))


@pytest.mark.parametrize(
    ("name", "count"), [("2019/19JUL24XA", 858), ("2020/20APR06XA", 6511), ("2020/20APR07XA", 3757)]
)
def test_the_analysts_selection_has_the_count_of_the_calc_solve_series(test_data, name, count):
    assert read_session(test_data / f"vlbi/vgosdb-{name}.tar.gz", analyst_flags=True).observations.usable.sum() == count
