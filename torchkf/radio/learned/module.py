"""Training a `CalibrationFilter` with Lightning, through the measurement equation."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError, NumericalError
from torchkf.learn.training.base import TrainingModule
from torchkf.learn.training.scores import Loss, Scores, score
from torchkf.models import checks
from torchkf.radio.learned.evolution import load_ionosphere
from torchkf.radio.learned.visibilities import VisibilityBatch, VisibilityData
from torchkf.radio.solver.filter import CalibrationFilter, FilteredSolutions
from torchkf.radio.solver.lock import Lock
from torchkf.radio.solver.verdict import MODEL_ERROR


class CalibrationModule(TrainingModule):
    """Trains the process noises, the evolution and any other parameter of a `CalibrationFilter` on visibilities.

    A batch is a `VisibilityBatch`, or a dictionary like that of `Simulation.tensors` with a leading batch axis.
    ``predict`` gives the filter's output. The logs are those of `FilterModule`, with errors in units of each
    quantity's prior ``sigma`` and ``innovation_nll`` for one station and step. Each epoch also logs the process
    noises, as in ``train/tec_level`` and ``train/tec_rate``. A sequence that does not lock counts for nothing.

    Args:
        filter: The filter. Without it, one is built on the data module's observation and sky from the next six.
        solve: Its terms, as for `calibrate`.
        dynamics: "trend" or "random-walk".
        process_noise: Where its learnable noises start, as for `CalibrationFilter`.
        evolution: The checkpoint of an ionosphere to go on training, or "learned" for the one that is shipped.
        learnable: Whether the process noises are trained. Otherwise they are fitted to each sequence, as `calibrate`
            fits them, and the scores tell of the evolution alone.
        model_error: The share of the signal that a sequence may leave unexplained and still count as locked.
        loss: "innovation_likelihood" needs only visibilities; "state_likelihood" and "state_error" need the truth.
        smoothed: Score and predict the smoothed solutions in place of the filtered ones. An evolution that is
            trained so may spoil the filtered solutions, and with them the likelihood.
        burn_in: Steps at the start of each sequence that no loss or score counts.
        learning_rate: For networks, and any other parameter.
        noise_learning_rate: For the logarithms of the process noises.
        clip: The largest norm of a gradient, or None.

    Raises:
        InputError: Both a filter and the settings for building one are given, or neither.
    """

    filter: CalibrationFilter
    solve: str | None
    dynamics: str
    process_noise: dict[str, Any] | None
    evolution: str | None
    smoothed: bool
    burn_in: int
    _noise_betas = (0.5, 0.9)  # steps are few and their gradients precise, so a long memory would overshoot

    def __init__(
        self,
        filter: CalibrationFilter | None = None,
        *,
        solve: str | None = None,
        dynamics: str = "trend",
        process_noise: dict[str, float | tuple[float, float]] | None = None,
        evolution: str | None = None,
        learnable: bool = True,
        model_error: float = MODEL_ERROR,
        loss: Loss = "innovation_likelihood",
        smoothed: bool = False,
        burn_in: int = 0,
        learning_rate: float = 1e-3,
        noise_learning_rate: float = 0.3,
        clip: float | None = 1.0,
    ) -> None:
        super().__init__(
            loss=loss,
            learning_rate=learning_rate,
            noise_learning_rate=noise_learning_rate,
            clip=clip,
            smoothed=bool(smoothed),
            burn_in=checks.check_count("burn_in", burn_in, 0),
        )
        if dynamics not in ("trend", "random-walk"):
            raise InputError(f"dynamics must be trend or random-walk, not {dynamics!r}; see also evolution='learned'")
        settings = solve, dynamics, process_noise, evolution, learnable, model_error
        building = settings != (None, "trend", None, None, True, MODEL_ERROR)
        if (filter is None and solve is None) or (filter is not None and building):
            raise InputError("give a CalibrationFilter, or solve and the other settings to build one, and not both")
        if not isinstance(filter, CalibrationFilter | None):
            raise InputError(f"filter must be a CalibrationFilter, not {type(filter).__name__}")
        self.solve, self.dynamics, self.process_noise, self.evolution = solve, dynamics, process_noise, evolution
        self.learnable, self.model_error = learnable, model_error
        if filter is not None:
            self.filter = filter
        self._locks: dict[str, Lock] = {}

    def forward(self, batch: Any) -> Scores:
        """Score a whole batch, with its gradient where that is enabled."""
        batch = self._prepared(batch)
        if self.burn_in >= batch.data.shape[-4]:
            raise InputError(f"burn_in is {self.burn_in}, which leaves none of the {batch.data.shape[-4]} steps")
        if not batch.truth and self.loss != "innovation_likelihood":
            raise InputError(f"the loss '{self.loss}' needs the true values; 'innovation_likelihood' does not")
        out = self.predict_step(batch)
        if not out.locked.all():
            warnings.warn("a sequence did not lock, and is left out: see what 'torchkf calibrate' says", stacklevel=1)
        counted = (out.tracked & out.locked[..., None, None])[..., self.burn_in :, :]
        log_likelihood = torch.where(counted.any(-1), out.step_log_likelihood[..., self.burn_in :], 0).sum(-1)
        error, sigma = self._errors(out, batch.truth or {}, counted)
        present = torch.where(counted, 0.0, torch.nan)
        # Each entry is scored alone, as a sequence of one state, since the filter gives no correlations.
        found = score(torch.zeros_like(error), sigma[..., None].square(), log_likelihood, present, error)
        return found.pooled()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> FilteredSolutions:
        batch = self._prepared(batch)
        run = self.filter.smooth if self.smoothed else self.filter
        return run(*batch[:4], model=batch.model, lock=self._lock(batch))

    def _suit(self, data: Any) -> None:
        if hasattr(self, "filter"):
            return
        if not isinstance(data, VisibilityData) or self.solve is None:
            raise InputError("to build the filter, the data must be SimulatedVisibilities or MeasurementSetData")
        self.filter = CalibrationFilter(
            data.observation,
            data.sky,
            self.solve,
            learnable=self.learnable,
            evolution=None if self.evolution is None else load_ionosphere(self.evolution).requires_grad_(),
            dynamics=self.dynamics,
            process_noise=self.process_noise,
            model_error=self.model_error,
        )

    def _prepared(self, batch: Any) -> VisibilityBatch:
        if isinstance(batch, Mapping) and set(VisibilityBatch._fields[:4]) <= set(batch):
            given = {name: batch[name] for name in VisibilityBatch._fields if name in batch}
            truth = {name: values for name, values in batch.items() if name not in given}
            given.setdefault("truth", truth)
            return VisibilityBatch(**given)
        if isinstance(batch, list | tuple) and len(batch) >= 4:
            return VisibilityBatch(*batch)
        raise InputError("a batch must hold data, weight, uvw and time, in that order or under those names")

    def _noise_levels(self) -> set[nn.Parameter]:
        return set(self.filter.dynamics.parameters())

    def _lock(self, batch: VisibilityBatch) -> list[Lock] | None:
        """The kept locks. They rest on the sky and the terms, so none is kept while those are being learned."""
        if batch.names is None or any(each.requires_grad for each in self.filter.equation.parameters()):
            return None
        for index, name in enumerate(batch.names):
            if name not in self._locks:
                model = None if batch.model is None else batch.model[index]
                with torch.inference_mode(False):  # a lock that validation made may later be trained on
                    (self._locks[name],) = self.filter.lock(*(each[index] for each in batch[:4]), model=model)
        return [self._locks[name] for name in batch.names]

    def _errors(self, out: FilteredSolutions, truth: Mapping[str, Tensor], counted: Tensor) -> tuple[Tensor, Tensor]:
        """The errors (..., entries, 1), NaN where they do not count, and their sigmas, over each quantity's prior."""
        axis, nothing = counted.ndim - 1, out.log_likelihood.new_zeros(*counted.shape[:-2], 0)
        errors, sigmas = [nothing], [nothing]
        for quantity in (each for each in self.filter.equation.quantities if each.name in truth):
            true, values, sigma = truth[quantity.name], out.values[quantity.name], out.sigmas[quantity.name]
            if true.shape != values.shape:
                raise InputError(f"the true {quantity.name} has shape {tuple(true.shape)}, not {tuple(values.shape)}")
            if quantity.relative and quantity.per != "array":
                true = true - true.take_along_dim(_widened(out.reference, true), axis)
            error, sigma = (
                each.movedim(axis - 1, 0)[self.burn_in :].movedim(0, axis - 1) for each in (true - values, sigma)
            )
            if quantity.name == "phase":
                error = (error + math.pi).remainder(math.tau) - math.pi
            used = _widened(counted.any(-1) if quantity.per == "array" else counted, error) & (sigma > 0)
            errors.append(torch.where(used, error / quantity.sigma, torch.nan).flatten(axis - 1))
            sigmas.append(torch.where(used, sigma / quantity.sigma, 1.0).flatten(axis - 1))
        if truth and len(errors) == 1:
            raise InputError(f"the truth has {', '.join(truth)}, and the filter solves for none of those")
        return torch.cat(errors, -1)[..., None], torch.cat(sigmas, -1)[..., None]

    def _summary(self, split: str, total: Scores) -> dict[str, float]:
        if not total.observed > 0:
            raise NumericalError(
                f"no sequence of the {split} set locked: check the sky model and the terms (model.solve), or if the "
                "sky is only roughly known, raise model.model_error"
            )
        values = super()._summary(split, total)
        for name, pair in self.filter.process_noise.items() if split == "train" else ():
            if self.filter.evolution is None or name != "tec":
                named = zip(("level", "rate"), pair, strict=True)
                values |= {f"{name}_{kind}": float(value.detach()) for kind, value in named if value > 0}
        return values


def _widened(values: Tensor, like: Tensor) -> Tensor:
    return values.view(*values.shape, *[1] * (like.ndim - values.ndim))
