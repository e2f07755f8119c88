"""What every Lightning module of torchkf shares: the optimiser, the steps within a batch, and the logs."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, Any, Self, get_args

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchkf._support.errors import InputError, NumericalError
from torchkf.learn.checkpoint import describe_evolutions, weights_for
from torchkf.learn.training.scores import Loss, Scores
from torchkf.learn.training.storage import as_lightning_file, count_steps_as_automatic, read_both_formats
from torchkf.models import Noise, checks


@dataclass
class _Passage:
    """A training batch on its way through its windows."""

    source: Any  # the batch as Lightning handed it over
    batch: Any
    windows: Sequence[Any]
    carried: Any = None  # what the window before left to this one
    outcome: tuple[Scores, Any] | None = None


class TrainingModule(LightningModule):
    """Base class: a subclass scores batches, and this trains on the scores under Lightning's automatic optimisation.

    A batch is cut into windows of time. Lightning takes the optimiser's step for the first window, and
    `optimizer_step` repeats that same step, with its precision, accumulation and clipping, for each later one.
    """

    filter: nn.Module
    _noise_betas = (0.9, 0.98)  # Adam's memories of the gradient and of its square, for the noise levels

    def __init__(
        self, *, loss: Loss, learning_rate: float, noise_learning_rate: float, clip: float | None, **settings: Any
    ) -> None:
        super().__init__()
        if loss not in get_args(Loss):
            raise InputError(f"loss must be one of {', '.join(get_args(Loss))}, not {loss!r}")
        self.loss = loss
        self.learning_rate = checks.check_positive("learning_rate", learning_rate)
        self.noise_learning_rate = checks.check_positive("noise_learning_rate", noise_learning_rate)
        self.clip = None if clip is None else checks.check_positive("clip", clip)
        for name, value in settings.items():
            setattr(self, name, value)
        self._setting_names = ("loss", "learning_rate", "noise_learning_rate", "clip", *settings)
        self.save_hyperparameters(self._settings())
        self._totals: dict[tuple[str, int | None], Scores] = {}
        self._passages: list[_Passage] = []
        self._repeated: _Passage | None = None
        self._weight, self._skipped, self._finite = 0.0, 0, True

    def _suit(self, data: Any) -> None:
        """Build whatever depends on the data module."""

    def _prepared(self, batch: Any) -> Any:
        """The batch in the form that `_score` takes."""
        raise NotImplementedError

    def _training_windows(self, batch: Any) -> Sequence[Any]:
        return [None]

    def _score(self, batch: Any, window: Any, carried: Any) -> tuple[Scores, Any]:
        """The scores of one window, and what the next starts from, without its gradient."""
        return self(batch), None

    def _noise_levels(self) -> set[nn.Parameter]:
        """The parameters that are logarithms of scales, and so take the larger learning rate."""
        noises = (module for module in self.modules() if isinstance(module, Noise))
        return {parameter for noise in noises for parameter in noise.parameters(recurse=False)}

    def _summary(self, split: str, total: Scores) -> dict[str, float]:
        """What is logged of an epoch's scores."""
        values = {"loss": float(total.loss(self.loss)), **total.report()}
        return values | ({"rms": float(total.run_error / total.runs)} if split != "train" and total.runs > 0 else {})

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if self._trainer is None:  # in the caller's own loop
            return self(batch).loss(self.loss)
        passage = self._repeated or self._enter(batch)
        passage.outcome = None
        try:
            scores, carried = self._score(passage.batch, passage.windows[0], passage.carried)
        except NumericalError:
            if not self._finding_rate():
                raise
            return self._unused_parameters() + math.inf  # the search has reached a rate that is too large
        passage.outcome = scores.detach(), carried
        loss = scores.loss(self.loss)
        self.log("train/loss_step", loss.detach(), on_step=True, on_epoch=False, prog_bar=True, batch_size=1)
        shown = loss.detach()
        if self._finding_rate():  # the search stops at a multiple of the best loss, which must therefore be positive
            shown = shown.asinh().exp()
        return shown + (loss - loss.detach()) * self._share(scores) + self._unused_parameters()

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        self._schedule(optimizer, batch_idx, 0.0)
        optimizer.step(closure=optimizer_closure)
        batches, windows = len(self._passages), max((len(each.windows) for each in self._passages), default=0)

        def repeat() -> Tensor:
            optimizer.zero_grad()
            self._weight, losses = 0.0, []
            for passage in self._passages:
                self._repeated = passage
                losses.append(optimizer_closure())
            self._repeated = None
            return torch.stack(losses).sum()

        counter = self.trainer.fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step
        for done in range(1, windows + 1):
            self._advance()
            if not self._passages:
                break
            if not self._finding_rate():  # its range of rates is laid out with one step a batch
                counter.increment_ready()
                counter.increment_completed()
            self._schedule(optimizer, batch_idx, batches * done / windows)
            optimizer.step(closure=repeat)

    def configure_optimizers(self) -> Any:
        trained, levels = [each for each in self.parameters() if each.requires_grad], self._noise_levels()
        if not trained:
            raise InputError("the filter has no parameter to train: give its model a learnable part")
        groups = [
            {"params": [each for each in trained if (each in levels) == is_level], "lr": rate}
            for is_level, rate in ((False, self.learning_rate), (True, self.noise_learning_rate))
        ]
        return _CosineAdam([groups[0], groups[1] | {"betas": self._noise_betas}], betas=(0.9, 0.98))

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        self._finite = bool(torch.stack([each.norm() for each in gradients]).isfinite().all()) if gradients else True
        if not self._finite:
            self._skipped += 1
            optimizer.zero_grad(set_to_none=True)  # an optimiser passes over a parameter that has no gradient
        elif gradient_clip_val is not None:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif self.clip is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters(), self.clip)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self._evaluate("validation", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self._evaluate("test", batch, batch_idx, dataloader_idx)

    def setup(self, stage: str) -> None:
        read_both_formats(self.trainer.strategy)
        self._suit(getattr(self.trainer, "datamodule", None))
        self._totals, self._passages, self._repeated, self._weight = {}, [], None, 0.0

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        # Callbacks see the epoch's end before this module does, so the epoch's scores are logged here.
        trainer = self.trainer
        if not (trainer.is_last_batch or 0 < trainer.max_steps <= self.global_step):
            return
        skipped, self._skipped = self._skipped, 0
        if skipped and not self._finding_rate():
            if ("train", None) not in self._totals:
                raise NumericalError(
                    "no gradient was finite in this epoch: lower the learning rate, or use burn_in to skip "
                    "steps whose covariance is singular or diffuse"
                )
            warnings.warn(f"{skipped} steps were skipped, as their gradient was not finite", stacklevel=1)
        self._publish("train", None)

    def on_validation_epoch_end(self) -> None:
        self._publish_remaining("validation")

    def on_test_epoch_end(self) -> None:
        self._publish_remaining("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["evolutions"] = describe_evolutions(self.filter)
        checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).update(self._settings())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        count_steps_as_automatic(checkpoint)
        checkpoint["state_dict"] = weights_for(self, checkpoint["state_dict"], ("", "filter."))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any | IO[bytes], *args: Any, **kwargs: Any) -> Self:
        """Lightning's method, for its own checkpoints and for those of `fit` and `save_weights`.

        Pass ``filter=``, built as the trained one was: a checkpoint names no code. The other arguments come back
        as they were saved. A file of `save_weights`, or of the first release, holds none: pass those too.
        """
        return super().load_from_checkpoint(as_lightning_file(checkpoint_path), *args, **kwargs)

    def double(self) -> Self:
        """As for any module, but complex tensors become double as well, which the precision "64-true" needs."""
        self._apply(lambda tensor: tensor.to(torch.complex128) if tensor.is_complex() else tensor)
        return super().double()

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._setting_names}

    def _enter(self, source: Any) -> _Passage:
        if self._passages and self._passages[-1].source is source:  # L-BFGS evaluates a batch many times
            return self._passages[-1]
        if len(self._passages) >= self.trainer.accumulate_grad_batches:  # a subclass has taken the step its own way
            self._advance()
            if self._passages:
                raise InputError("with truncation, a subclass's optimizer_step must call that of its base class")
        batch = self._prepared(source)
        self._passages.append(_Passage(source, batch, self._training_windows(batch)))
        return self._passages[-1]

    def _advance(self) -> None:
        """After an optimiser's step: count the windows that it used, and move each batch on to its next."""
        for passage in self._passages:
            scores, passage.carried = passage.outcome or (None, None)
            passage.windows = () if scores is None else passage.windows[1:]
            if scores is not None and self._finite:
                self._add("train", None, scores)
        self._passages, self._weight = [passage for passage in self._passages if passage.windows], 0.0

    def _share(self, scores: Scores) -> float:
        """The factor on this batch's gradient that makes accumulated batches act as one, whatever their sizes.

        The gradients so far are shrunk to their own share, so they are always those of the batches joined.
        """
        batches = self.trainer.accumulate_grad_batches
        if batches == 1:
            return 1.0
        before, weight = self._weight, float(scores.weight(self.loss).detach())
        self._weight += weight
        if not 0 < self._weight < math.inf:
            return 1.0
        for parameter in self.parameters():
            if before and parameter.grad is not None:
                parameter.grad *= before / self._weight
        return batches * weight / self._weight

    def _unused_parameters(self) -> Any:
        """Zero. With it every parameter takes part, so distributed processes have the same gradients to average."""
        return sum(0 * each.sum().real for each in self.parameters() if each.requires_grad)

    def _finding_rate(self) -> bool:
        callbacks = getattr(self.trainer, "callbacks", ())
        return any(type(callback).__module__ == "lightning.pytorch.tuner.lr_finder" for callback in callbacks)

    def _schedule(self, optimizer: Any, batch_idx: int, done: float) -> None:
        """Set the default optimiser's rates. They depend on the progress alone, so a resumed run continues them."""
        trainer, shares = self.trainer, [0.0]
        if not isinstance(optimizer.optimizer, _CosineAdam) or trainer.lr_scheduler_configs:
            return
        if trainer.max_epochs is not None and trainer.max_epochs > 0:
            first = batch_idx - batch_idx % trainer.accumulate_grad_batches
            shares.append((self.current_epoch + (first + done) / trainer.num_training_batches) / trainer.max_epochs)
        if trainer.max_steps > 0:
            shares.append(self.global_step / trainer.max_steps)
        decay = (1 + math.cos(math.pi * min(max(shares), 1.0))) / 2
        for group, rate in zip(optimizer.param_groups, (self.learning_rate, self.noise_learning_rate), strict=False):
            group["lr"] = rate * decay

    def _evaluate(self, split: str, batch: Any, index: int, loader: int | None) -> None:
        self._add(split, loader, self(batch))
        counts: Any = self.trainer.num_test_batches if split == "test" else self.trainer.num_val_batches
        if not self.trainer.sanity_checking and index + 1 == counts[loader or 0]:
            self._publish(split, loader)  # from within a step, Lightning files the scores under their loader

    def _add(self, split: str, loader: int | None, scores: Scores) -> None:
        self._totals[split, loader] = scores.detach().plus(self._totals.get((split, loader)))

    def _publish_remaining(self, split: str) -> None:
        """The scores of loaders whose length is not known beforehand."""
        for loader in [loader for name, loader in self._totals if name == split]:
            self._publish(split, loader, "" if loader is None else f"/dataloader_idx_{loader}")

    def _publish(self, split: str, loader: int | None, suffix: str = "") -> None:
        if (split, loader) in self._totals:
            total = Scores(*self.trainer.strategy.reduce(torch.stack(self._totals.pop((split, loader)))))
            named = {f"{split}/{name}{suffix}": value for name, value in self._summary(split, total).items()}
            self.log_dict(
                named, on_step=False, on_epoch=True, batch_size=1, sync_dist=True, add_dataloader_idx=not suffix
            )


class _CosineAdam(torch.optim.Adam):
    """The default optimiser: the only one whose rates `TrainingModule` sets."""
