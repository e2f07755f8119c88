"""The glue between Lightning's checkpoints and torchkf's."""

import copy
import io
import os
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.strategies import Strategy

from torchkf.learn.checkpoint import is_torchkf_file, read_checkpoint, write_checkpoint
from torchkf.linalg import Dense, Diagonal
from torchkf.models import Gaussian


class PlainCheckpoints(CheckpointIO):
    """Has Lightning write archives of plain arrays, never pickles."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(path, checkpoint, overwrite=True)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _EitherCheckpoints(TorchCheckpointIO):
    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return _versioned(path) if is_torchkf_file(path) else super().load_checkpoint(path, *args, **kwargs)


def read_both_formats(strategy: Strategy) -> None:
    """Let a `Trainer` that has no checkpoint plugin take torchkf's archives too as ``ckpt_path``."""
    if type(strategy.checkpoint_io) is TorchCheckpointIO:
        strategy.checkpoint_io = _EitherCheckpoints()


def as_lightning_file(source: Any) -> Any:
    """A torchkf archive rewritten in memory as Lightning would have saved it. Anything else is left as it is."""
    if not (isinstance(source, str | os.PathLike) and is_torchkf_file(source)):
        return source
    stream = io.BytesIO()
    torch.save(_versioned(source), stream)
    stream.seek(0)
    return stream


def _versioned(path: str | os.PathLike[str]) -> dict[str, Any]:
    content = {"pytorch-lightning_version": lightning.__version__, **read_checkpoint(path)}
    if isinstance(settings := content.get("hyper_parameters"), dict):  # those with an underscore would name code
        content["hyper_parameters"] = {key: value for key, value in settings.items() if not str(key).startswith("_")}
    return content


def count_steps_as_automatic(checkpoint: dict[str, Any]) -> None:
    """Checkpoints of the first release counted the optimiser's steps under Lightning's manual optimisation."""
    loop = checkpoint.get("loops", {}).get("fit_loop", {})
    manual = loop.get("epoch_loop.manual_optimization.optim_step_progress")
    automatic = loop.get("epoch_loop.automatic_optimization.optim_progress", {}).get("optimizer")
    if manual and automatic and not automatic["step"]["total"]["completed"]:
        automatic["step"] = copy.deepcopy(manual)


def plain_belief(belief: Gaussian) -> dict[str, Any]:
    """A belief as tensors, which either format can hold."""
    belief = belief.detach()
    diagonal = isinstance(belief.spread, Diagonal)
    spread = {"variance": belief.spread.values} if diagonal else {"cov": belief.spread.matrix}
    return {"mean": belief.mean, **spread, "flat": belief.flat, "memory": dict(belief.memory)}


def stored_belief(parts: dict[str, Any]) -> Gaussian:
    """The inverse of `plain_belief`."""
    spread = Diagonal(parts["variance"]) if "variance" in parts else Dense(parts["cov"])
    return Gaussian.of(parts["mean"], spread, parts["flat"], parts["memory"])
