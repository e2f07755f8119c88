"""What a run leaves in its folder."""

import math
import sys
import time
import zlib
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torchkf._support.outputs import atomic_output, write_csv

BEST, LAST, METRICS, CONFIG = "best.ckpt", "last.ckpt", "metrics.csv", "config.yaml"
STATE_KEY = "torchkf.metrics"

_REPORT_INTERVAL_SECONDS = 10.0


class Recorder(Callback):
    """After each epoch writes the last checkpoint, the best by validation loss, the metrics and the settings."""

    def __init__(self, folder: Path, config: str, *, quiet: bool) -> None:
        self.folder, self.config, self.quiet = folder, config, quiet
        self.rows: list[dict[str, float]] = []
        self.origin: dict[str, Any] = {}  # what the run was started with
        self.started = False
        self._validated: dict[str, float] = {}
        self._reported = time.monotonic()

    @property
    def state_key(self) -> str:
        """Its entry in a checkpoint, which by default would be the class's name."""
        return STATE_KEY

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "origin": self.origin}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = [{str(key): float(value) for key, value in row.items()} for row in state_dict["rows"]]

    def best(self) -> dict[str, float]:
        """The metrics of the epoch with the lowest validation loss; of the latest while none has one."""
        scored = [row for row in self.rows if math.isfinite(row.get("validation/loss", math.nan))]
        return min(scored, key=lambda row: row["validation/loss"]) if scored else (self.rows or [{}])[-1]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started = True

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, batch: Any, index: int) -> None:
        # So a filter that draws random numbers draws the same in a resumed run.
        place = (self.origin["settings"].get("seed", 0), trainer.current_epoch, index, trainer.global_rank)
        torch.manual_seed(zlib.crc32(repr(place).encode()))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        if time.monotonic() - self._reported > _REPORT_INTERVAL_SECONDS:
            self._say(trainer, f"batch {index + 1}/{trainer.num_training_batches}")

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._validated = metrics_of(trainer, "validation")

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        row = {"epoch": trainer.current_epoch + 1.0, **metrics_of(trainer, "train"), **self._validated}
        self.rows.append(row)
        self._validated = {}
        if self.best() is row:
            trainer.save_checkpoint(self.folder / BEST, weights_only=False)
        if trainer.is_global_zero:
            header = list(dict.fromkeys(key for each in self.rows for key in each))
            table = ([f"{each[key]:.6g}" if key in each else "" for key in header] for each in self.rows)
            write_csv(self.folder / METRICS, header, table, overwrite=True)
            with atomic_output(self.folder / CONFIG, overwrite=True) as draft:
                draft.write_text(self.config, encoding="utf-8")
        # This goes last: a run that is killed before it repeats the epoch, and so completes the other files.
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        shown = ("train/loss", "validation/loss", "validation/mse_db", "validation/coverage")
        self._say(
            trainer,
            ", ".join(f"{key} {row[key]:{'.4g' if abs(row[key]) < 10 else '.3f'}}" for key in shown if key in row),
        )

    def _say(self, trainer: Trainer, text: str) -> None:
        self._reported = time.monotonic()
        if trainer.is_global_zero and not self.quiet:
            total = f"/{trainer.max_epochs}" if (trainer.max_epochs or 0) > 0 else ""
            print(f"epoch {trainer.current_epoch + 1}{total}: {text}", file=sys.stderr)


def metrics_of(trainer: Trainer, split: str) -> dict[str, float]:
    """The scores of the last epoch of "train", "validation" or "test"."""
    logged = trainer.callback_metrics.items()
    return {key: float(value) for key, value in logged if key.startswith(f"{split}/") and not key.endswith("_step")}
