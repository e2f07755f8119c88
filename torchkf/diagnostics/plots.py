"""A picture of an estimate with its error band."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf.filters import FilterResult
from torchkf.models import Gaussian

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 8


def plot_track(
    estimate: FilterResult | Gaussian,
    *,
    times: Tensor | None = None,
    truth: Tensor | None = None,
    states: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    sigmas: float = 2.0,
    sequence: int | tuple[int, ...] = (),
) -> "Figure":
    """One panel for each of ``states`` (default: the first eight), with a band of ``sigmas`` standard deviations.

    ``sequence`` picks one of a batch. ``truth`` has the shape of the mean. Of a complex state the real part is drawn.
    """
    require("plot", "matplotlib")
    from matplotlib.figure import Figure

    index, batch = (sequence,) if isinstance(sequence, int) else tuple(sequence), tuple(estimate.mean.shape[:-2])
    if estimate.mean.ndim < 2:
        raise InputError(f"the estimate has shape {tuple(estimate.mean.shape)}; expected a track (..., T, n)")
    if len(index) != len(batch) or not all(-size <= i < size for i, size in zip(index, batch, strict=True)):
        raise InputError(f"the estimate is a batch of shape {batch}: pick one with sequence=, not {sequence}")

    def picked(name: str, values: Tensor, shape: tuple[int, ...]) -> np.ndarray:
        array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
        try:
            return np.broadcast_to(array, shape)[index]
        except ValueError:
            raise InputError(f"{name} has shape {array.shape}; expected {shape}") from None

    shape = tuple(estimate.mean.shape)
    if estimate.variance.shape != shape:
        raise InputError(
            "the estimate's variances are those of deviations on a manifold, and make no band about its mean"
        )
    mean, variance = picked("the mean", estimate.mean, shape), picked("the variance", estimate.variance, shape)
    true = None if truth is None else picked("truth", truth, shape)
    axis = np.arange(len(mean)) if times is None else picked("times", times, shape[:-1])
    states = range(min(shape[-1], _MAX_PANELS)) if states is None else states
    if not len(states) or not all(-shape[-1] <= state < shape[-1] for state in states):
        raise InputError(f"states must be some of 0 to {shape[-1] - 1}, not {list(states)}")
    if labels is not None and len(labels) != len(states):
        raise InputError(f"{len(labels)} labels were given for {len(states)} states")
    width = sigmas * np.sqrt(np.where(np.isfinite(variance), variance, np.nan) / (1 + np.iscomplexobj(mean)))

    figure = Figure(figsize=(8, 0.8 + 1.7 * len(states)), layout="constrained")
    panels = figure.subplots(len(states), sharex=True, squeeze=False)[:, 0]
    for row, (panel, state) in enumerate(zip(panels, states, strict=True)):
        centre = mean[:, state].real
        panel.fill_between(
            axis, centre - width[:, state], centre + width[:, state], alpha=0.3, label=f"±{sigmas:g} sigma"
        )
        panel.plot(axis, centre, label="estimate")
        if true is not None:
            panel.plot(axis, true[:, state].real, "k--", linewidth=1, label="truth")
        panel.set_ylabel(f"state {state}" if labels is None else labels[row], parse_math=False)
    panels[-1].set_xlabel("step" if times is None else "time")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
