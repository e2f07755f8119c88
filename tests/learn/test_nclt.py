import numpy as np
import pytest
import torch

import torchkf
from tests.models.learnable.helpers import disturbed, normal
from torchkf.learn import NcltData, evaluate, fit, odometry_filter
from torchkf.learn.datasets.odometry import first_belief, side_features


def drive(steps, seed=0):
    """A run whose wheels read 10 % high and whose compass is 0.2 rad off."""
    random = np.random.default_rng(seed)
    heading = random.normal(0, 0.1, steps).cumsum()
    position = np.stack([np.cos(heading), np.sin(heading)], -1).cumsum(0)
    gps = position + random.normal(0, 0.5, (steps, 2)).cumsum(0)
    gps[10:15] = np.nan
    sensors = {"gps": gps, "wheels": np.full((steps, 2), 1.1), "heading": heading + 0.2}
    return sensors | {"position": position, "start": position[0]}


def test_no_estimate_depends_on_a_later_reading_and_both_paths_agree():
    run = {name: torch.tensor(values) for name, values in drive(24).items()}
    kf, prior = disturbed(odometry_filter(hidden=3), 0.1), first_belief(run["start"])

    def filtered(change):
        gps, speed, heading = (
            run["gps"] + change[:, :2],
            run["wheels"][:, 0] + change[:, 2],
            run["heading"] + change[:, 3],
        )
        return kf(gps, prior, controls=side_features(gps, speed, heading))

    later = normal(24, 4) * (torch.arange(24) >= 18)[:, None]
    first, second = filtered(0 * later), filtered(later)
    torch.testing.assert_close((first.mean[:18], first.cov[:18]), (second.mean[:18], second.cov[:18]))
    assert not torch.allclose(first.mean[18], second.mean[18])
    kf.compiled = False
    plain = filtered(0 * later)
    torch.testing.assert_close((first.mean, first.cov), (plain.mean, plain.cov))


def test_the_preset_learns_without_the_test_runs(tmp_path):
    np.savez(tmp_path / "train_a.npz", **drive(200))
    small = {"data.path": tmp_path, "data.pieces": 64, "data.steps": 60, "data.batch_size": 8, "model.burn_in": 5}
    options = {"output": tmp_path / "run", "overrides": small | {"trainer.max_epochs": 2}, "quiet": True}
    fit("nclt", **options)
    np.savez(tmp_path / "test_a.npz", **drive(80, 1))
    np.savez(tmp_path / "test_b.npz", **drive(50, 2))
    report = evaluate("nclt", **options)
    assert report["trained"]["rms"] < 0.8 * report["untrained"]["rms"]


def test_a_folder_without_sound_runs_is_refused(tmp_path):
    with pytest.raises(torchkf.InputError, match="no train_"):
        NcltData(str(tmp_path))
    np.savez(tmp_path / "train_a.npz", **drive(20) | {"heading": np.zeros(19)})
    with pytest.raises(torchkf.InputError, match="'heading' has shape"):
        NcltData(str(tmp_path))
