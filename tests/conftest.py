import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The suite runs one process a core; more threads would only contend.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device-branches", action="store_true", help="run on the CPU the code that a GPU would take")


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu_branches: is about what only a CPU does, so --device-branches leaves it")


@pytest.fixture
def device_branches(monkeypatch):
    """CPU tensors say that they are elsewhere, so that a device's branches run, with values."""
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))


@pytest.fixture(autouse=True)
def _branches_as_asked(request):
    if request.config.getoption("--device-branches") and not request.node.get_closest_marker("cpu_branches"):
        request.getfixturevalue("device_branches")


@pytest.fixture(scope="session")
def test_data():
    """The folder of published and observed data sets."""
    folder = os.environ.get("TORCHKF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the reference data: set TORCHKF_TEST_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
