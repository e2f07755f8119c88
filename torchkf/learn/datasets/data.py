"""Data modules whose training, validation and test sets share no trajectory."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.learn.datasets.sequences import Sequences, padded
from torchkf.models import Gaussian, checks

Split = Literal["train", "validation", "test"]
SPLITS: tuple[Split, ...] = get_args(Split)


class SplitData(LightningDataModule, ABC):
    """Serves the three splits in batches. A subclass says how large each is, and gives any of its rows."""

    _evaluation_batch = 1  # the least size of a batch that needs no gradient

    def __init__(self, *, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size = checks.check_count("batch_size", batch_size, 1)
        self.seed = checks.check_count("seed", seed, 0)

    @abstractmethod
    def _size(self, split: Split) -> int: ...

    @abstractmethod
    def _batch(self, split: Split, indices: list[int], epoch: int) -> Any: ...

    def fingerprint(self) -> str | None:
        """A digest of any data that the settings do not fix, so that a resumed run can tell if they have changed."""
        return None

    def train_dataloader(self) -> DataLoader[Any]:
        processes, rank = (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        # Its order depends on the seed and the epoch alone, so a resumed run sees the same batches.
        rows = _Rows(self, "train")
        order = _Order(rows, processes, rank, seed=self.seed)
        return DataLoader(rows, batch_size=self.batch_size, sampler=order, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._whole("validation")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._whole("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._whole("test")

    def _whole(self, split: Split) -> DataLoader[Any]:
        # Every process scores every sequence: sharing them out would pad the set with repeats and bias the score.
        rows = _Rows(self, split)
        order: DistributedSampler[int] = DistributedSampler(rows, 1, 0, shuffle=False)
        size = max(self.batch_size, self._evaluation_batch)
        return DataLoader(rows, batch_size=size, sampler=order, collate_fn=_unchanged)


class SequenceData(SplitData):
    """Base class: a subclass makes each split's `Sequences`, and this serves them in batches.

    Args:
        batch_size: Sequences in a training batch, on each device.
        seed: Fixes the data, how they are split, and their order in each epoch.
        fresh: For a simulator: make the training set anew in every epoch, always of the same size.
    """

    _evaluation_batch = 256

    def __init__(self, *, batch_size: int = 32, seed: int = 0, fresh: bool = False) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        self.fresh = fresh
        self._made: dict[Split, tuple[int, Sequences]] = {}

    @abstractmethod
    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        """Simulate or load one split. Each gets a random stream of its own."""

    def sequences(self, split: Split, epoch: int = 0) -> Sequences:
        """The whole of "train", "validation" or "test". Only a ``fresh`` training set depends on the ``epoch``."""
        if split not in SPLITS:
            raise InputError(f"split must be one of {', '.join(SPLITS)}, not {split!r}")
        epoch = epoch if self.fresh and split == "train" else 0
        if split not in self._made or self._made[split][0] != epoch:
            stream = np.random.SeedSequence([self.seed, SPLITS.index(split), epoch]).generate_state(1)[0]
            # The first split that is asked for may be asked for in inference mode, whose tensors cannot be trained on.
            with torch.inference_mode(False), torch.no_grad():
                self._made[split] = epoch, self.make(split, torch.Generator().manual_seed(int(stream))).checked()
        return self._made[split][1]

    def _size(self, split: Split) -> int:
        return len((self._made[split][1] if split in self._made else self.sequences(split)).y)

    def _batch(self, split: Split, indices: list[int], epoch: int) -> Sequences:
        # A subclass's own `sequences` may take no epoch.
        whole = self.sequences(split, epoch) if self.fresh else self.sequences(split)
        return whole.select(torch.tensor(indices))


class TensorData(SequenceData):
    """Your own sequences, split at random. Those with the same true states, data or group stay together.

    Args:
        y: (N, ..., T, m); NaN marks a missing entry. Or a list of N sequences of unequal length, which are padded
            with NaN; ``x``, ``times`` and ``controls`` are then such lists too.
        prior: The state at each sequence's first step.
        x: The true states (N, ..., T, n), if known.
        times: (..., T).
        controls: (..., T, k).
        groups: A label (N,) for each sequence, equal for those cut from one trajectory.
        validation: Share of the trajectories that is held out for validation.
        test: Share that is held out for the test.
        batch_size: Sequences in a training batch.
        seed: Fixes the split.

    Raises:
        InputError: The shapes disagree, or there are fewer than three distinct trajectories.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import TensorData
        >>> runs = [torch.rand(steps, 1) for steps in (5, 8, 6, 7)]
        >>> TensorData(runs, torchkf.Gaussian(torch.zeros(1), 1.0)).sequences("train").y.shape
        torch.Size([2, 8, 1])
    """

    def __init__(
        self,
        y: Tensor | Sequence[Tensor],
        prior: Gaussian,
        *,
        x: Tensor | Sequence[Tensor] | None = None,
        times: Tensor | Sequence[Tensor] | None = None,
        controls: Tensor | Sequence[Tensor] | None = None,
        groups: Tensor | Sequence[int | str] | None = None,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        self.all = Sequences(prior=prior, **padded(y, x=x, times=times, controls=controls)).checked()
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

    def fingerprint(self) -> str:
        return digest([*tree_leaves(self.all), *self.indices.values()])


def digest(tensors: Iterable[Tensor | None]) -> str:
    """A SHA-256 of the shapes and values."""
    total = hashlib.sha256()
    for tensor in tensors:
        total.update(b"-" if tensor is None else str(tuple(tensor.shape)).encode() + tensor.numpy(force=True).tobytes())
    return total.hexdigest()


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
        first: dict[str, int] = {}
        for index, row in enumerate(key):
            if not row.isnan().all():
                parent[root(index)] = root(first.setdefault(digest([row]), index))
    return torch.tensor([root(index) for index in range(len(parent))]).unique(return_inverse=True)[1]


class _Rows(Dataset[Any]):
    def __init__(self, data: SplitData, split: Split) -> None:
        self.data, self.split, self.size, self.epoch = data, split, data._size(split), 0

    def __len__(self) -> int:
        return self.size

    def __getitems__(self, indices: list[int]) -> Any:
        return self.data._batch(self.split, indices, self.epoch)


class _Order(DistributedSampler[int]):
    """Lightning tells a sampler the epoch; this one passes it on to the data."""

    dataset: _Rows

    def set_epoch(self, epoch: int) -> None:
        super().set_epoch(epoch)
        self.dataset.epoch = epoch


def _unchanged(batch: Any) -> Any:
    return batch
