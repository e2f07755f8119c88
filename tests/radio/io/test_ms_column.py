import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from casacore import tables

from tests.radio.io import sets
from tests.radio.io.sets import change, digests, edit, read, stacked
from torchkf._support.errors import InputError
from torchkf.radio.io import MeasurementSet
from torchkf.visibilities.measurement_set import locks


def write_scaled(paths, factor, *, name="OUT", overwrite=False, **options):
    with MeasurementSet(paths, **options) as source, source.write_column(name, overwrite=overwrite) as write:
        for step in source:
            write(step.step, factor * step.data)


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name) if name in table.colnames() else None


def test_only_the_list_of_columns_changes(ms):
    before = digests(ms)
    write_scaled(ms, 2)
    np.testing.assert_array_equal(column(ms, "OUT"), 2 * column(ms, "DATA"))
    after = digests(ms)
    assert [name for name in before if before[name] != after[name]] == ["table.dat"]
    assert not list(ms.glob(".*"))


def test_values_return_to_their_own_rows(ms):
    sets.turn_round(ms, [1, 8])
    path = sets.with_rows(ms, np.random.default_rng(0).permutation([*range(28), 3]))
    change(path, "ANTENNA1", 5, 2)
    change(path, "ANTENNA2", 5, 2)
    write_scaled(path, 1j)
    one, two = column(path, "ANTENNA1"), column(path, "ANTENNA2")
    factor = np.select([one < two, one > two], [1j, -1j], 1)
    np.testing.assert_allclose(column(path, "OUT"), factor[:, None, None] * column(path, "DATA"), rtol=1e-6)


def test_windows_of_different_sizes_and_several_files(tmp_path, sample):
    paths = [
        sets.with_windows(tmp_path / "a.ms", *sample, [[5, 4], [0]]),
        sets.write(tmp_path / "b.ms", *sample, [3, 2, 1]),
    ]
    write_scaled(paths, 2)
    assert torch.equal(stacked(read(paths, column="OUT")[1], "data"), 2 * stacked(sample[1], "data"))


def test_fields_are_written_one_after_another(ms):
    sets.add_field(ms, slice(12, 24), "second")
    write_scaled(ms, 2, field=0)
    second = column(ms, "FIELD_ID")[:, None, None] == 1
    np.testing.assert_array_equal(column(ms, "OUT"), np.where(second, 1, 2) * column(ms, "DATA"))
    write_scaled(ms, 4, field=1, overwrite=True)
    np.testing.assert_array_equal(column(ms, "OUT"), np.where(second, 4, 2) * column(ms, "DATA"))


def with_columns(path, manager, names):
    with edit(path) as table:
        columns = [tables.makearrcoldesc(name, 0j, shape=[6, 4], valuetype="complex") for name in names]
        table.addcols(tables.maketabdesc(columns), {"TYPE": manager, "NAME": "theirs", "SPEC": {}})
        for name in names:
            table.putcol(name, 2 * table.getcol("DATA"))


def stamps(path):
    """Unlike a checksum, these also show a file that was written again with the same bytes."""
    return {file.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in path.glob("table.f*")}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("manager", ["TiledColumnStMan", "StandardStMan", "IncrementalStMan"])
def test_a_column_is_replaced_only_when_asked(ms, manager, hard_links, monkeypatch):
    own = stamps(ms)
    with_columns(ms, manager, ["OUT"])
    before = stamps(ms)
    if not hard_links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat(""))
    with pytest.raises(InputError, match="OUT exists; pass --overwrite"):
        write_scaled(ms, 4)
    with pytest.raises(TypeError):
        write_scaled(ms, None, overwrite=True)
    assert stamps(ms) == before
    write_scaled(ms, 2, column="OUT", overwrite=True)
    np.testing.assert_array_equal(column(ms, "OUT"), 4 * column(ms, "DATA"))
    assert stamps(ms).keys() & before.keys() == own.keys()


@pytest.mark.parametrize("manager", ["TiledColumnStMan", "StandardStMan"])
def test_a_replaced_column_that_shares_its_files_is_kept(ms, manager):
    with_columns(ms, manager, ["OUT", "OTHER"])
    before = stamps(ms)
    with pytest.warns(UserWarning, match="kept as OUT_REPLACED"):
        write_scaled(ms, 4, overwrite=True)
    assert before.items() <= stamps(ms).items()
    for name, factor in {"OUT": 4, "OUT_REPLACED": 2, "OTHER": 2}.items():
        np.testing.assert_array_equal(column(ms, name), factor * column(ms, "DATA"))


def test_files_that_no_column_uses_are_not_written_through(ms):
    (ms / "table.f6_TSM0").write_text("left by another program")
    before = digests(ms)
    with pytest.raises(TypeError):
        write_scaled(ms, None)
    assert digests(ms) == before


@pytest.mark.parametrize("name", ["DATA", "data", "FLAG", "WEIGHT_SPECTRUM", "UVW", "A B", "X; DROP", ""])
def test_own_columns_and_odd_names_are_refused(ms, name):
    before = digests(ms)
    with pytest.raises(InputError, match=r"own columns|not a column name"):
        write_scaled(ms, 2, name=name, overwrite=True)
    assert digests(ms) == before


def test_what_cannot_be_written_is_refused_at_once(ms):
    with pytest.raises(InputError, match="several processes share it"):
        write_scaled(ms, 2, part=(0, 2))
    with pytest.raises(InputError, match="every correlation"):
        write_scaled(ms, 2, parallel_hands=True)
    with edit(ms) as table:
        table.selectrows(range(12)).copy(str(ms.with_name("view.ms"))).close()
    with pytest.raises(InputError, match="only refers to other tables"):
        write_scaled(ms.with_name("view.ms"), 2)
    (ms / "table.mf").touch()
    with pytest.raises(InputError, match="all its columns in one file"):
        write_scaled(ms, 2)
    (ms / "table.dat").chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        write_scaled(ms, 2)


def test_an_unfinished_column_does_not_appear(ms):
    before = digests(ms)
    with (
        MeasurementSet(ms) as source,
        pytest.raises(InputError, match="step 1 was never"),
        source.write_column("OUT") as write,
    ):
        write(0, torch.ones(source.observation.shape))
    assert digests(ms) == before


# One interpreter forks a real process for each way of dying, since importing torch for each would be slow.
_VICTIMS = """
import os, pathlib, signal, sys
from torchkf.radio.io import MeasurementSet

def run(path, fate):
    if fate == "commit":
        replace = pathlib.Path.replace
        pathlib.Path.replace = lambda a, b: os.kill(os.getpid(), 9) if a.name == "table.dat" else replace(a, b)
    with MeasurementSet(path) as source, source.write_column("OUT", overwrite=True) as write:
        for step in source:
            write(step.step, 5 * step.data)
            if step.step == 3 and fate in ("SIGKILL", "SIGINT"):
                os.kill(os.getpid(), getattr(signal, fate))

signal.signal(signal.SIGINT, signal.default_int_handler)
for path, fate in zip(sys.argv[1::2], sys.argv[2::2]):
    if not (child := os.fork()):
        try:
            run(path, fate)
        except BaseException as error:
            print(type(error).__name__, flush=True)
        os._exit(0)
    if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        print(code, flush=True)
"""


def test_a_kill_or_an_interrupt_leaves_the_set_as_it_was(tmp_path, sample):
    cases = {}
    for fate in ("SIGKILL", "SIGINT", "commit"):
        for age in ("new", "old"):
            path = sets.write(tmp_path / f"{fate}_{age}.ms", *sample)
            if age == "old":
                write_scaled(path, 2)
            cases[path] = fate, digests(path)
    arguments = [str(word) for path, (fate, _) in cases.items() for word in (path, fate)]
    run = subprocess.run([sys.executable, "-c", _VICTIMS, *arguments], capture_output=True, text=True, check=True)
    killed = str(-signal.SIGKILL)
    assert run.stdout.split() == [end for end in (killed, "KeyboardInterrupt", killed) for _ in range(2)]
    for path, (_, before) in cases.items():
        assert before.items() <= digests(path).items()
        assert (column(path, "OUT") is None) == path.stem.endswith("new")
        write_scaled(path, 4, overwrite=True)
        np.testing.assert_array_equal(column(path, "OUT"), 4 * column(path, "DATA"))
        assert not list(path.glob(".*"))


_HOLDER = """
import sys
from casacore.tables import table
for line in sys.stdin:
    if words := line.split():
        held = table(words[0], readonly=words[2] == "read", lockoptions=words[1], ack=False)
        held.unlock()
    else:
        if held.iswritable():
            held.lock()
            held.putkeyword("THEIRS", 1)
        held.close()
    print(flush=True)
"""


def test_a_set_that_is_open_elsewhere_is_left_alone(ms, monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.0)
    write_scaled(ms, 2)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-uc", _HOLDER], **pipes) as other:

        def tell(line=""):
            print(line, file=other.stdin, flush=True)
            assert other.stdout.readline() == "\n"

        for options in ("permanent", "auto", "autonoread", "user", "usernoread"):
            for mode in ("read", "write"):
                tell(f"{ms} {options} {mode}")
                with pytest.raises(InputError, match="another program"):
                    write_scaled(ms, 4, overwrite=True)
                tell()
        # One that opens it while the column is being written.
        with MeasurementSet(ms) as source, ExitStack() as stack:
            write = stack.enter_context(source.write_column("OUT", overwrite=True))
            for step in source:
                write(step.step, step.data)
            tell(f"{ms} usernoread write")
            with pytest.raises(InputError, match="another program"):
                stack.close()
        tell()
    np.testing.assert_array_equal(column(ms, "OUT"), 2 * column(ms, "DATA"))
    write_scaled(ms, 4, overwrite=True)
    np.testing.assert_array_equal(column(ms, "OUT"), 4 * column(ms, "DATA"))


def test_a_set_that_this_program_has_open_for_writing_is_left_alone(ms):
    with edit(ms), pytest.raises(InputError, match="this program has it open"):
        write_scaled(ms, 2)


def test_the_next_write_deletes_what_a_kill_left(ms, monkeypatch):
    write_scaled(ms, 2)
    count = len(stamps(ms))
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            write_scaled(ms, 3, overwrite=True)
    assert len(stamps(ms)) > count
    write_scaled(ms, 4, overwrite=True)
    assert len(stamps(ms)) == count
    np.testing.assert_array_equal(column(ms, "OUT"), 4 * column(ms, "DATA"))


def test_columns_come_from_the_input_as_it_was_and_nan_is_flagged(ms):
    write_scaled(ms, 2)

    def write_both(source):
        with source.write_columns(["OUT", "REST"], overwrite=True, mark="run 7") as write:
            for step in source:
                values = 2 * step.data
                values[1, 2, 3] = torch.nan
                write(step, {"OUT": values, "REST": -step.data})

    with MeasurementSet(ms, column="OUT") as source, pytest.warns(UserWarning, match="5 visibilities of OUT and REST"):
        write_both(source)
    flag = column(ms, "FLAG")
    assert np.argwhere(flag).tolist() == [[6 * step + 1, 2, 3] for step in range(5)]
    for name, factor in {"OUT": 4, "REST": -2}.items():
        np.testing.assert_array_equal(column(ms, name), factor * column(ms, "DATA") * ~flag)
    with MeasurementSet(ms) as source:
        assert (source.column_mark("REST"), source.column_mark("DATA")) == ("run 7", None)
