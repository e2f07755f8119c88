import pytest

from torchkf.radio import Scenario, calibrate, simulate


@pytest.mark.parametrize(
    "option",
    [
        {"representation": "phase"},
        {"representation": "image-real", "filter": "unscented"},
        {"regularisation": 0.1},
        {"adaptive_noise": 60.0},
        {"evolution": "polynomial"},
    ],
)
def test_calibrate_takes_each_part(option):
    simulation = simulate(
        Scenario(stations=5, channels=10, steps=12, effects="clock", interval=60.0, clock_drift=1e-12)
    )
    result = calibrate(simulation, sky=simulation.sky, solve="clock", quiet=True, **option)
    assert result.locked
    assert (result.solutions["clock"].values - simulation.values["clock"]).abs().max() < 0.15e-9
