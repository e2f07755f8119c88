import pytest

from tests.radio.io.sets import random_observation, write


@pytest.fixture
def sample():
    """4 stations, 6 baselines, 5 steps and 6 channels."""
    return random_observation()


@pytest.fixture
def ms(tmp_path, sample):
    return write(tmp_path / "a.ms", *sample)
