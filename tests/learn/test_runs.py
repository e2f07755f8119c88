import csv
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchkf.cli.main import main
from torchkf.learn import fit, load_evolution
from torchkf.learn.assembly import Assembly
from torchkf.learn.checkpoint import read_checkpoint
from torchkf.learn.recorder import Recorder
from torchkf.learn.settings import load_settings

CONFIGS = Path(__file__).parents[2] / "configs"

OWN_FILTER = """
import torchkf
from torchkf.models.learnable import LearnableScalarNoise

def build(R: float) -> torchkf.Filter:
    model = torchkf.StateSpaceModel(0.0, 0.0, 1.0, LearnableScalarNoise(R / 100))
    return torchkf.KalmanFilter(model, compiled=False)
"""


def weights(path):
    return read_checkpoint(path)["state_dict"]


def test_fit_then_test(project, capsys):
    assert main(["fit", "--config", "run.yaml", "--trainer.max_epochs=2", "--data.batch_size", "4"]) == 0
    assert "epoch 2/2" in capsys.readouterr().err
    folder = project / "results" / "run"
    rows = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    assert float(rows[1]["train/loss"]) < float(rows[0]["train/loss"])
    assert load_evolution(folder / "best.ckpt").network.head.weight.any()

    assert main(["test", "--config", "results/run/config.yaml", "--summary", "results/run/test.json", "--quiet"]) == 0
    printed, report = capsys.readouterr(), json.loads((folder / "test.json").read_text())
    assert report["trained"]["innovation_nll"] < report["untrained"]["innovation_nll"]
    assert f"{report['trained']['mse_db']:.4f}" in printed.out
    assert printed.err == ""

    before = (folder / "last.ckpt").read_bytes()
    assert main(["fit", "--config", "run.yaml"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (folder / "last.ckpt").read_bytes() == before


def test_an_interrupted_run_resumes_to_the_same_weights(project, monkeypatch):
    fit("run.yaml", output="whole", quiet=True)

    def interrupt(self, trainer, *_):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "on_train_batch_end", interrupt)
        assert main(["fit", "--config", "run.yaml", "-o", "broken", "--quiet"]) == 130
    assert read_checkpoint("broken/last.ckpt")["global_step"] == 4
    assert main(["fit", "--config", "run.yaml", "-o", "broken", "--resume", "--quiet"]) == 0
    torch.testing.assert_close(weights("broken/last.ckpt"), weights("whole/last.ckpt"), atol=0, rtol=0)
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_two_processes_equal_one_with_twice_the_batch(project):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = "-m torchkf fit --config run.yaml -o two --quiet --trainer.devices 2 --data.batch_size 4"
    subprocess.run([sys.executable, *command.split()], env=os.environ | loopback, check=True, timeout=300)
    one = fit("run.yaml", output="one", quiet=True)
    torch.testing.assert_close(weights("two/last.ckpt"), weights("one/last.ckpt"), atol=1e-5, rtol=1e-4)
    last = list(csv.DictReader(Path("two/metrics.csv").read_text().splitlines()))[-1]
    for name in ("train/loss", "validation/loss"):
        assert float(last[name]) == pytest.approx(one.metrics[name], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "--config is required"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --config data.npz", "data.npz"),
        ("fit --config run.yaml --device nowhere", "nowhere"),
        ("fit --config run.yaml --epochs 3", "--epochs"),
        ("fit --config run.yaml --trainer.max_epoch 3", "max_epoch"),
        ("fit --config run.yaml --trainer.max_epochs 0", "nothing to train"),
        ("fit --config run.yaml --model.loss error", "loss"),
        ("fit --config run.yaml --model.burn_in 6", "leaves none"),
        ("fit --config run.yaml --model.filter.transition [[1,2]]", "transition has shape"),
        ("fit --config run.yaml --model.filter.class_path no.such_thing", "no.such_thing"),
        ("fit --config run.yaml --data.path run.yaml", "not an .npz file"),
        ("fit --config run.yaml --resume", "last.ckpt"),
        ("test --config run.yaml", "run 'torchkf fit' first"),
        ("test --config run.yaml --checkpoint data.npz", "not a torchkf checkpoint"),
    ],
)
def test_bad_input_gets_one_line(project, capsys, arguments, message):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (project / "results").exists()


def test_keys_may_be_typed_in_other_ways(project):
    text = Path("run.yaml").read_text().replace("batch_size", "Batch-Size").replace("trainer", "TRAINER")
    Path("other.yaml").write_text(text.replace("0.1\n", "1e-1\n"), encoding="utf-16", newline="\r\n")
    assert load_settings("other.yaml", None) == load_settings("run.yaml", None)


def test_a_users_own_filter_starts_from_given_weights(project):
    Path("my_filters.py").write_text(OWN_FILTER)
    own = {"model.filter": {"class_path": "my_filters.build", "init_args": {"R": 2.0}}, "trainer.max_steps": 2}
    first = fit("run.yaml", output="first", overrides=own, quiet=True)
    second = fit("run.yaml", output="second", initial=first.checkpoint, overrides=own, quiet=True)
    levels = [run.filter.model.observation_noise.log_scale.item() for run in (first, second)]
    assert levels[1] == pytest.approx(2 * levels[0], rel=0.1)
    assert levels[0] > 0


def test_a_mistyped_key_in_the_file_is_an_error(project, capsys):
    Path("run.yaml").write_text(Path("run.yaml").read_text() + "outptu: x\n")
    assert main(["fit", "--config", "run.yaml"]) == 2
    assert "did you mean 'output'" in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("fit_*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_configurations_build(path):
    run = Assembly(load_settings(path, None), str(path), {"callbacks": [], "plugins": [], "accelerator": "cpu"})
    assert run.model.configure_optimizers().param_groups
