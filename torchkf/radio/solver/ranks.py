"""The processes that share one calibration, each with its own part of the band."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, distributed

from torchkf._support.errors import InputError

_LOST = "another process of this job has stopped; with --state DIR, run the job again with --resume to go on"


class Ranks:
    """A `torch.distributed` job, or this process alone.

    Attributes:
        rank, size: this process's number, and how many there are.
        reductions, bytes: the all-reduces so far, and the size of this process's share in them.
    """

    def __init__(self, *, together: bool = False) -> None:
        self.rank, self.size = (distributed.get_rank(), distributed.get_world_size()) if together else (0, 1)
        self.reductions = self.bytes = 0

    def add(self, terms: Tensor) -> Tensor:
        """Sum a contiguous tensor over the processes, in place."""
        if self.size > 1:
            try:
                distributed.all_reduce(terms)
            except RuntimeError as error:
                raise ConnectionError(f"rank {self.rank}: {_LOST}") from error
            self.reductions, self.bytes = self.reductions + 1, self.bytes + terms.nbytes
        return terms

    def check_same(self, numbers: Tensor, what: str) -> None:
        """Fail unless every process has these float64 numbers."""
        differs = not torch.allclose(self.add(numbers.clone()) / self.size, numbers, rtol=1e-12, atol=0)
        if self.add(numbers.new_tensor([differs])):  # one rank may happen to hold the mean
            raise InputError(f"the ranks have different {what}; give every rank all the files and the same options")


@contextmanager
def joined(device: torch.device) -> Iterator[tuple[Ranks, torch.device]]:
    """Take part in the job that ``torchrun`` or the caller has set up, if there is one. Yields this rank's device."""
    if not distributed.is_available() or distributed.is_initialized() or int(os.environ.get("WORLD_SIZE", 1)) < 2:
        yield Ranks(together=distributed.is_available() and distributed.is_initialized()), device
        return
    if missing := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]:
        raise InputError(f"WORLD_SIZE is set but {missing[0]} is not; start the job with torchrun, or unset WORLD_SIZE")
    if device.type == "cuda":
        if device.index is not None and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
            raise InputError(f"ranks cannot share {device}; give --device cuda, and each rank takes its own")
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index)
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        with _explained_termination():
            yield Ranks(together=True), device
    finally:
        distributed.destroy_process_group()


@contextmanager
def _explained_termination() -> Iterator[None]:
    """torchrun ends the other ranks by signal when one dies; they should say why, and tidy up."""

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise ConnectionError(f"told to stop, perhaps because {_LOST}")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
