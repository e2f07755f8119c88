"""`FilterModule` does what Lightning's documentation promises of any module."""

import copy
import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchkf
from tests.learn.systems import random_system, simulate
from torchkf.learn import FilterModule, SimulatedData, TensorData, load_weights, save_weights
from torchkf.models.learnable import LearnableMatrix, LearnableScalarNoise

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning:lightning"),
]

F, H, Q, R = random_system(2, 2)
X, Y, PRIOR = simulate(F, H, Q, R, (32,), 4)


def hybrid(dtype=torch.float64, scale=1.0):
    parts = LearnableMatrix(0.5 * F), H, LearnableScalarNoise(5 * scale * Q), scale * R
    return torchkf.KalmanFilter(torchkf.StateSpaceModel(*parts), compiled=False).to(dtype)


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**{"max_epochs": 1, "accelerator": "cpu", "num_sanity_val_steps": 0} | quiet | options)


def loader(size=8, *tensors):
    return DataLoader(TensorDataset(*(tensors or (Y, X))), size)


def flat(module):
    return torch.cat([each.detach().flatten() for each in module.parameters()])


def with_optimiser(configure, **options):
    class Own(FilterModule):
        def configure_optimizers(self):
            return configure(self)

    return Own(hybrid(), prior=PRIOR, **options)


def plain_descent(**options):
    return with_optimiser(lambda self: torch.optim.SGD(self.parameters(), lr=0.1), **options)


def test_a_checkpoint_of_the_trainer_brings_back_settings_prior_and_weights(tmp_path):
    settings = {"loss": "state_error", "truncation": 2, "burn_in": 1, "learning_rate": 0.02, "clip": None}
    module, run = FilterModule(hybrid(), prior=PRIOR, **settings), trainer()
    run.fit(module, loader())
    run.save_checkpoint(tmp_path / "a.ckpt")
    again, kf = FilterModule.load_from_checkpoint(tmp_path / "a.ckpt", filter=hybrid()), hybrid()
    assert {name: getattr(again, name) for name in settings} == settings
    assert again.hparams["truncation"] == 2
    torch.testing.assert_close(again((Y, X)), module((Y, X)))
    assert FilterModule.load_from_checkpoint(tmp_path / "a.ckpt", filter=hybrid(), burn_in=2).burn_in == 2
    load_weights(kf, tmp_path / "a.ckpt")
    assert torch.equal(flat(kf), flat(module))
    assert flat(kf).any()


def test_lightning_loads_saved_weights(tmp_path):
    kf = hybrid()
    kf.model.transition.change.data += 0.1
    save_weights(kf, tmp_path / "a.ckpt")
    assert torch.equal(flat(FilterModule.load_from_checkpoint(tmp_path / "a.ckpt", filter=hybrid())), flat(kf))
    (out,) = trainer().predict(FilterModule(hybrid(), prior=PRIOR), loader(32), ckpt_path=tmp_path / "a.ckpt")
    torch.testing.assert_close(out.mean, kf(Y, PRIOR).mean)


def test_a_checkpoint_of_the_first_release_loads_as_a_module():
    from torchkf.learn import hybrid_filter

    kf = hybrid_filter(transition=[[1]], observation=[[1]], process_noise=9.0, observation_noise=0.1, recurrent=3)
    FilterModule.load_from_checkpoint(Path(__file__).parent / "fixtures" / "version_1.ckpt", filter=kf)
    assert kf.model.observation_noise.log_scale.any()


@pytest.mark.parametrize("truncation", [None, 2])
def test_a_users_optimiser_takes_the_steps_that_it_would_in_a_plain_loop(truncation):
    module = with_optimiser(
        lambda self: torch.optim.AdamW(self.parameters(), lr=0.0123), truncation=truncation, clip=None
    )
    kf = copy.deepcopy(module.filter)
    trainer().fit(module, loader())
    optimiser = torch.optim.AdamW(kf.parameters(), lr=0.0123)
    for y in Y.split(8):
        belief = PRIOR
        for index, window in enumerate(y.split(truncation or 4, 1)):
            out = kf(window, kf.predict(belief) if index else belief)
            optimiser.zero_grad()
            (-out.log_likelihood.sum() / window.numel()).backward()
            optimiser.step()
            belief = out.final.detach()
    torch.testing.assert_close(flat(module), flat(kf))


@pytest.mark.parametrize("truncation", [None, 2])
def test_a_users_scheduler_steps_once_an_epoch(truncation):
    def configure(self):
        optimiser = torch.optim.SGD([{"params": [each]} for each in self.parameters()], lr=0.08)
        return [optimiser], [torch.optim.lr_scheduler.StepLR(optimiser, 1, 0.5)]

    run = trainer(max_epochs=3)
    run.fit(with_optimiser(configure, truncation=truncation), loader(16))
    assert [group["lr"] for group in run.optimizers[0].param_groups] == pytest.approx([0.01, 0.01])


def test_an_optimiser_that_evaluates_a_batch_many_times_finds_the_maximum():
    def configure(self):
        return torch.optim.LBFGS(self.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    module = with_optimiser(configure, clip=None)
    trainer().fit(module, loader(32))
    gradients = torch.autograd.grad(module(Y).loss(module.loss), list(module.parameters()))
    assert max(each.abs().max() for each in gradients) < 1e-3


@pytest.mark.parametrize(("loss", "truncation"), [("innovation_likelihood", None), ("state_error", 2)])
def test_accumulated_batches_act_as_one(loss, truncation):
    y = Y.clone()
    y[:5, 1:] = torch.nan
    small, large = (FilterModule(hybrid(), prior=PRIOR, loss=loss, truncation=truncation) for _ in range(2))
    runs = trainer(max_epochs=2, accumulate_grad_batches=4), trainer(max_epochs=2)
    runs[0].fit(small, loader(4, y, X))
    runs[1].fit(large, loader(16, y, X))
    torch.testing.assert_close(flat(small), flat(large))
    assert runs[0].global_step == runs[1].global_step == (8 if truncation else 4)
    assert runs[0].callback_metrics["train/loss"] == pytest.approx(runs[1].callback_metrics["train/loss"])


def test_the_trainers_clipping_sets_the_length_of_a_step():
    module = plain_descent()
    trainer(gradient_clip_val=0.01).fit(module, loader(32))
    assert flat(module).norm() == pytest.approx(0.1 * 0.01, rel=1e-3)


@pytest.mark.parametrize(("scale", "truncation"), [(1.0, None), (1e-4, 2)])
def test_the_rate_finder_suggests_a_rate_even_for_a_negative_loss(tmp_path, scale, truncation):
    prior = torchkf.Gaussian(PRIOR.mean, scale * PRIOR.cov)
    module = FilterModule(hybrid(scale=scale), truncation=truncation)
    data, run = TensorData(scale**0.5 * Y, prior), trainer(max_epochs=-1, default_root_dir=tmp_path)
    found = Tuner(run).lr_find(module, datamodule=data, num_training=30, min_lr=1e-5)
    assert 1e-3 < found.suggestion() == module.learning_rate < 1
    assert not flat(module).any()


def test_predict_gives_the_filters_output():
    kf, data = hybrid(), TensorData(Y, PRIOR)
    expected = kf(data.sequences("test").y, PRIOR)
    for source in (data, data.test_dataloader()):
        (out,) = trainer().predict(FilterModule(kf), source)
        torch.testing.assert_close((out.mean, out.cov), (expected.mean, expected.cov))
    (out,) = trainer().predict(FilterModule(kf, prior=PRIOR, smoothed=True), DataLoader(Y, 32))
    torch.testing.assert_close(out.mean, kf.smooth(Y, PRIOR).mean)


def test_smoothed_scores_are_those_of_the_smoother():
    kf = hybrid()
    scores = FilterModule(kf, prior=PRIOR, loss="state_error", smoothed=True, burn_in=1)((Y, X))
    torch.testing.assert_close(scores.squared_error, (kf.smooth(Y, PRIOR).mean - X)[:, 1:].square().sum())


def test_batches_of_every_plain_form_are_the_same_and_others_are_refused():
    module = FilterModule(hybrid(), prior=PRIOR)
    torch.testing.assert_close(module({"y": Y, "x": X}), module([Y, X]))
    torch.testing.assert_close(module((Y,)), module(Y))
    for batch, message in (((Y, X, X), "a batch must be"), ({"Y": Y}, "a batch must be"), ((Y, X[:1]), "x has shape")):
        with pytest.raises(torchkf.InputError, match=message):
            module(batch)
    with pytest.raises(torchkf.InputError, match="prior=prior"):
        FilterModule(hybrid())(Y)


def test_a_warm_start_takes_a_plain_loader():
    x, y, _ = simulate(F, H, Q, R, (400,), 4)
    module = FilterModule(hybrid(), prior=PRIOR, warm_start=20)
    trainer(limit_train_batches=1).fit(module, loader(100, y, x))
    torch.testing.assert_close(module.filter.model.transition.matrix, F, atol=0.1, rtol=0)


def test_sequences_of_unequal_length_are_padded():
    lengths = [2, 4, 3, 1, 4]
    y, x = ([each[:length] for each, length in zip(values, lengths, strict=False)] for values in (Y, X))
    times = [torch.arange(float(length)) for length in lengths]
    found = TensorData(y, PRIOR, x=x, times=times, controls=[each.numpy() for each in y]).all
    assert found.y.isnan().all(-1).sum(-1).tolist() == found.x.isnan().all(-1).sum(-1).tolist() == [2, 0, 1, 3, 0]
    assert found.times[0].tolist() == [0, 1, 1, 1]
    module = FilterModule(hybrid(), prior=PRIOR)
    apart = [torch.stack(module((a[None], b[None]))) for a, b in zip(y, x, strict=True)]
    torch.testing.assert_close(torch.stack(module((found.y, found.x))), sum(apart))
    with pytest.raises(torchkf.InputError, match=r"x\[0\] has 4 steps, and y\[0\] has 2"):
        TensorData(y, PRIOR, x=x[::-1])
    with pytest.raises(torchkf.InputError, match="only the number of steps may differ"):
        TensorData([*y, y[0][:, :1]], PRIOR)


def test_a_batch_may_give_its_lengths_whatever_its_padding():
    module, lengths = FilterModule(hybrid(), prior=PRIOR), torch.tensor([2, 4, 1])
    past = (torch.arange(4) >= lengths[:, None])[..., None]
    given = {"y": Y[:3].masked_fill(past, 0), "x": X[:3].masked_fill(past, 0), "lengths": lengths}
    torch.testing.assert_close(module(given), module([each[:3].masked_fill(past, torch.nan) for each in (Y, X)]))


def test_padding_takes_no_step_of_the_optimiser():
    plain, padded, runner = *(FilterModule(hybrid(), prior=PRIOR, truncation=2) for _ in range(2)), trainer()
    y = Y[:4].clone()
    y[:, 2:] = torch.nan
    runner.fit(padded, loader(4, y))
    trainer().fit(plain, loader(4, y[:, :2]))
    assert runner.global_step == 1
    torch.testing.assert_close(flat(padded), flat(plain))


def test_an_unstable_state_does_not_overflow_in_its_padding():
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(10.0, 1.0, LearnableScalarNoise(1.0), 1.0), compiled=False)
    module, y = FilterModule(kf, prior=torchkf.Gaussian(torch.zeros(1), 1.0)), torch.ones(2, 25, 1)
    y[0, 2:] = torch.nan
    both, apart = module((y, y)), module((y[:1, :2], y[:1, :2])).plus(module((y[1:], y[1:])))
    found = [(each, torch.autograd.grad(each.state_surprise, list(kf.parameters()))) for each in (both, apart)]
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


def test_a_training_step_serves_a_loop_of_ones_own():
    module = FilterModule(hybrid(), prior=PRIOR, truncation=2)
    torch.testing.assert_close(module.training_step(Y, 0), -module.filter(Y, PRIOR).log_likelihood.sum() / Y.numel())


def test_weights_pass_between_a_filter_and_its_module_in_any_format(tmp_path):
    source, paths = FilterModule(hybrid(scale=2.0)), [tmp_path / name for name in "abcd"]
    for place, part in enumerate((source, source.filter)):
        save_weights(part, paths[place])
        torch.save(part.state_dict(), paths[place + 2])
    for path in paths:
        for target in (FilterModule(hybrid()), hybrid()):
            load_weights(target, path)
            torch.testing.assert_close(getattr(target, "filter", target).state_dict(), source.filter.state_dict())
    torch.testing.assert_close(
        FilterModule.load_from_checkpoint(paths[0], filter=hybrid()).state_dict(), source.state_dict()
    )


class Stream(IterableDataset):
    def __iter__(self):
        return zip(Y, X, strict=True)


def test_each_validation_loader_has_its_own_scores():
    module = FilterModule(hybrid(), prior=PRIOR)
    loaders = [loader(4, Y[:10], X[:10]), loader(8, Y[10:], X[10:]), DataLoader(Stream(), 8)]
    found = trainer().validate(module, loaders, verbose=False)
    for index, rows in enumerate((slice(10), slice(10, None), slice(None))):
        expected = module((Y[rows], X[rows])).detach().report()["mse_db"]
        assert found[index][f"validation/mse_db/dataloader_idx_{index}"] == pytest.approx(expected, rel=1e-5)
    assert "validation/mse_db/dataloader_idx_1" not in found[0]


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_double_precision_converts_the_module_and_the_whole_batch(kind):
    parts = random_system(2, 2, kind)
    single = torch.complex64 if kind == "complex" else torch.float32
    x, y, prior = simulate(*parts, (8,), 3)
    F, H, Q, R = (each.to(single) for each in parts)
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(LearnableMatrix(F), H, Q, R), compiled=False)
    data, module = TensorData(y.to(single), prior.to(single), x=x.to(single)), FilterModule(kf)
    run = trainer(precision="64-true")
    run.fit(module, data)
    assert run.predict(module, data)[0].mean.dtype == kf.model.transition.change.dtype == y.dtype
    assert kf.model.transition.change.any()


def test_the_training_loss_is_logged_as_often_as_asked(tmp_path):
    logger = CSVLogger(tmp_path)
    trainer(logger=logger, log_every_n_steps=2).fit(FilterModule(hybrid(), prior=PRIOR), loader(4))
    rows = list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))
    assert [sum(bool(row[name]) for row in rows) for name in ("train/loss_step", "train/loss")] == [4, 1]


def test_a_simulator_draws_new_sequences_in_every_epoch_and_the_same_in_every_run():
    def seen():
        batches = []
        watch = LambdaCallback(on_train_batch_start=lambda _, __, batch, index: batches.append(batch.y))
        data = SimulatedData(torchkf.StateSpaceModel(F, H, Q, R), PRIOR, observations=2, steps=2, sequences=(4, 2, 2))
        trainer(max_epochs=3, callbacks=[watch]).fit(FilterModule(hybrid()), data)
        return torch.cat(batches)

    first = seen()
    assert len(first.unique()) == first.numel() == 3 * 4 * 2 * 2
    assert torch.equal(first, seen())


def test_a_step_of_ones_own_cannot_drop_the_later_windows():
    class Own(FilterModule):
        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            optimizer.step(closure=optimizer_closure)

    trainer().fit(Own(hybrid(), prior=PRIOR), loader())
    with pytest.raises(torchkf.InputError, match="optimizer_step"):
        trainer().fit(Own(hybrid(), prior=PRIOR, truncation=2), loader())
