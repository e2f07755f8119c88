"""The one Lightning module, for any filter."""

import math
import warnings
from typing import Any, get_args

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchkf._support.errors import InputError, NumericalError
from torchkf.filters import Filter
from torchkf.learn.checkpoint import describe_evolutions
from torchkf.learn.datasets.data import SequenceData
from torchkf.learn.datasets.sequences import Sequences
from torchkf.learn.estimators.likelihood import check_normalised
from torchkf.learn.gain import LearnedGainFilter
from torchkf.learn.training.scores import Loss, Scores
from torchkf.learn.training.unroll import unroll
from torchkf.learn.training.warm_start import warm_start
from torchkf.models import Noise, checks

# Scoring goes in pieces of this many steps, so that its memory does not grow with a sequence's length.
_SCORING_STEPS = 250


class FilterModule(LightningModule):
    """Trains a filter's parameters on batches of `Sequences`, with Adam and a cosine schedule.

    It logs ``train/``, ``validation/`` and ``test/`` followed by ``loss``, ``mse_db``, ``coverage`` (of the 95 %
    intervals), ``state_nll`` and ``innovation_nll`` (per entry), as far as the filter and the data define them.

    Args:
        filter: Any filter whose model has learnable parts, or a `LearnedGainFilter`.
        loss: "state_error" and "state_likelihood" need the true states; "innovation_likelihood" needs only y.
        truncation: Take an optimiser step after this many time steps, and carry the belief on without its gradient.
        recompute_every: Gradient checkpointing: keep a belief this often, and recompute the steps between.
        burn_in: Steps at the start of each sequence that no loss or score counts.
        learning_rate: For networks and matrices.
        noise_learning_rate: For the parameters of constant noises, which are logarithms of scales.
        clip: The largest norm of a gradient.
        warm_start: L-BFGS iterations that first fit the transition and observation straight to the true states.
    """

    def __init__(
        self,
        filter: Filter,
        *,
        loss: Loss = "innovation_likelihood",
        truncation: int | None = None,
        recompute_every: int | None = None,
        burn_in: int = 0,
        learning_rate: float = 3e-3,
        noise_learning_rate: float = 0.05,
        clip: float = 1.0,
        warm_start: int = 0,
    ) -> None:
        super().__init__()
        _check_objective(filter, loss, recompute_every)
        self.filter, self.loss = filter, loss
        self.truncation, self.recompute_every = (
            None if value is None else checks.check_count(name, value, 1)
            for name, value in (("truncation", truncation), ("recompute_every", recompute_every))
        )
        self.burn_in = checks.check_count("burn_in", burn_in, 0)
        self.warm_start = checks.check_count("warm_start", warm_start, 0)
        self.learning_rate = checks.check_positive("learning_rate", learning_rate)
        self.noise_learning_rate = checks.check_positive("noise_learning_rate", noise_learning_rate)
        self.clip = checks.check_positive("clip", clip)
        self.automatic_optimization = False  # a batch may take several steps
        self._totals: dict[str, Scores] = {}
        self._skipped = 0

    def forward(self, batch: Sequences) -> Scores:
        """Score a whole batch, with its gradient where that is enabled."""
        windows = self._windows(batch, None if torch.is_grad_enabled() else _SCORING_STEPS)
        total, belief = None, batch.prior
        for steps in windows:
            scores, belief = unroll(self.filter, batch, belief, steps, **self._unrolling())
            total = total if scores is None else scores.plus(total)
        assert total is not None
        return total

    def training_step(self, batch: Sequences, batch_index: int) -> None:
        belief, windows = batch.prior, self._windows(batch, self.truncation)
        for done, steps in enumerate(windows):
            scores, belief = unroll(self.filter, batch, belief, steps, **self._unrolling())
            belief = belief.detach()
            if scores is not None and self._descend(scores.loss(self.loss), batch_index + done / len(windows)):
                self._add("train", scores)

    def validation_step(self, batch: Sequences, batch_index: int) -> None:
        self._add("validation", self(batch))

    def test_step(self, batch: Sequences, batch_index: int) -> None:
        self._add("test", self(batch))

    def on_train_start(self) -> None:
        if self.warm_start and self.global_step == 0:
            data = getattr(self.trainer, "datamodule", None)
            if not isinstance(data, SequenceData):
                raise InputError("warm_start needs a SequenceData as the data module")
            warm_start(self.filter.model, data.sequences("train"), self.warm_start)
            for parameter in self.parameters():  # processes must start equal to the last bit
                parameter.data.copy_(self.trainer.strategy.broadcast(parameter.data.cpu()))

    def on_train_batch_end(self, outputs: Any, batch: Sequences, batch_index: int) -> None:
        # Callbacks see the epoch's end before this module does, so the epoch's scores are logged here.
        trainer = self.trainer
        if not (batch_index + 1 == trainer.num_training_batches or 0 < trainer.max_steps <= self.global_step):
            return
        if "train" not in self._totals:
            raise NumericalError(
                "no gradient was finite in this epoch: lower the learning rate, or use burn_in to skip "
                "steps whose covariance is singular or diffuse"
            )
        if self._skipped:
            warnings.warn(f"{self._skipped} steps were skipped, as their gradient was not finite", stacklevel=1)
        self._skipped = 0
        self._publish("train")

    def on_validation_epoch_end(self) -> None:
        self._publish("validation")

    def on_test_epoch_end(self) -> None:
        self._publish("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["evolutions"] = describe_evolutions(self.filter)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        noises = (module for module in self.modules() if isinstance(module, Noise))
        levels = {parameter for noise in noises for parameter in noise.parameters(recurse=False)}
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise InputError("the filter has no parameter to train: give its model a learnable part")
        groups = [{"params": [p for p in trained if (p in levels) == wanted]} for wanted in (False, True)]
        return torch.optim.Adam(groups, betas=(0.9, 0.98))

    def _unrolling(self) -> dict[str, Any]:
        return {"burn_in": self.burn_in, "recompute_every": self.recompute_every}

    def _windows(self, batch: Sequences, length: int | None) -> list[range]:
        steps = range(batch.y.shape[-2])
        if batch.x is None and self.loss != "innovation_likelihood":
            raise InputError(f"the loss '{self.loss}' needs the true states x; 'innovation_likelihood' does not")
        if self.burn_in >= len(steps):
            raise InputError(f"burn_in is {self.burn_in}, which leaves none of the {len(steps)} steps")
        length = length or len(steps)
        return [steps[start : start + length] for start in steps[::length]]

    def _descend(self, loss: Tensor, batches_done: float) -> bool:
        optimiser: Any = self.optimizers()
        # The schedule is a function of the progress alone, so a resumed run continues it exactly.
        decay = (1 + math.cos(math.pi * self._progress(batches_done))) / 2
        for group, rate in zip(optimiser.param_groups, (self.learning_rate, self.noise_learning_rate), strict=True):
            group["lr"] = rate * decay
        optimiser.zero_grad()
        # Every parameter takes part, so that distributed processes always have the same gradients to average.
        self.manual_backward(loss + sum(0 * p.sum().real for p in self.parameters() if p.requires_grad))
        finite = bool(torch.nn.utils.clip_grad_norm_(self.parameters(), self.clip).isfinite())
        if finite:
            optimiser.step()
        self._skipped += not finite
        return finite

    def _progress(self, batches_done: float) -> float:
        trainer, shares = self.trainer, [0.0]
        if trainer.max_epochs is not None and trainer.max_epochs > 0:
            shares.append((self.current_epoch + batches_done / trainer.num_training_batches) / trainer.max_epochs)
        if trainer.max_steps > 0:
            shares.append(self.global_step / trainer.max_steps)
        return min(max(shares), 1.0)

    def _add(self, split: str, scores: Scores) -> None:
        self._totals[split] = scores.detach().plus(self._totals.get(split))

    def _publish(self, split: str) -> None:
        if split in self._totals:
            total = Scores(*self.trainer.strategy.reduce(torch.stack(self._totals.pop(split))))
            values = {"loss": float(total.loss(self.loss)), **total.report()}
            self.log_dict(
                {f"{split}/{name}": value for name, value in values.items()},
                on_step=False,
                on_epoch=True,
                batch_size=1,
                sync_dist=True,
            )


def _check_objective(kf: Filter, loss: Loss, recompute_every: int | None) -> None:
    if not isinstance(kf, Filter):
        raise InputError(f"filter must be one of torchkf's filters, not {type(kf).__name__}")
    if loss not in get_args(Loss):
        raise InputError(f"loss must be one of {', '.join(get_args(Loss))}, not {loss!r}")
    if isinstance(kf, LearnedGainFilter) and loss != "state_error":
        raise InputError("a learned-gain filter has no covariance and so no likelihood: use the loss 'state_error'")
    if loss == "innovation_likelihood":
        check_normalised(kf.model)
    if recompute_every is not None and getattr(kf, "generator", None) is not None:
        raise InputError("recompute_every would repeat a filter's steps with other random draws: drop its generator")
