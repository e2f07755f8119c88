import pytest

from tests.radio.io.sets import random_observation, write
from torchkf.visibilities import reader as ms_reader


@pytest.fixture(autouse=True)
def no_trial_read(monkeypatch):
    """It starts a process for each new set, and has tests of its own."""
    monkeypatch.setattr(ms_reader, "try_sets", lambda paths: None)


@pytest.fixture
def sample():
    """4 stations, 6 baselines, 5 steps and 6 channels."""
    return random_observation()


@pytest.fixture
def ms(tmp_path, sample):
    return write(tmp_path / "a.ms", *sample)
