import codecs
import csv
import errno
import gzip
import json
import os
import resource

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchkf._support.config import read_config, read_value
from torchkf._support.errors import InputError, MissingExtraError
from torchkf._support.extras import require
from torchkf._support.memory import check_memory
from torchkf._support.outputs import atomic_output, write_csv, write_json
from torchkf._support.text import read_text

TEXT = "name: Onsala å\nlevel: 1e-3\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_reads_alike_however_it_was_saved(tmp_path, encoding, ending, pack):
    (tmp_path / "file").write_bytes(pack(TEXT.replace("\n", ending).encode(encoding)))
    assert read_text(tmp_path / "file") == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT.encode())[:-9], "truncated or corrupt"),
        (gzip.compress(b" " * 1000), "larger than the limit"),
        (b"one\ntwo\0three", "line 2: binary"),
        (codecs.BOM_UTF16_LE + b"abc", "truncated or corrupt utf-16"),
    ],
    ids=["cut", "large", "binary", "odd"],
)
def test_bad_text_is_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file", max_bytes=100)


def config(folder, text):
    (folder / "config.yaml").write_text(text)
    return {key: entry.value for key, entry in read_config(folder / "config.yaml", "abcd").items()}


def test_yaml_numbers_mean_what_they_look_like(tmp_path):
    text = "# a comment\n\na:\t1e-3\nb: 010\nc: 1:30\nd:\n\te: [2E+2, .5, 2020-04-06, TRUE]\n"
    assert config(tmp_path, text) == {"a": 0.001, "b": 10, "c": "1:30", "d": {"e": [200.0, 0.5, "2020-04-06", True]}}
    assert [read_value(word, "flag") for word in ("1e-3", "010", "[16, 16]")] == [0.001, 10, [16, 16]]


def test_a_merged_key_may_be_given_again(tmp_path):
    text = "a: [&one {x: 1}, [&two {<<: *one, x: 2}]]\nb: {<<: *two}\n"
    assert config(tmp_path, text)["b"] == {"x": 2}


def test_windows_punctuation_in_a_comment_is_harmless(tmp_path):
    (tmp_path / "file").write_bytes("# \u201cwait\u201d\u2026 b: 2\na: 1\n".encode("cp1252"))
    assert list(read_config(tmp_path / "file", "ab")) == ["a"]


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 25))
MERGES = "a0: &a0 {x: 1}\n" + "".join(f"a{i}: &a{i} {{<<: [*a{i - 1}, *a{i - 1}]}}\n" for i in range(1, 25))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: 'a' is given twice"),
        ("a: 1\nA: 3", "line 2: 'A' is given twice"),
        ("a: [1,\nb: 2", "line 2"),
        ("just words", "key: value"),
        ("a: !!python/tuple [1]", "could not determine a constructor"),
        ("a: " + "[" * 40 + "]" * 40, "nested deeper"),
        ("a: " + "[" * 2000, "nested deeper"),
        ("a: &a [*a]", "nested deeper"),
        (ALIASES, "expands to more"),
        (MERGES, "expands to more"),
    ],
    ids=["twice", "case", "open", "words", "tag", "deep", "deeper", "cycle", "aliases", "merges"],
)
def test_bad_yaml_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        config(tmp_path, text)


@given(st.lists(st.sampled_from([*"a1:-[]{},&*!?|>'\"#%\n\t ", ": ", "<<", "!!int ", "!!float ", "1e3"]), max_size=25))
def test_any_text_is_a_mapping_or_an_input_error(tmp_path_factory, pieces):
    try:
        content = config(tmp_path_factory.mktemp("yaml"), "".join(pieces))
    except InputError as error:
        content = {"message": str(error)}
        assert "config.yaml" in content["message"]
    assert isinstance(content, dict)


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_earlier_output(tmp_path, failure):
    def write():
        with atomic_output(tmp_path / "out", overwrite=True) as draft:
            draft.write_text("half")
            raise failure

    (tmp_path / "out").write_text("earlier")
    with pytest.raises(failure):
        write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out", "earlier")]


def test_a_full_disk_names_the_output(tmp_path):
    with pytest.raises(OSError, match=r"out\.csv"), atomic_output(tmp_path / "out.csv", overwrite=False):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_pipe_is_never_replaced_and_a_long_name_is_written(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"):
        write_json(tmp_path / "pipe", 1, overwrite=True)
    write_json(tmp_path / ("a" * 250), 1, overwrite=False)
    assert (tmp_path / ("a" * 250)).read_text() == "1\n"


def test_a_folder_is_replaced_whole_and_only_when_told(tmp_path):
    def write(name, overwrite):
        with atomic_output(tmp_path / "out", overwrite=overwrite) as draft:
            (draft / name).mkdir(parents=True)

    write("first", False)
    with pytest.raises(InputError, match="--overwrite"):
        write("second", False)
    write("third", True)
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "third"]


def test_tables_and_summaries_hold_only_data(tmp_path):
    write_csv(tmp_path / "a.csv", ["name", "value"], [["=1+1", "-1.5"], ["a,b", -2]], overwrite=False)
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))[1:] == [["'=1+1", "-1.5"], ["a,b", "-2"]]
    write_json(tmp_path / "a.json", {"values": [1.0, float("nan")]}, overwrite=False)
    assert json.loads((tmp_path / "a.json").read_text()) == {"values": [1.0, None]}


def test_refusals_say_what_to_do():
    with pytest.raises(InputError, match=r"needs about 1,000,000\.0 GB.*use less"):
        check_memory(1e15, "this job", "use less")
    with pytest.raises(MissingExtraError, match=r"torchkf\[astro\]"):
        require("astro", "json", "no_such_package")


def test_what_a_killed_run_left_goes_and_a_running_one_stays(tmp_path):
    left = tmp_path / ".out.abcd1234.partial"
    left.mkdir()
    (left / "out").write_text("half")
    with atomic_output(tmp_path / "out", overwrite=True) as first:
        first.write_text("first")
        with atomic_output(tmp_path / "out", overwrite=True) as second:
            second.write_text("second")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"out": "first"}


def test_the_limit_on_address_space_counts(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (4 * 10**9 if kind == resource.RLIMIT_AS else -1, -1))
    with pytest.raises(InputError, match=r"needs about 4\.0 GB"):
        check_memory(4e9, "the job", "make it smaller")
