"""The last run of the filter, with a state for each lasting fault, and the smoother after it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchkf._support.progress import track
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.editing import Setup, session_filter
from torchkf.vlbi.estimation.faults import Kind, days_since
from torchkf.vlbi.estimation.states import Layout
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.solution import Series

# A break's size has been subtracted; these let the filter forget the clock there, and some of its rate.
_BREAK_PS = 2000.0
_BREAK_RATE_PS = 1000.0


@dataclass(frozen=True)
class States:
    """The states (T, n) at every epoch, with the faults' sizes added back."""

    layout: Layout
    forward: Series
    smoothed: Series
    clocks: Series  # (T, S) from the reference clock
    residuals: Series  # (M,)
    mean_nis: float


def full_layout(data: Reduced, setup: Setup, *, sources: bool, velocities: bool) -> Layout:
    """The editing's states, and those of baseline offsets, free sources and, if asked for, velocities."""
    free = range(len(data.session.sources)) if sources else [source for (source,) in setup.edits.of(Kind.SOURCE)]
    return Layout(len(data.sites), baselines=list(setup.edits.of(Kind.BASELINE)), sources=free, velocities=velocities)


def _full_prior(data: Reduced, layout: Layout, setup: Setup, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes (n,) of the constant faults, already subtracted from the delays, and the prior's sigmas (n,)."""
    anchor, ut1_only = priors.busiest_station(data), priors.is_ut1_only(data.session)
    sizes, sigma = np.zeros(layout.size), priors.prior_sigmas(layout, positions, anchor=anchor, ut1_only=ut1_only)
    for (station,), (size, _) in setup.edits.of(Kind.STATION).items():
        sizes[layout.position[station]], sigma[layout.position[station]] = size, priors.FREE_POSITION_MM
    for (source,), (size, _) in setup.edits.of(Kind.SOURCE).items():
        states = layout.source[layout.sources.index(source)]
        sizes[states], sigma[states] = size, priors.FREE_SOURCE_MAS
    sizes[layout.baseline] = [size[0] for size, _ in setup.edits.of(Kind.BASELINE).values()]
    return sizes, sigma


def smooth_session(
    data: Reduced,
    layout: Layout,
    setup: Setup,
    positions: np.ndarray,
    reference: int,
    device: torch.device,
    quiet: bool,
) -> States:
    """Filter and smooth with the editing of ``setup``. Clocks are given from that of station ``reference``."""
    sizes, sigma = _full_prior(data, layout, setup, positions)
    steps_in_clocks, shocks = _breaks(data, layout, setup)
    subtracted = sizes + steps_in_clocks
    model = session_filter(data, layout, sigma, setup, device, shocks)
    steps = list(track(model.run(), "filtering, scan", total=len(model.scans), quiet=quiet))
    forward = [(step.belief.mean, step.belief.variance) for step in steps]
    backward = model.smooth([step.belief for step in steps])
    smoothed = [
        (belief.mean, belief.variance.clone(), belief.cov[layout.clock[reference]].clone())
        for belief in track(backward, "smoothing, scan", total=len(steps), quiet=quiet)
    ]
    forward_mean, forward_variance = _stacked(forward)
    mean, variance, with_reference = _stacked(smoothed[::-1])
    mean[:, layout.passing] = 0  # they are noise, and stay in the residuals
    fit = np.einsum("mn,mn->m", model.H.cpu().numpy(), mean[data.epoch])
    mean, own, common = mean + subtracted, layout.clock, layout.clock[[reference]]
    clock_variance = variance[:, own] + variance[:, common] - 2 * with_reference[:, own]
    return States(
        layout,
        _series(forward_mean + subtracted, forward_variance),
        _series(mean, variance),
        _series(mean[:, own] - mean[:, common], clock_variance),
        _series(model.y.cpu().numpy() - fit, setup.noise.scatter_variance(data)),
        float(sum(step.nis for step in steps)) / int(setup.edits.used.sum()),
    )


def _breaks(data: Reduced, layout: Layout, setup: Setup) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """What the breaks have added to the clocks (T, n), and the variances (n,) that open a clock at each."""
    added = np.zeros((len(data.epochs.seconds), layout.size))
    shocks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(layout.size))
    for (station, epoch), (size, _) in setup.edits.of(Kind.BREAK).items():
        added[epoch:, layout.clock[station]] += size
        shocks[epoch][[layout.clock[station], layout.clock_rate[station]]] += _BREAK_PS**2, _BREAK_RATE_PS**2
    for (station, epoch), (size, _) in setup.edits.of(Kind.RATE_BREAK).items():
        added[:, layout.clock[station]] += size * days_since(data, epoch)
        shocks[epoch][layout.clock_rate[station]] += priors.FREE_CLOCK_RATE_PS**2
    return added, dict(shocks)


def _stacked(rows: Sequence[Sequence[torch.Tensor]]) -> list[np.ndarray]:
    return [torch.stack(column).cpu().numpy() for column in zip(*rows, strict=True)]


def _series(mean: np.ndarray, variance: np.ndarray) -> Series:
    return Series(mean, np.sqrt(np.maximum(variance, 0)))
