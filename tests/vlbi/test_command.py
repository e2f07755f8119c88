import csv
import errno
import json
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from tests.vlbi.files import save
from torchkf.cli.main import main
from torchkf.vlbi import write_ngs
from torchkf.vlbi.io import results
from torchkf.vlbi.io.lines import calendar_date

NAMES = {*results.COMMON_FILES, *results.SMOOTHED_FILES}


@pytest.fixture
def arguments(tmp_path, small, table, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stations = (replace(small.stations[0], name="=1+1,A"), *small.stations[1:])
    write_ngs("session.ngs", replace(small, name=r"A$\X{$", stations=stations))
    rows = zip(table.mjd, table.values / 1000, strict=True)
    lines = (f"{calendar_date(int(mjd)):%Y %m %d} 0 {mjd} {' '.join(map(str, values))}\n" for mjd, values in rows)
    save(tmp_path, {"c04": "".join(lines)})
    return ["vlbi", "session.ngs", "-o", "out", "--eop", "c04", "--position-sigma", "3", "--quiet"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_outputs(tmp_path, arguments, small, table, capsys):
    assert main([*arguments, "--least-squares"]) == 0
    assert capsys.readouterr() == ("", "")
    assert {path.name for path in (tmp_path / "out").iterdir()} == NAMES | {
        "eop_least_squares.csv",
        "A__X__.snx",
        "A__X__.eopi",
    }
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["observations_used"] == summary["observations_total"] == len(small.observations)
    assert 5 < summary["wrms_ps"] < 40
    assert summary["clock_breaks"] == []

    eop = np.genfromtxt("out/eop.csv", delimiter=",", names=True)
    assert eop.dtype.names[:10] == (
        *("mjd", "x_pole_mas", "y_pole_mas", "ut1_utc_ms", "x_pole_sigma_mas", "y_pole_sigma_mas", "ut1_utc_sigma_ms"),
        *("x_pole_offset_mas", "y_pole_offset_mas", "ut1_utc_offset_ms"),
    )
    np.testing.assert_allclose(eop["ut1_utc_ms"] - eop["ut1_utc_offset_ms"], table.at(eop["mjd"])[:, 2], atol=1e-6)
    for name in ("stations", "troposphere", "residuals"):
        header, *rows = csv.reader((tmp_path / f"out/{name}.csv").read_text().splitlines())
        assert {len(row) for row in rows} == {len(header)}
        assert "'=1+1,A" in {row[1] for row in rows}


def test_real_time_from_a_config_file(tmp_path, arguments):
    save(tmp_path, {"run.yaml": "session: session.ngs\noutput: out\neop: c04\nrealtime: true\nposition-sigma: 3e0\n"})
    assert main(["vlbi", "--config", "run.yaml"]) == 0
    assert set(contents(tmp_path / "out")) == set(results.COMMON_FILES)


def test_files_of_an_earlier_run_that_are_not_replaced_are_pointed_out(tmp_path, arguments, capsys):
    save(tmp_path / "out", {"eop.csv": "earlier", "stations.csv": "earlier"})
    assert main([*arguments, "--realtime", "--overwrite"]) == 0
    assert capsys.readouterr().err.endswith("not from this run, and left in place: stations.csv\n")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--eop", "session.ngs"], "holds no C04"),
        (["--apriori", "absent"], "not a folder"),
        (["--sorces"], "--sorces"),
        (["--realtime", "--sources"], "cannot be combined"),
        (["-o", "c04"], "not a writable folder"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(tmp_path, arguments, capsys, extra, message):
    assert main(arguments + extra) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_earlier_results_survive_a_refusal_a_full_disk_and_an_interrupt(tmp_path, arguments, monkeypatch):
    earlier = contents(save(tmp_path / "out", dict.fromkeys(NAMES, "earlier")))
    assert main(arguments) == 2
    for error, status in ((OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt(), 130)):

        def fail(*_, error=error, **__):
            raise error

        monkeypatch.setattr(results, "draw_eop", fail)
        assert main([*arguments, "--overwrite"]) == status
        assert contents(tmp_path / "out") == earlier
        assert len(list((tmp_path / "out").iterdir())) == len(earlier)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.slow
def test_earlier_results_survive_a_kill_while_writing(tmp_path, arguments):
    earlier = contents(save(tmp_path / "out", dict.fromkeys(NAMES, "earlier")))
    script = (
        "import os, signal, sys; from torchkf.cli.main import main; from torchkf.vlbi.io import results;"
        "results.draw_eop = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL); main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", script, *arguments, "--overwrite"]).returncode == -signal.SIGKILL
    assert contents(tmp_path / "out") == earlier


@pytest.mark.slow
def test_several_sessions_and_a_resumed_real_time_run(tmp_path, arguments, small, capsys):
    early = small.observations.seconds < small.observations.seconds.mean()
    for name, rows in (("A", early), ("B", ~early), ("A0", small.observations.seconds < small.observations.seconds[9])):
        write_ngs(name, replace(small.select(rows), name=name[0]))
    options = arguments[4:]
    assert main(["vlbi", "B", "A", "-o", "series", *options]) == 0
    assert {"A", "A.snx", "B", "B.snx", "series.eopi", "eop.csv"} < {
        path.name for path in (tmp_path / "series").iterdir()
    }

    assert main(["vlbi", "A", "B", "-o", "whole", "--realtime", *options]) == 0
    resumed = ["-o", "resumed", "--realtime", "--state", "state", "--resume", *options]
    for sessions in (["A0"], ["A"], ["A", "B"], ["B"]):
        assert main(["vlbi", *sessions, *resumed]) == 0
    assert capsys.readouterr().err == ""
    np.testing.assert_allclose(
        *(np.loadtxt(f"{run}/eop.csv", delimiter=",", skiprows=1) for run in ("resumed", "whole")), atol=1e-4
    )
    assert main(["vlbi", "B", *resumed, "-o", "whole"]) == 2  # another run's results
    assert main(["vlbi", "B", "-o", "new", "--realtime", "--state", "state", *options]) == 2
