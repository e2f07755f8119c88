"""Chooses the variant of a kernel for a job, and divides the job among threads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from torchkf.kernels.codegen.kernel import Prepared, Recursion, Variant, compiled, vector_width

LARGEST_UNROLLED = 8
STEPS_WORTH_UNROLLING = 10_000
"""Below this the general kernel takes a few milliseconds, so trying many small shapes compiles nothing new."""
WORK_FOR_A_THREAD = 5e7
"""In multiplications; a few milliseconds, for which torch's idle threads may still be spinning on the other cores."""


class Plan(NamedTuple):
    """``groups`` covariance recursions, each shared by ``members`` sequences, of which a task takes ``share``."""

    variant: Variant
    groups: int
    members: int
    share: int
    steps: int
    states: int
    observations: int
    threads: int

    @property
    def tasks_per_group(self) -> int:
        return math.ceil(self.members / self.share)

    @property
    def tasks(self) -> int:
        lanes = self.variant.width if self.variant.sizes and not self.variant.shared else 1
        return math.ceil(self.groups / lanes) * self.tasks_per_group

    def run(self, recursion: Recursion, arrays: Mapping[str, np.ndarray | None], **sizes: int) -> None:
        tasks = self.tasks
        compiled(recursion, self.variant)(self._asdict() | sizes | {"tasks": tasks}, arrays, min(self.threads, tasks))

    def prepared(self, recursion: Recursion, arrays: Mapping[str, np.ndarray], **sizes: int) -> Prepared:
        return compiled(recursion, self.variant).prepared(self._asdict() | sizes | {"tasks": self.tasks}, arrays)


def make_plan(
    dtype: np.dtype, groups: int, members: int, steps: int, states: int, observations: int, *, unrolled: bool = False
) -> Plan:
    """The variant depends on the shapes alone, and not on what has been compiled, so that results repeat exactly."""
    size, width = states + observations, vector_width(dtype)
    unrolled |= max(states, observations) <= LARGEST_UNROLLED and groups * members * steps >= STEPS_WORTH_UNROLLING
    variant = Variant(dtype, width)
    if unrolled:
        sizes = ("states", states), ("observations", observations)
        if members == 1:  # spare lanes cost as much working memory as used ones
            width = min(width, 1 << (groups - 1).bit_length()) if groups > 2 else 1
        variant = Variant(dtype, width, sizes, shared=members > 1)
    # Small matrices cost more than their count of operations suggests.
    covariance_work, mean_work = size**3 + 400, size**2 + 100
    work = groups * steps * (covariance_work + members * mean_work)
    threads = max(1, min(torch.get_num_threads(), int(work / WORK_FOR_A_THREAD)))
    # Each task repeats its group's covariance recursion, so a share is large enough to dwarf it, or else is just
    # what keeps every thread busy.
    pieces = max(members // max(128, 8 * size), math.ceil(threads / groups) if members >= size else 1, 1)
    return Plan(variant, groups, members, math.ceil(members / pieces), steps, states, observations, threads)
