import subprocess
import sys

import pytest

from torchkf._support.errors import InputError
from torchkf.cli.main import COMMANDS, main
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


def test_the_filters_load_nothing_heavy_but_torch():
    modules = loaded_after("import torchkf; torchkf.KalmanFilter")
    assert "torch" in modules
    assert not modules & {"numba", "scipy", "lightning", "matplotlib", "astropy", "h5py", "casacore", "yaml"}


@pytest.mark.parametrize("arguments", [["calibrat"], *[[command, "--no-such-flag"] for command in COMMANDS]])
def test_a_mistake_is_one_line_and_status_2(capsys, arguments):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchkf: error: ")


def parse(folder, text, *flags):
    parser = CommandParser("calibrate")
    parser.add_argument("inputs", nargs="*")
    parser.add_argument("--solve", type=str, default="gain")
    parser.add_argument("--noise-level", type=float | None)
    (folder / "run.yaml").write_text(text)
    return parser.parse(["--config", str(folder / "run.yaml"), *flags], required=["inputs"])


def test_a_file_has_the_keys_of_the_flags_and_flags_win(tmp_path):
    text = "Inputs: a.ms\nsolve: [clock, tec]\nnoise-level: 1e-3\nquiet: yes\n"
    expected = {"inputs": ["a.ms"], "solve": "clock,tec", "noise_level": 0.001, "quiet": True, "device": "cpu"}
    assert parse(tmp_path, text) == expected
    assert parse(tmp_path, text, "b.ms", "--solve", "gain") == expected | {"inputs": ["b.ms"], "solve": "gain"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inputs: a\nsolv: tec", "run.yaml: unknown key 'solv'; did you mean 'solve'"),
        ("inputs: a\nnoise_level: 1,5", "run.yaml: noise_level: '1,5' is not"),
        ("inputs: a\nquiet: maybe", "must be true or false"),
        ("solve: tec", "INPUTS is required"),
    ],
)
def test_a_bad_key_or_value_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text)
