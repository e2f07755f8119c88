import pytest

from torchkf.cli.main import main
from torchkf.filters import benchmark
from torchkf.filters.compiled import linear

SMALL = ["benchmark", "--device", "cpu", "--states", "2", "--batch", "8", "--steps", "4"]


@pytest.fixture(autouse=True)
def few_cases(monkeypatch):
    monkeypatch.setattr(benchmark, "CASES", {"linear": ("filter", "steps"), "scan": ("gradient",)})


def test_each_path_is_checked_and_timed(capsys):
    assert main(SMALL) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[5:]]
    assert [(row[2], row[-1]) for row in rows] == [(path, "ok |") for path in ("compiled", "single steps", "parallel")]


def test_a_wrong_kernel_fails_the_command(capsys, monkeypatch):
    run = linear.launches.run
    monkeypatch.setattr(linear.launches, "run", lambda *arguments: [x * 1.01 for x in run(*arguments)])
    assert main(SMALL) == 1
    assert "linear filter; please report" in capsys.readouterr().err


def test_a_bad_size_is_refused(capsys):
    assert main([*SMALL, "--steps", "0"]) == 2
    assert "steps must be" in capsys.readouterr().err
