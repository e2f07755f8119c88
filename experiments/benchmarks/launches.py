"""Counts what the plain torch path asks of a GPU: operators a step, and graph breaks under torch.compile.

The counts are taken on fake CUDA tensors, which need no GPU, and on which any read of a value would be an error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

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
            operator.is_view or name == "_unsafe_view" or "empty" in name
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


def launches(chosen: Settings, kind: str, method: str, steps: int, **options: bool) -> int:
    with FakeTensorMode(), torch.no_grad():
        kf, y, prior = problem(chosen, kind, steps, "cuda", **options)
        with Launches() as counter:
            getattr(kf, method)(y, prior)
    return counter.count


def launches_a_step(chosen: Settings, kind: str, method: str) -> float:
    return (launches(chosen, kind, method, 8) - launches(chosen, kind, method, 4)) / 4


def graph_breaks(chosen: Settings, kind: str) -> int:
    kf, y, prior = problem(chosen, kind, 1, "cpu")
    return torch._dynamo.explain(lambda belief, y: kf.predict(kf.update(belief, y)))(prior, y[:, 0]).graph_break_count


def main() -> None:
    chosen, methods = settings(Settings, __file__), ("forward", "smooth")
    loop = [
        [kind, *(launches_a_step(chosen, kind, method) for method in methods), graph_breaks(chosen, kind)]
        for kind in FILTERS
    ]
    scan = [
        [steps, *(launches(chosen, "standard", method, steps, parallel=True) for method in methods)]
        for steps in chosen.scan_steps
    ]
    text = "\n\n".join(
        [
            markdown_table(["filter", "operators a step", "with the smoother", "graph breaks in a step"], loop),
            markdown_table(["steps of the scan", "operators in all", "with the smoother"], scan),
        ]
    )
    (results_folder(__file__) / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
