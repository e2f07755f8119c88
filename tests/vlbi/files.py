"""Files for the readers' tests: a vgosDB writer, ways of saving text, and ways of damaging bytes."""

import gzip
import io
import re
import tarfile
import warnings
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st
from scipy.io import netcdf_file

from torchkf._support.errors import InputError
from torchkf.vlbi.io.lines import calendar_date
from torchkf.vlbi.io.ngs_writer import _source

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
    for column in set(vars(read.observations)) - {"ambiguities"}:
        values = (getattr(one.observations, column) for one in (read, expected))
        np.testing.assert_allclose(*values, rtol=0, atol=2e-14, err_msg=column)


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


X_MHZ = np.array([8212.99, 8252.99, 8352.99, 8512.99, 8732.99, 8852.99, 8892.99, 8932.99])
S_MHZ = np.array([2225.99, 2245.99, 2265.99, 2295.99, 2345.99, 2365.99])


def wrapped(sections, name="SIM_V001_iMPI_kall.wrp"):
    lines = [line for title, files in sections.items() for line in (f"Begin {title}", *files, f"End {title}")]
    return {name: "\n".join(lines).encode()} | {
        path: data for files in sections.values() for path, data in files.items()
    }


def correlator_output(session, seed=0, single_band_ns=2.0, shift_ns=0.0):
    """The files of version 1, and the true counts (M, 2) of ambiguities.

    Each band's delay is a fit to the phases of its channels, which an ionosphere of up to 40 TECU has advanced.
    ``shift_ns`` (M, 2) is a further error of the single-band delays in X and S band.
    """
    rows, generator = session.observations, np.random.default_rng(seed)
    count, stations = len(rows), len(session.stations)
    names, sources = (np.array([entry.name for entry in listed]) for listed in (session.stations, session.sources))
    epoch = np.unique(rows.seconds, return_inverse=True)[1]
    tec = generator.uniform(0, 40, (epoch.max() + 1, stations))[epoch[:, None], rows.stations] @ [-1, 1]
    files = {
        "TimeUTC.nc": time_file(session.day, rows.seconds),
        "Baseline.nc": netcdf(Baseline=names[rows.stations]),
        "Source.nc": netcdf(Source=sources[rows.source]),
    }
    counts = generator.integers(-2, 3, (count, 2))
    for index, (band, mhz, spacing) in enumerate((("X", X_MHZ, 5e-8), ("S", S_MHZ, 1e-7))):
        spacing = np.where(np.arange(count) % 9 == 0, spacing / 2, spacing) if band == "S" else np.full(count, spacing)
        amplitude, hertz = generator.uniform(0.7, 1.3, (count, len(mhz))), 1e6 * (mhz - 4)  # the lower sideband
        slopes = [np.polyfit(hertz - hertz[0], -1.3445e9 / hertz, 1, w=weight**0.5)[0] for weight in amplitude]
        delay = rows.delay + tec * slopes
        single = delay - generator.uniform(-3e-7, 3e-7, stations)[rows.stations] @ [-1, 1]
        single += 1e-9 * (
            single_band_ns * generator.normal(size=count) + np.broadcast_to(shift_ns, counts.shape)[:, index]
        )
        variables = {
            "GroupDelay": {"GroupDelay": delay - counts[:, index] * spacing, "GroupDelaySig": 0.9 * rows.sigma},
            "SBDelay": {"SBDelay": single},
            "AmbigSize": {"AmbigSize": spacing},
            "QualityCode": {"QualityCode": (b"9", count)},
            "DataFlag": {"DataFlag": (0, count)},
            "ChannelInfo": {
                "ChannelFreq": (mhz, count),
                "SampleRate": (16e6, count),
                "NumAp": (np.tile([30, 0], (len(mhz), 1)), count),
                "ChanAmpPhase": np.stack([amplitude, 0 * amplitude], axis=-1),
            },
        }
        files |= {f"{stub}_b{band}.nc": netcdf(**content) for stub, content in variables.items()}
    return wrapped({"Session": {"Head.nc": netcdf(ExpName="R1941")}, "Observation": files}), counts


def catalogue_files(session):
    """The least that places a session's stations and sources."""
    mounts = {"AZEL": "MO_AZEL", "EQUA": "MO_EQUA"}
    frame = [f"{s.name} {' '.join(map(str, s.position))} 0 0 0 57023 0 99999" for s in session.stations]
    antennas = [
        f"ANTENNA_INFO {s.name} FO_PRIM {mounts[s.mount]} RA_NO ME_COMP 9 0 0 999 9 0 0 0 0 0 {s.axis_offset} 0 0 0 0 0"
        for s in session.stations
    ]
    sources = [
        f"ICRF J{index:06}.0+000000 {_source(source).replace('- ', '-0').replace('+ ', '+0')} 0 0 0"
        for index, source in enumerate(session.sources)
    ]
    tables = {"vievsTrf.txt": frame, "antenna-info.txt": antennas, "icrf2.txt": sources}
    return {name: "\n".join(lines) for name, lines in tables.items()}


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


def with_bad_stretches(session, station, hours, seed=0):
    """In each (start, end), the station's delays fall on a few wrong levels, as when its phase calibration fails."""
    rows, generator = session.observations, np.random.default_rng(seed)
    elapsed, epoch = (rows.seconds - rows.seconds[0]) / 3600, np.unique(rows.seconds, return_inverse=True)[1]
    inside = np.any([(start <= elapsed) & (elapsed < end) for start, end in hours], axis=0)
    common, own = (generator.choice([-11e-9, -5e-9, 13e-9], len(rows)) for _ in range(2))
    errors = np.where(generator.random(len(rows)) < 0.6, common[epoch], own) * ((rows.stations == station) @ [-1, 1])
    return replace(session, observations=replace(rows, delay=rows.delay + inside * errors))
