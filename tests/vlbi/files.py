"""Files for the readers' tests: a vgosDB writer, ways of saving text, and ways of damaging bytes."""

import gzip
import io
import re
import tarfile
import warnings
from dataclasses import fields

import numpy as np
from hypothesis import strategies as st
from scipy.io import netcdf_file

from torchkf._support.errors import InputError
from torchkf.vlbi.io.lines import calendar_date

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: f"# R\xfcdiger's copy\n{text}".encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "lower": lambda text: text.lower().encode(),
    "upper": lambda text: text.upper().encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "one space": lambda text: re.sub(" +", " ", text).encode(),
    "blank lines and comments": lambda text: text.replace("\n", "  \n\n# checked\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@st.composite
def damaged(draw, content):
    """``content`` with a few bytes changed, removed or put in, and perhaps cut short."""
    data = bytearray(content)
    tokens = st.sampled_from([b"", b"-", b" ", b"\n", b"9", b"1e999", b"nan", b"9e99", b"\xff\xff\xff\x7f", b"*"])
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data) - 1))
        patch = draw(tokens | st.binary(min_size=1, max_size=4))
        data[at : at + draw(st.sampled_from([len(patch), 0, 1]))] = patch
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


def assert_same_session(read, expected):
    assert [(s.name, s.mount, s.axis_offset) for s in read.stations] == [
        (s.name, s.mount, s.axis_offset) for s in expected.stations
    ]
    np.testing.assert_allclose(*([s.position for s in one.stations] for one in (read, expected)), rtol=0, atol=1e-5)
    assert [source.name for source in read.sources] == [source.name for source in expected.sources]
    angles = ([(s.right_ascension, s.declination) for s in one.sources] for one in (read, expected))
    np.testing.assert_allclose(*angles, rtol=0, atol=1e-12)
    assert read.day == expected.day
    for column in fields(read.observations):
        values = (getattr(one.observations, column.name) for one in (read, expected))
        np.testing.assert_allclose(*values, rtol=0, atol=2e-14, err_msg=column.name)


def assert_session_or_one_line(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        try:
            rows = read().observations
        except InputError as error:
            assert "\n" not in str(error)  # noqa: PT017
        else:
            assert np.isfinite(rows.delay[rows.usable]).all()


def netcdf(**variables):
    """The bytes of a netCDF-3 file. A tuple (values, count) is stored once with a REPEAT attribute."""
    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        for name, values in variables.items():
            values, repeat = values if isinstance(values, tuple) else (values, None)
            values = np.atleast_1d(values)
            if values.dtype.kind == "U":
                values = np.char.ljust(values, 8).astype("S8")[..., None].view("S1")
            values = values.astype("i2") if values.dtype.kind in "ib" else values
            for size in set(values.shape) - {int(key[1:]) for key in file.dimensions}:
                file.createDimension(f"d{size}", size)
            variable = file.createVariable(name, values.dtype, [f"d{size}" for size in values.shape])
            variable[:] = values
            if repeat is not None:
                variable.REPEAT = np.int32(repeat)
        file.flush()
        return stream.getvalue()


def time_file(day, seconds, century=2000):
    dates = [calendar_date(day + int(second // 86400)) for second in seconds]
    rows = [
        (d.year - 2000 + century, d.month, d.day, s % 86400 // 3600, s % 3600 // 60)
        for d, s in zip(dates, seconds, strict=True)
    ]
    return netcdf(YMDHM=np.array(rows, dtype=int), Second=np.asarray(seconds, dtype=float) % 60)


def vgosdb(session):
    """A session's files by path, with an ionosphere of 2 ns and a cable of 0.1 ns at the first station."""
    rows, count = session.observations, len(session.observations)
    names, sources = (np.array([entry.name for entry in listed]) for listed in (session.stations, session.sources))
    raw = rows.delay + 2e-9 + 1e-10 * (rows.stations[:, 0] == 0)
    ionosphere = {
        "Cal-SlantPathIonoGroup": ([2e-9, 0.0], count),
        "Cal-SlantPathIonoGroupSigma": np.outer(rows.sigma, [0.6, 0.0]),
        "Cal-SlantPathIonoGroupDataFlag": (0, count),
    }
    sections = {
        "Session": {
            "Apriori/Station.nc": netcdf(
                AprioriStationList=names, AprioriStationXYZ=[s.position for s in session.stations]
            ),
            "Apriori/Antenna_V001.nc": netcdf(
                AntennaStationList=names[::-1],
                AntennaAxisType=(3, len(names)),
                AntennaAxisOffset=[station.axis_offset for station in session.stations[::-1]],
            ),
            "Apriori/Source.nc": netcdf(
                AprioriSourceList=sources,
                AprioriSource2000RaDec=[[s.right_ascension, s.declination] for s in session.sources],
            ),
            "Solve/CalibrationSetup.nc": netcdf(StatCalStationList=names, StatCalFlag=np.arange(len(names)) == 0),
        },
        "Observation": {
            "Observables/TimeUTC.nc": time_file(session.day, rows.seconds, century=0),
            "Observables/Baseline.nc": netcdf(Baseline=names[rows.stations]),
            "Observables/Source.nc": netcdf(Source=sources[rows.source]),
            "Observables/GroupDelay_bX.nc": netcdf(GroupDelay=raw - 1e-7, GroupDelaySig=0.8 * rows.sigma),
            "Observables/AmbigSize_bX.nc": netcdf(AmbigSize=(5e-8, count)),
            "Observables/QualityCode_bX.nc": netcdf(QualityCode=(b"9", count)),
            "Observables/QualityCode_bS.nc": netcdf(QualityCode=np.where(rows.usable, b"8", b"G")),
            "ObsDerived/Cal-SlantPathIonoGroup_bX.nc": netcdf(**ionosphere),
            "ObsEdit/NumGroupAmbig_bX.nc": netcdf(NumGroupAmbig=(2, count)),
            "ObsEdit/GroupDelayFull_iIVS_bX.nc": netcdf(GroupDelayFull=raw),
            "ObsEdit/Edit.nc": netcdf(DelayFlag=np.arange(count) == 3),
        },
    }
    for name in names[:2]:
        sections[f"Station {name}"] = {
            f"{name}/TimeUTC.nc": time_file(session.day, rows.seconds[[0, -1]]),
            f"{name}/Cal-Cable.nc": netcdf(**{"Cal-Cable": (1e-10, 2)}),
        }
    wrapper = ["VERSION 1.002", "! a comment"]
    for section, files in sections.items():
        listed = [f"Default_Dir {path.replace('/', chr(10))}" for path in files]
        wrapper += [f"Begin {section}", *listed, f"End {section}"]
    contents = {path: content for files in sections.values() for path, content in files.items()}
    return {"SIM_V004_iIVS_kall.wrp": "\n".join(wrapper).encode(), **contents}


def tar(files, mode="w:gz"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder
