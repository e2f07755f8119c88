"""Counts what the plain torch path asks of a GPU: operators a step, and graph breaks under torch.compile.

Counts are taken on fake CUDA tensors, which need no GPU, and on which any read of a value would be an error. They are
also taken with values, on CPU tensors that take a device's branches: a pass can then see that it has no gaps and no
exact sensor, and leave out the work for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchkf
from experiments.common import markdown_table, results_folder, settings

FILTERS: dict[str, Callable[..., Any]] = {
    **{form: partial(torchkf.KalmanFilter, form=form) for form in ("standard", "joseph", "sqrt")},
    "extended": torchkf.ExtendedKalmanFilter,
    "unscented": torchkf.UnscentedKalmanFilter,
}


@dataclass
class Settings:
    """
    Args:
        batch: sequences.
        states: of the model.
        observations: of the model.
        scan_steps: lengths for the parallel scan.
    """

    batch: int = 64
    states: int = 4
    observations: int = 2
    scan_steps: list[int] = field(default_factory=lambda: [256, 16384])


class Launches(TorchDispatchMode):
    """Counts the operators that compute or copy. Each is at least one launch; a view is none."""

    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.overloadpacket.__name__
        self.count += operator.namespace == "aten" and not (
            operator.is_view or name in ("_unsafe_view", "_local_scalar_dense") or "empty" in name
        )
        return operator(*args, **kwargs or {})


def problem(chosen: Settings, kind: str, steps: int, device: str, **options: bool) -> tuple[Any, Any, Any]:
    """A filter, data and a prior. The non-linear filters get the sine as their transition."""
    n, m, eye = chosen.states, chosen.observations, partial(torch.eye, device=device)
    transition = torch.sin if kind in ("extended", "unscented") else eye(n)
    kf = FILTERS[kind](torchkf.StateSpaceModel(transition, eye(m, n), eye(n), eye(m)), **options)
    return (
        kf,
        torch.ones(chosen.batch, steps, m, device=device),
        torchkf.Gaussian(torch.zeros(n, device=device), eye(n)),
    )


def off_the_host() -> Any:
    return mock.patch.object(torch.Tensor, "is_cpu", property(lambda _: False))


def launches(chosen: Settings, kind: str, method: str, steps: int, device: str = "cuda", **options: bool) -> int:
    with FakeTensorMode() if device == "cuda" else off_the_host(), torch.no_grad():
        kf, y, prior = problem(chosen, kind, steps, device, compiled=False, **options)
        with Launches() as counter:
            getattr(kf, method)(y, prior)
    return counter.count


def launches_a_step(chosen: Settings, kind: str, method: str, device: str) -> float:
    return (launches(chosen, kind, method, 6, device) - launches(chosen, kind, method, 4, device)) / 2


def graph_breaks(chosen: Settings, kind: str) -> int:
    kf, y, prior = problem(chosen, kind, 1, "cpu")
    return torch._dynamo.explain(lambda belief, y: kf.predict(kf.update(belief, y)))(prior, y[:, 0]).graph_break_count


def main() -> None:
    chosen, methods = settings(Settings, __file__), ("forward", "smooth")
    cases = [(method, device) for device in ("cpu", "cuda") for method in methods]
    loop = [
        [kind, *(launches_a_step(chosen, kind, *case) for case in cases), graph_breaks(chosen, kind)]
        for kind in FILTERS
    ]
    scan = [
        [steps, *(launches(chosen, "standard", method, steps, parallel=True) for method in methods)]
        for steps in chosen.scan_steps
    ]
    text = "\n\n".join(
        [
            markdown_table(["filter", "a step", "smoothed", "unread", "smoothed", "graph breaks in a step"], loop),
            markdown_table(["steps of the scan", "operators in all", "with the smoother"], scan),
        ]
    )
    (results_folder(__file__) / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
