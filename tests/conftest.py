import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The suite runs one process a core; more threads would only contend.
torch.set_num_threads(1)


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
