from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from torchkf._support.errors import InputError
from torchkf.radio.io import read_h5parm, write_h5parm
from torchkf.visibilities.solutions.tables import Solutions, SolutionTable

STATIONS = ("A", "a station with a long name: Ångström")


@pytest.fixture
def stored(tmp_path):
    values = torch.arange(6.0).double().reshape(2, 3)
    axes = {"ant": STATIONS, "time": torch.tensor([0.0, 10, 20]).double()}
    table = SolutionTable("clock", axes, values, sigmas=values / 10, weights=(values != 4).float())
    solutions = Solutions(
        {"clock000": table},
        stations=STATIONS,
        positions=torch.ones(2, 3),
        directions={"[a]": (1.0, -0.5)},
        attributes={"by": "me", "n": 2.0},
    )
    write_h5parm(tmp_path / "a.h5", solutions)
    return tmp_path / "a.h5"


def test_layout_is_the_one_dp3_reads(stored):
    with h5py.File(stored) as file:
        table = file["sol000/clock000"]
        assert (table.attrs["TITLE"], table["val"].attrs["AXES"]) == (b"clock", b"time,ant")
        np.testing.assert_array_equal(table["val"], [[0, 3], [1, np.nan], [2, 5]])
        np.testing.assert_array_equal(table["weight"], [[1, 1], [1, 0], [1, 1]])
        assert table["ant"].dtype == f"S{len(STATIONS[1].encode()) + 1}"


def test_written_and_stored_version_1_files_open(stored):
    for path in (stored, Path(__file__).parent / "fixtures" / "version1.h5"):
        solutions = read_h5parm(path)
        table = solutions["clock"]
        assert solutions.stations == table.axes["ant"] == STATIONS
        assert (solutions.directions, solutions.attributes) == ({"[a]": (1.0, -0.5)}, {"by": "me", "n": 2.0})
        assert table.sigmas[table.valid].tolist() == [0, 0.3, 0.1, 0.2, 0.5]


def test_an_existing_file_is_replaced_only_when_asked(stored):
    solutions = read_h5parm(stored)
    with pytest.raises(InputError, match="exists"):
        write_h5parm(stored, solutions)
    write_h5parm(stored, solutions, overwrite=True)
    assert [path.name for path in stored.parent.iterdir()] == ["a.h5"]


def test_a_newer_version_is_refused(stored):
    with h5py.File(stored, "a") as file:
        file["sol000"].attrs["torchkf_format_version"] = 2
    with pytest.raises(InputError, match="version 2"):
        read_h5parm(stored)


@pytest.mark.parametrize(("fault", "message"), [("link", "is a link"), ("huge", "GB of memory"), ("shape", "need")])
def test_values_must_be_inside_bounded_and_shaped_like_the_axes(stored, fault, message):
    with h5py.File(stored, "a") as file:
        table = file["sol000/clock000"]
        del table["weight"]
        if fault == "link":
            table["weight"] = h5py.ExternalLink("other.h5", "/x")
        else:
            table.create_dataset("weight", (10**7, 10**7) if fault == "huge" else (3, 3), "f4", chunks=(3, 3))
    with pytest.raises(InputError, match=message):
        read_h5parm(stored)


def test_truncated_files_give_one_line(stored):
    content = stored.read_bytes()
    for length in range(0, len(content), len(content) // 20):
        stored.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"^[^\n]*a\.h5: not an H5parm[^\n]*$"):
            read_h5parm(stored)


def test_damaged_text_is_refused_before_the_library_loops_on_it(stored):
    with h5py.File(stored, "a") as file:
        file["sol000/clock000"].attrs["TITLE"] = "clock"
    content = bytearray(stored.read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 64] = bytes(64)
    stored.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.h5: .*is damaged"):
        read_h5parm(stored)


@pytest.mark.parametrize(
    ("name", "table", "shape", "missing"),
    [
        ("h5parm/3C48.h5", "bandpass", (74, 345, 2), 0.045),
        ("h5parm/integration_field_solutions.h5", "phase", (2, 1, 8, 4), 0.125),
        ("dp3_clocktec_oracle/truth.h5", "tec", (60, 14), 0),
        ("lofar_hba_3c48/dp3_ddecal_diagonal.h5", "amplitude", (6, 1, 8, 1, 2), 0.125),
        ("lofar_hba_3c48/dp3_gaincal_diagonal.h5", "phase", (6, 1, 8, 2), 0.125),
    ],
)
def test_reference_files(test_data, name, table, shape, missing):
    solutions = read_h5parm(test_data / "radio" / name)
    assert solutions[table].values.shape == shape
    assert float((~solutions[table].valid).double().mean()) == pytest.approx(missing, abs=1e-3)
    assert set(solutions[table].axes["ant"]) == set(solutions.stations)
