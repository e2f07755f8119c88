"""The Lightning module for any of the core's filters."""

from typing import Any

import torch

from torchkf._support.errors import InputError
from torchkf.filters import Filter, FilterResult
from torchkf.learn.datasets.data import SequenceData
from torchkf.learn.datasets.sequences import Sequences, as_sequences, joined
from torchkf.learn.estimators.likelihood import check_normalised
from torchkf.learn.gain import LearnedGainFilter
from torchkf.learn.training.base import TrainingModule
from torchkf.learn.training.scores import Loss, Scores
from torchkf.learn.training.storage import plain_belief, stored_belief
from torchkf.learn.training.unroll import unroll
from torchkf.learn.training.warm_start import warm_start
from torchkf.models import Gaussian, checks

# Scoring goes in pieces of this many steps, so that its memory does not grow with a sequence's length.
_SCORING_STEPS = 250


class FilterModule(TrainingModule):
    """Trains a filter's parameters, by default with Adam and a cosine schedule.

    A batch is a `Sequences`, a tensor ``y``, a pair ``(y, x)``, or a dictionary with the fields of `Sequences` and,
    if its padding is not NaN, ``lengths``.
    ``predict`` gives the filter's output for each batch. For each epoch it logs ``train/``, ``validation/`` and
    ``test/`` followed by ``loss``, ``mse_db``, ``rms`` (the mean over the sequences of each one's rms error),
    ``coverage`` (of the 95 % intervals), ``state_nll`` and ``innovation_nll`` (per entry), as far as the filter and
    the data define them. For each step it logs ``train/loss_step``.

    Args:
        filter: Any filter whose model has learnable parts, or a `LearnedGainFilter`.
        prior: The belief at the first step, for batches that bring none.
        loss: "state_error" and "state_likelihood" need the true states; "innovation_likelihood" needs only y.
        smoothed: Score and predict the smoothed states in place of the filtered ones. With ``truncation``,
            training smooths each window on its own. A network that is trained so may spoil the filtered states.
        truncation: Take an optimiser step after this many time steps, and carry the belief on without its gradient.
        recompute_every: Gradient checkpointing: keep a belief this often, and recompute the steps between.
        burn_in: Steps at the start of each sequence that no loss or score counts.
        learning_rate: For networks and matrices.
        noise_learning_rate: For the parameters of constant noises, which are logarithms of scales.
        clip: The largest norm of a gradient, or None. A trainer's ``gradient_clip_val`` takes its place.
        warm_start: L-BFGS iterations that first fit the transition and observation straight to the true states.

    Raises:
        InputError: The loss does not suit the filter, or an option is out of range.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import FilterModule
        >>> from torchkf.models.learnable import LearnableScalarNoise
        >>> kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, LearnableScalarNoise(0.1), 1.0))
        >>> module = FilterModule(kf, prior=torchkf.Gaussian(torch.zeros(1), 1.0))
        >>> with torch.no_grad():
        ...     print(round(module(torch.zeros(4, 1, 1)).report()["innovation_nll"], 4))
        1.2655
    """

    filter: Filter
    smoothed: bool
    truncation: int | None
    recompute_every: int | None
    burn_in: int
    warm_start: int

    def __init__(
        self,
        filter: Filter,
        *,
        prior: Gaussian | None = None,
        loss: Loss = "innovation_likelihood",
        smoothed: bool = False,
        truncation: int | None = None,
        recompute_every: int | None = None,
        burn_in: int = 0,
        learning_rate: float = 3e-3,
        noise_learning_rate: float = 0.05,
        clip: float | None = 1.0,
        warm_start: int = 0,
    ) -> None:
        super().__init__(
            loss=loss,
            learning_rate=learning_rate,
            noise_learning_rate=noise_learning_rate,
            clip=clip,
            smoothed=bool(smoothed),
            truncation=None if truncation is None else checks.check_count("truncation", truncation, 1),
            recompute_every=(
                None if recompute_every is None else checks.check_count("recompute_every", recompute_every, 1)
            ),
            burn_in=checks.check_count("burn_in", burn_in, 0),
            warm_start=checks.check_count("warm_start", warm_start, 0),
        )
        _check_objective(filter, loss, recompute_every, smoothed)
        if not isinstance(prior, Gaussian | None):
            raise InputError(f"prior must be a Gaussian, not {type(prior).__name__}")
        self.filter, self.prior = filter, prior

    def forward(self, batch: Any) -> Scores:
        """Score a whole batch, with its gradient where that is enabled."""
        batch = self._prepared(batch)
        total, belief = None, batch.prior
        for steps in self._windows(batch, None if torch.is_grad_enabled() or self.smoothed else _SCORING_STEPS):
            scores, belief = self._unroll(batch, belief, steps)
            total = total if scores is None else scores.plus(total)
        assert total is not None
        return total.pooled()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> FilterResult:
        batch = self._prepared(batch)
        run = self.filter.smooth if self.smoothed else self.filter
        return run(batch.y, batch.prior, times=batch.times, controls=batch.controls)

    def on_train_start(self) -> None:
        if self.warm_start and self.global_step == 0:
            data = getattr(self.trainer, "datamodule", None)
            batches: Any = (
                [data.sequences("train")] if isinstance(data, SequenceData) else self.trainer.train_dataloader
            )
            warm_start(self.filter.model, joined([self._prepared(batch) for batch in batches]), self.warm_start)
            for parameter in self.parameters():  # processes must start equal to the last bit
                parameter.data.copy_(self.trainer.strategy.broadcast(parameter.data.cpu()))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.prior is not None:
            checkpoint["prior"] = plain_belief(self.prior)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.prior is None and "prior" in checkpoint:
            self.prior = stored_belief(checkpoint["prior"])

    def _prepared(self, batch: Any) -> Sequences:
        double = self._trainer is not None and self.trainer.precision == "64-true"
        return as_sequences(batch, self.prior, double=double)

    def _training_windows(self, batch: Sequences) -> list[range]:
        windows = [steps for steps in self._windows(batch, self.truncation) if steps.stop > self.burn_in]
        if self.truncation is None:
            return windows
        # Padding earns no step. Processes must take equally many, so one with shorter data idles in empty windows.
        end = batch.lengths().max()
        count = torch.stack([end > steps.start for steps in windows]).sum().clamp_min(1)
        most = int(self.trainer.strategy.reduce(count.clone(), reduce_op="max"))
        return windows[: int(count)] + [range(0)] * (most - int(count))

    def _score(self, batch: Sequences, window: range, carried: Gaussian | None) -> tuple[Scores, Gaussian | None]:
        if not window:
            return Scores(*batch.y.real.new_zeros(len(Scores._fields))), carried
        if carried is None and window.start > 0:
            with torch.no_grad():  # the windows that lie wholly within the burn-in
                carried = self._unroll(batch, batch.prior, range(window.start))[1]
        scores, belief = self._unroll(batch, batch.prior if carried is None else carried, window)
        assert scores is not None
        return scores.pooled(), belief.detach()

    def _unroll(self, batch: Sequences, belief: Gaussian, steps: range) -> tuple[Scores | None, Gaussian]:
        options: dict[str, Any] = {name: getattr(self, name) for name in ("burn_in", "recompute_every", "smoothed")}
        return unroll(self.filter, batch, belief, steps, **options)

    def _windows(self, batch: Sequences, length: int | None) -> list[range]:
        steps = range(batch.y.shape[-2])
        if batch.x is None and self.loss != "innovation_likelihood":
            raise InputError(f"the loss '{self.loss}' needs the true states x; 'innovation_likelihood' does not")
        if self.burn_in >= len(steps):
            raise InputError(f"burn_in is {self.burn_in}, which leaves none of the {len(steps)} steps")
        length = length or len(steps)
        return [steps[start : start + length] for start in steps[::length]]


def _check_objective(kf: Filter, loss: Loss, recompute_every: int | None, smoothed: bool) -> None:
    if not isinstance(kf, Filter):
        raise InputError(f"filter must be one of torchkf's filters, not {type(kf).__name__}")
    if isinstance(kf, LearnedGainFilter) and loss != "state_error":
        raise InputError("a learned-gain filter has no covariance and so no likelihood: use the loss 'state_error'")
    if loss == "innovation_likelihood":
        check_normalised(kf.model)
    if recompute_every is not None and smoothed:
        raise InputError("recompute_every would cut the smoother's pass into pieces: use truncation with smoothed")
    if recompute_every is not None and getattr(kf, "generator", None) is not None:
        raise InputError("recompute_every would repeat a filter's steps with other random draws: drop its generator")
