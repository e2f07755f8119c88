import subprocess
import sys

import pytest

from torchkf._support.errors import InputError
from torchkf.cli import COMMANDS
from torchkf.cli.main import main
from torchkf.cli.parser import CommandParser


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


def test_help_loads_no_torch():
    modules = loaded_after("from torchkf.cli.main import main; main(['--help'])")
    assert set(COMMANDS) <= modules  # the listing is printed to the same stream
    assert "torch" not in modules


@pytest.mark.slow
def test_the_filters_load_nothing_heavy_but_torch():
    modules = loaded_after("import torchkf; torchkf.KalmanFilter")
    assert "torch" in modules
    assert not modules & {"llvmlite", "scipy", "lightning", "matplotlib", "astropy", "h5py", "casacore", "yaml"}


@pytest.mark.parametrize("arguments", [["calibrat"], *[[command, "--no-such-flag"] for command in COMMANDS]])
def test_a_mistake_is_one_line_and_status_2(capsys, arguments):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchkf: error: ")


def parse(folder, text, *flags):
    parser = CommandParser("calibrate")
    parser.add_argument("inputs", nargs="*")
    parser.add_argument("--solve", type=str, default="gain")
    parser.add_argument("--noise-level", type=float)
    (folder / "run.yaml").write_text(text)
    return parser.parse(["--config", str(folder / "run.yaml"), *flags], required=["inputs"])


def test_a_file_has_the_keys_of_the_flags_and_flags_win(tmp_path):
    text = "Inputs: a.ms\nsolve: [clock, tec]\nnoise-level: 1e-3\nquiet: yes\n"
    expected = {"inputs": ["a.ms"], "solve": "clock,tec", "noise_level": 0.001, "quiet": True, "device": "cpu"}
    assert parse(tmp_path, text) == expected
    assert parse(tmp_path, text, "b.ms", "--solve", "gain") == expected | {"inputs": ["b.ms"], "solve": "gain"}


@pytest.mark.parametrize("word", ["0", "007", "1e3", "NO", "1934-638", "12:30", "2020-04-06"])
def test_a_name_in_a_file_stays_as_it_was_typed(tmp_path, word):
    assert parse(tmp_path, f"inputs: [{word}]\nsolve: {word}") == parse(tmp_path, "", word, "--solve", word)


def test_a_file_may_start_a_path_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert parse(tmp_path, "inputs: ~/a.ms")["inputs"] == [str(tmp_path / "a.ms")]


def test_inputs_may_stand_between_flags(tmp_path):
    assert parse(tmp_path, "", "a.ms", "--quiet", "b.ms")["inputs"] == ["a.ms", "b.ms"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--slove", "tec"], "unknown option '--slove'; did you mean '--solve'"),
        (["--noise-level", "1:30"], "'1:30' is not a number"),
        (["--noise-level", "inf"], "not a finite number"),
        (["--solve", ""], "empty"),
        (["--config", "other.yaml"], "--config is given twice"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, "inputs: a", *flags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inputs: a\nsolv: tec", "run.yaml, line 2: unknown key 'solv'; did you mean 'solve'"),
        ("inputs: a\nnoise_level: 1,5", "run.yaml, line 2: noise_level: '1,5' is not"),
        ("inputs: a\nquiet: maybe", "must be true or false"),
        ("inputs: a\nsolve: {clock: true}", "not a section"),
        ("solve: tec", "INPUTS is required"),
    ],
)
def test_a_bad_key_or_value_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text)
