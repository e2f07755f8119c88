import numpy as np
import pytest
import torch

import torchkf
from torchkf.learn import FileData

pytestmark = pytest.mark.filterwarnings("ignore:.*has one row")

TABLE = """run,time,y2,y1,x1,u,note
a,0,2,1,1.5,7,
a,0.5,,3,2.5,8,late
b,0,6,5,,9,
,,,,,,
c,1,8,7,3.5,1,
C,2,10,NA,4.5,2,
"""
PRIOR = {"prior_mean": [0.0], "prior_cov": 1.0}
NAN = float("nan")
Y = torch.tensor([[[1, 2], [3, NAN]], [[5, 6], [NAN, NAN]], [[7, 8], [NAN, 10]]], dtype=torch.float64)


@pytest.mark.parametrize(
    "written",
    [
        TABLE.encode(),
        ("# a comment\n\n" + TABLE.upper().replace(",", ", ") + "\n\n").encode("utf-8-sig"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", "\t").replace("late", '"l\t\xe4te"').encode("latin-1"),
    ],
)
def test_a_table_gives_its_runs_however_it_is_written(tmp_path, written):
    (tmp_path / "a.csv").write_bytes(written)
    with pytest.warns(UserWarning, match="the run 'b' has one row"):
        found = FileData(tmp_path / "a.csv", **PRIOR).all
    torch.testing.assert_close(found.y, Y, equal_nan=True)
    assert found.times.tolist() == [[0, 0.5], [0, 0], [1, 2]]
    assert found.controls[:, 0, 0].tolist() == [7, 9, 1]
    assert found.x[2, :, 0].tolist() == [3.5, 4.5]


def test_runs_may_lie_in_files_of_their_own_with_any_names(tmp_path):
    for index, (run, length) in enumerate(zip(Y.numpy(), (2, 1, 2), strict=True)):
        np.savetxt(tmp_path / f"{index}.csv", run[:length], delimiter=",", header="North,East", comments="")
        np.savez(tmp_path / f"{index}.npz", gps=run[:length], other=[0], prior_mean=[index], prior_cov=index + 1)
    tables = FileData(str(tmp_path / "*.csv"), columns={"y": ["north", "east"]}, **PRIOR).all
    archives = FileData([str(tmp_path / f"{index}.npz") for index in range(3)], columns={"y": "gps"}).all
    torch.testing.assert_close((tables.y, archives.y), (Y, Y), equal_nan=True)
    assert (archives.prior.mean + archives.prior.variance).flatten().tolist() == [1, 3, 5]


def test_an_archive_may_give_the_lengths_of_its_runs(tmp_path):
    y = Y.clone()
    y[1, 1] = 99
    np.savez(tmp_path / "a.npz", y=y, times=[[0, 1], [5, 0], [0, 1]], lengths=[2, 1, 2], **PRIOR)
    torch.testing.assert_close(FileData(str(tmp_path / "a.npz")).all.y, Y, equal_nan=True)


def test_an_empty_line_in_a_single_column_is_a_missing_value(tmp_path):
    (tmp_path / "a.csv").write_text("y\n1\n\n3\n4\n5\n6\n")
    assert FileData(tmp_path / "a.csv", segments=3, **PRIOR).all.y.nan_to_num().flatten().tolist() == [1, 0, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", PRIOR, "empty"),
        ("y\n", PRIOR, "no rows"),
        ("1,2\n3,4\n", PRIOR, "no column is y"),
        ("y,y\n3,4\n", PRIOR, "appears twice"),
        (TABLE.replace("6,5", "6,five"), PRIOR, "line 4: column 'y1' needs a number, not 'five'"),
        (TABLE.replace("b,0", "b,"), PRIOR, "line 4: column 'time' needs a number"),
        (TABLE.replace("9,\n", "9\n"), PRIOR, "line 4: 6 cells, but the header has 7"),
        (TABLE.replace("late", '"late'), PRIOR, "line 7"),
        (TABLE.replace("C,2", "C,0"), PRIOR, "run forwards"),
        (TABLE, {}, "give prior_mean as an argument"),
        (TABLE, PRIOR | {"columns": {"y": "notes"}}, "did you mean 'note'"),
        (TABLE, PRIOR | {"columns": {"z": "y1"}}, "columns has the key 'z'"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, text, options, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(torchkf.InputError, match=message):
        FileData(tmp_path / "a.csv", **options)
