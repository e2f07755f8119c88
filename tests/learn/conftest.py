import numpy as np
import pytest
import yaml

from tests.learn.systems import random_system, simulate


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A working folder with a user's data and a configuration that trains on them in a moment."""
    F, H, Q, R = random_system(2, 2)
    x, y, prior = simulate(F, H, Q, R, (22,), 6)
    np.savez_compressed(tmp_path / "data.npz", x=x, y=y, prior_mean=prior.mean, prior_cov=prior.cov)
    parts = {"transition": F.tolist(), "observation": H.tolist(), "process_noise": 9.0, "observation_noise": 0.1}
    config = {
        "model": {
            "filter": {"class_path": "torchkf.learn.hybrid_filter", "init_args": parts | {"recurrent": 4}},
            "truncation": 3,
        },
        "data": {"class_path": "torchkf.learn.FileData", "init_args": {"path": "data.npz", "batch_size": 8}},
        "trainer": {"max_epochs": 3},
    }
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.chdir(tmp_path)
    return tmp_path
