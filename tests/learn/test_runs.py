import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchkf import InputError
from torchkf.cli.main import main
from torchkf.cli.training import training_parser
from torchkf.learn import fit, load_evolution
from torchkf.learn.checkpoint import read_checkpoint, write_checkpoint
from torchkf.learn.training.assembly import Assembly
from torchkf.learn.training.recorder import Recorder
from torchkf.learn.training.settings import load_settings, preset_names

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
    onto_its_input = "--checkpoint results/run/last.ckpt --summary results/run/last.ckpt --overwrite"
    assert main(["test", "--config", "run.yaml", *onto_its_input.split()]) == 2
    assert "an input" in capsys.readouterr().err
    assert main(["fit", "--config", "run.yaml"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (folder / "last.ckpt").read_bytes() == before


def test_an_interrupted_run_resumes_to_the_same_weights(project, monkeypatch):
    fit("run.yaml", output="whole", quiet=True)

    def interrupt(self, trainer, *_):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "on_train_batch_end", interrupt)
        assert main(["fit", "--config", "run.yaml", "-o", "broken", "--quiet"]) == 130
    assert signal.getsignal(signal.SIGINT) == handler
    assert read_checkpoint("broken/last.ckpt")["global_step"] == 4
    assert main(["fit", "--config", "run.yaml", "-o", "broken", "--resume", "--quiet"]) == 0
    torch.testing.assert_close(weights("broken/last.ckpt"), weights("whole/last.ckpt"), atol=0, rtol=0)
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"data.seed": 1}, "data.seed was 0 and is now 1"),
        ({"data.batch_size": 4}, "data.batch_size was 8 and is now 4"),
        ({"model.loss": "state_error"}, "model.loss was innovation_likelihood and is now state_error"),
        ({"model.filter.recurrent": 5}, "model.filter.recurrent was 4"),
        ({"trainer.accumulate_grad_batches": 2}, "trainer.accumulate_grad_batches"),
        ({"data.path": "other.npz"}, r"the content of data.path \(other.npz\)"),
    ],
)
def test_resuming_with_anything_else_is_refused_by_name(project, change, named):
    fit("run.yaml", output="run", overrides={"trainer.max_steps": 1}, quiet=True)
    arrays = dict(np.load("data.npz"))
    arrays["y"][3, 2, 1] += 1e-9
    np.savez("other.npz", **arrays)
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    with pytest.raises(InputError, match=named):
        fit("run.yaml", output="run", overrides=change, resume=True, quiet=True)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_resuming_starts_a_run_that_has_no_epoch_and_takes_moved_data_and_spelt_out_defaults(project):
    once = {"output": "run", "resume": True, "quiet": True, "overrides": {"trainer.max_epochs": 1}}
    fit("run.yaml", **once)
    Path("run/last.ckpt").unlink()  # as if killed just before it was written
    fit("run.yaml", **once)
    Path("data.npz").rename("moved.npz")
    same = {"overrides": {"data.path": "moved.npz", "data.seed": 0, "model.clip": 1, "trainer.max_epochs": 2}}
    fit("run.yaml", **once | same)
    assert epochs("run") == [1, 2]
    Path("run/last.ckpt").unlink()
    with pytest.raises(InputError, match=r"no last.ckpt to resume from"):
        fit("run.yaml", **once | same)


def test_a_run_of_the_first_release_is_compared_with_its_config_file(project):
    fit("run.yaml", output="run", overrides={"trainer.max_steps": 1}, quiet=True)
    content = read_checkpoint("run/last.ckpt")
    del content["callbacks"]["torchkf.metrics"]["origin"]
    write_checkpoint("run/last.ckpt", content, overwrite=True)
    with pytest.raises(InputError, match=r"model.learning_rate was 0.003 and is now 0.1"):
        fit("run.yaml", output="run", overrides={"model.learning_rate": 0.1}, resume=True, quiet=True)


def test_a_preset_trains_and_tests_from_any_folder(project, capsys):
    small = "--data.sequences [4,2,2] --data.steps [4,4,4] --model.warm_start 2 --trainer.max_epochs 1 --quiet"
    assert main(f"fit --config lorenz {small}".split()) == main(f"test --config lorenz {small}".split()) == 0
    assert "mse_db" in capsys.readouterr().out
    assert epochs("results/lorenz") == [1]
    assert all(name in training_parser("fit").epilog for name in preset_names())


def epochs(folder):
    return [int(row["epoch"]) for row in csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())]


@pytest.mark.parametrize(("blow", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_real_run_that_is_stopped_leaves_whole_files(project, blow, status):
    command = [sys.executable, "-m", "torchkf", "fit", "--config", "run.yaml", "-o", "run", "--trainer.max_epochs=-1"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as run:
        try:
            next(line for line in run.stderr if line.startswith("epoch 2: train"))
            run.send_signal(blow)
            assert "Traceback" not in run.communicate(timeout=120)[1]
        finally:
            run.kill()
    assert run.returncode == status
    assert load_evolution("run/best.ckpt").network.head.weight.any()
    total = len(epochs("run")) + 1
    fit("run/config.yaml", resume=True, overrides={"trainer.max_epochs": total}, quiet=True)
    assert epochs("run") == list(range(1, total + 1))


def test_a_run_that_fails_to_write_its_last_metrics_completes_them_on_resuming(project, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    fit("run.yaml", output="run", overrides={"trainer.max_epochs": 1}, quiet=True)
    arguments = ["fit", "--config", "run.yaml", "-o", "run", "--resume", "--quiet", "--trainer.max_epochs=2"]
    with monkeypatch.context() as patch:
        patch.setattr("torchkf.learn.training.recorder.write_csv", full_disk)
        assert main(arguments) == 2
    assert main(arguments) == 0
    assert epochs("run") == [1, 2]


def test_the_stored_run_still_resumes(project):
    Path("run").mkdir()
    for name in ("best.ckpt", "last.ckpt"):
        shutil.copy(Path(__file__).parent / "fixtures" / "version_1.ckpt", Path("run", name))
    np.savez("line.npz", y=np.sin(np.arange(60.0)).reshape(10, 6, 1), prior_mean=[0], prior_cov=1)
    scalar = {"model.filter.transition": [[1]], "model.filter.observation": [[1]], "data.path": "line.npz"}
    fit(
        "run.yaml",
        output="run",
        resume=True,
        overrides=scalar | {"model.filter.recurrent": 3, "trainer.max_epochs": 5},
        quiet=True,
    )
    assert epochs("run") == [1, 2, 3, 4, 5]
    stored = read_checkpoint(Path(__file__).parent / "fixtures" / "version_1.ckpt")
    assert read_checkpoint("run/last.ckpt")["global_step"] == stored["global_step"] + 2 * (4 - stored["epoch"])


@pytest.mark.slow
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
        ("fit --config run.yaml --trainer.val_check_interval 7", "val_check_interval"),
        ("fit --config run.yaml --model.loss error", "model.loss: expected one of 'state_error'"),
        ("fit --config run.yaml --model.filter.recurrent many", "model.filter.recurrent: expected a whole number"),
        ("fit --config run.yaml --data.class_path torchkf.learn.SequenceData --data.init_args {}", "SequenceData"),
        ("fit --config run.yaml --model.burn_in 6", "leaves none"),
        ("fit --config run.yaml --model.filter.transition [[1,2]]", "transition has shape"),
        ("fit --config run.yaml --model.filter.class_path no.such_thing", "no.such_thing"),
        ("fit --config run.yaml --data.path run.yaml", "not an .npz file"),
        ("fit --config lorentz", "did you mean 'lorenz'"),
        ("fit --config nclt", "path"),
        ("fit --config measurement_set", "path"),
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


def test_a_file_gives_what_the_flags_give(project):
    flags = "-o 007 --seed 3 --device CPU --quiet --model.Learning-Rate 1e-2 --data.seed 010 --trainer.max_epochs 1"
    assert main(["fit", "--config", "run.yaml", *flags.split()]) == 0
    Path("007").rename("flags")
    text = Path("run.yaml").read_text().replace("max_epochs: 3", "max_epochs: 1")
    text = text.replace("model:", "model:\n  learning_rate: 0.01").replace("path: data", "seed: 10\n    path: data")
    Path("all.yaml").write_text(text + "output: 007\nseed: 3\ndevice: cpu\nquiet: true\n")
    assert main(["fit", "--config", "all.yaml"]) == 0
    torch.testing.assert_close(weights("007/last.ckpt"), weights("flags/last.ckpt"), atol=0, rtol=0)
    assert load_settings("007/config.yaml", None) == load_settings("flags/config.yaml", None)
    other = fit("all.yaml", output="other", overrides={"seed": 4}).filter.state_dict(prefix="filter.")
    assert not all(torch.equal(value, weights("007/last.ckpt")[key]) for key, value in other.items())


def test_the_arguments_of_a_users_code_reach_it_as_they_are_written(project):
    own = {"class_path": "mine.build", "init_args": {"Gains": {"LBA-1": 1, 2: np.ones(2)}}}
    found = load_settings("run.yaml", {"model.filter": own, "model.filter.R": 2})["model"]["filter"]
    assert found["init_args"] == {"Gains": {"LBA-1": 1, 2: [1.0, 1.0]}, "R": 2}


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


@pytest.mark.parametrize("path", [*sorted(CONFIGS.glob("fit_*.yaml")), "ionosphere"], ids=lambda path: Path(path).stem)
def test_the_shipped_configurations_build(path):
    run = Assembly(load_settings(path, None), str(path), {"callbacks": [], "plugins": [], "accelerator": "cpu"})
    assert run.model.configure_optimizers().param_groups
