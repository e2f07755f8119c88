"""Data modules whose training, validation and test sets share no trajectory."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.learn.datasets.sequences import Sequences
from torchkf.models import Gaussian, checks

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = get_args(Split)

_EVALUATION_BATCH = 256


class SequenceData(LightningDataModule, ABC):
    """Base class: a subclass makes each split's `Sequences`, and this serves them in batches.

    Args:
        batch_size: Sequences in a training batch, on each device.
        seed: Fixes the data, how they are split, and their order in each epoch.
    """

    def __init__(self, *, batch_size: int = 32, seed: int = 0) -> None:
        super().__init__()
        self.batch_size = checks.check_count("batch_size", batch_size, 1)
        self.seed = checks.check_count("seed", seed, 0)
        self._made: dict[Split, Sequences] = {}

    @abstractmethod
    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        """Simulate or load one split. Each gets a random stream of its own."""

    def sequences(self, split: Split) -> Sequences:
        """The whole of "train", "validation" or "test"."""
        if split not in SPLITS:
            raise InputError(f"split must be one of {', '.join(SPLITS)}, not {split!r}")
        if split not in self._made:
            stream = np.random.SeedSequence([self.seed, SPLITS.index(split)]).generate_state(1)[0]
            with torch.no_grad():
                self._made[split] = self.make(split, torch.Generator().manual_seed(int(stream))).checked()
        return self._made[split]

    def train_dataloader(self) -> DataLoader[Any]:
        processes, rank = (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        rows = _Rows(self.sequences("train"))
        # Its order depends on the seed and the epoch alone, so a resumed run sees the same batches.
        order: DistributedSampler[int] = DistributedSampler(rows, processes, rank, seed=self.seed)
        return DataLoader(rows, self.batch_size, sampler=order, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._whole("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._whole("test")

    def _whole(self, split: Split) -> DataLoader[Any]:
        # Every process scores every sequence: sharing them out would pad the set with repeats and bias the score.
        rows = _Rows(self.sequences(split))
        order: DistributedSampler[int] = DistributedSampler(rows, 1, 0, shuffle=False)
        return DataLoader(rows, max(self.batch_size, _EVALUATION_BATCH), sampler=order, collate_fn=_unchanged)


class TensorData(SequenceData):
    """Your own sequences, split at random. Those with the same true states, data or group stay together.

    Args:
        y: (N, ..., T, m); NaN marks a missing entry.
        prior: The state at each sequence's first step.
        x: The true states (N, ..., T, n), if known.
        times: (..., T).
        controls: (..., T, k).
        groups: A label (N,) for each sequence, equal for those cut from one trajectory.
        validation: Share of the trajectories that is held out for validation.
        test: Share that is held out for the test.
        batch_size: Sequences in a training batch.
        seed: Fixes the split.
    """

    def __init__(
        self,
        y: Tensor,
        prior: Gaussian,
        *,
        x: Tensor | None = None,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        groups: Tensor | Sequence[int | str] | None = None,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        self.all = Sequences(y, prior, x, times, controls).checked()
        if not (validation > 0 and test > 0 and validation + test < 1):
            raise InputError(f"validation and test must be positive and sum to under 1, not {validation} and {test}")
        keys = [each for each in (self.all.y, self.all.x) if each is not None]
        if groups is not None:
            labels = groups.numpy(force=True) if isinstance(groups, Tensor) else np.asarray(groups)
            if labels.shape != (len(y),):
                raise InputError(f"groups has shape {labels.shape}; expected ({len(y)},)")
            keys.append(torch.tensor(np.unique(labels, return_inverse=True)[1]))
        trajectory = _trajectories(keys)
        count = int(trajectory.max()) + 1
        held = [max(1, round(share * count)) for share in (validation, test)]
        if sum(held) >= count:
            raise InputError(f"{count} distinct trajectories are too few to split into training, validation and test")
        shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(seed))
        parts = zip(SPLITS, shuffled.split([count - sum(held), *held]), strict=True)
        self.indices = {split: torch.isin(trajectory, part).nonzero()[:, 0] for split, part in parts}

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        return self.all.select(self.indices[split])


def split_sizes(name: str, sizes: Sequence[int]) -> dict[Split, int]:
    """Check a simulator's three sizes, for training, validation and test."""
    if len(sizes) != len(SPLITS):
        raise InputError(f"{name} must be three numbers, for training, validation and test, not {list(sizes)}")
    return {split: checks.check_count(name, size, 1) for split, size in zip(SPLITS, sizes, strict=True)}


def check_simulation_size(numbers: float, split: Split) -> None:
    """Refuse a split of this many double-precision numbers if it cannot be built."""
    check_memory(3 * 8 * numbers, f"simulating the {split} set", "ask for fewer sequences or steps")


def _trajectories(keys: list[Tensor]) -> Tensor:
    """Number the sets of sequences that are linked by being equal in any of ``keys``."""
    parent = list(range(len(keys[0])))

    def root(index: int) -> int:
        while parent[index] != index:
            parent[index] = index = parent[parent[index]]
        return index

    for key in keys:
        first: dict[bytes, int] = {}
        for index, row in enumerate(key):
            if not row.isnan().all():
                digest = hashlib.sha256(row.numpy(force=True).tobytes()).digest()
                parent[root(index)] = root(first.setdefault(digest, index))
    return torch.tensor([root(index) for index in range(len(parent))]).unique(return_inverse=True)[1]


class _Rows(Dataset[Sequences]):
    def __init__(self, sequences: Sequences) -> None:
        self.sequences = sequences

    def __len__(self) -> int:
        return len(self.sequences.y)

    def __getitems__(self, indices: list[int]) -> Sequences:
        return self.sequences.select(torch.tensor(indices))


def _unchanged(batch: Any) -> Any:
    return batch
