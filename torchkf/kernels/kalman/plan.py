"""Chooses the variant of a kernel for a job, and divides the job among threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchkf.kernels.codegen.kernel import Prepared, Recursion, Variant, compiled, vector_width

LARGEST_UNROLLED = 8
STEPS_WORTH_UNROLLING = 10_000
"""Below this the general kernel takes a few milliseconds, so trying many small shapes compiles nothing new."""
WORK_FOR_A_THREAD = 5e7
"""In multiplications; a few milliseconds, for which torch's idle threads may still be spinning on the other cores."""


class Plan(NamedTuple):
    """``groups`` covariance recursions, each shared by ``members`` sequences, which may be several tasks."""

    variant: Variant
    groups: int
    members: int
    steps: int
    states: int
    tasks_per_group: int
    threads: int
    sizes: dict[str, int]  # what the kernel is told

    def run(self, recursion: Recursion, arrays: Mapping[str, Any], **sizes: int) -> None:
        compiled(recursion, self.variant)(self.sizes | sizes, arrays, self.threads)

    def prepared(self, recursion: Recursion, arrays: Mapping[str, np.ndarray], **sizes: int) -> Prepared:
        return compiled(recursion, self.variant).prepared(self.sizes | sizes, arrays)


def make_plan(
    dtype: np.dtype, groups: int, members: int, steps: int, states: int, observations: int, *, unrolled: bool = False
) -> Plan:
    """The variant depends on the shapes alone, and not on what has been compiled, so that results repeat exactly."""
    unrolled |= max(states, observations) <= LARGEST_UNROLLED and groups * members * steps >= STEPS_WORTH_UNROLLING
    # Small matrices cost more than their count of operations suggests.
    size = states + observations
    work = groups * steps * (size**3 + 400 + members * (size**2 + 100))
    threads = max(1, min(torch.get_num_threads(), int(work / WORK_FOR_A_THREAD)))
    return _plan(dtype, vector_width(dtype), groups, members, steps, states, observations, threads, unrolled)


@functools.lru_cache(maxsize=256)
def _plan(
    dtype: np.dtype,
    width: int,
    groups: int,
    members: int,
    steps: int,
    states: int,
    observations: int,
    threads: int,
    unrolled: bool,
) -> Plan:
    size, variant = states + observations, Variant(dtype, width)
    if unrolled:
        sizes = ("states", states), ("observations", observations)
        if members == 1:  # spare lanes cost as much working memory as used ones
            width = min(width, 1 << (groups - 1).bit_length()) if groups > 2 else 1
        variant = Variant(dtype, width, sizes, shared=members > 1)
    # Each task repeats its group's covariance recursion, so a share is large enough to dwarf it, or else is just
    # what keeps every thread busy.
    pieces = max(members // max(128, 8 * size), math.ceil(threads / groups) if members >= size else 1, 1)
    share = math.ceil(members / pieces)
    tasks_per_group = math.ceil(members / share)
    tasks = math.ceil(groups / (width if unrolled and members == 1 else 1)) * tasks_per_group
    told = {"members": members, "share": share, "steps": steps, "states": states, "observations": observations}
    told |= {"groups": groups, "tasks": tasks}
    return Plan(variant, groups, members, steps, states, tasks_per_group, min(threads, tasks), told)
