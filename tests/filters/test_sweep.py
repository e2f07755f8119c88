"""The in-place pass against the general loop, which is its plain twin."""

import pytest
import torch

from torchkf import Gaussian, KalmanFilter, LocalTrend, PerStep, StateSpaceModel
from torchkf._support.errors import InputError, NumericalError
from torchkf.filters.sweep import StackedRows, Sweep

N, PAIRS, SHARED, TALLEST = 7, 2, 2, 4


def problem(seed, steps=12):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    counts = torch.randint(0, TALLEST + 1, (steps,), generator=generator).tolist()
    total, root = sum(counts), draw(N, N)
    weight = draw(total).exp() * (torch.arange(total) % 5 != 2)
    rows = StackedRows(draw(total), draw(total, N), draw(total, SHARED), weight, counts)
    walks = LocalTrend(draw(N).square() * (torch.arange(N) != 5), [0, 1], [2, 3], exact=False)
    return walks, rows, Gaussian(draw(N), root @ root.mT), [0.0, *draw(steps - 1).abs().tolist()], {4: draw(N).square()}


def twin(walks, rows, prior, dt, jumps):
    """The same model with the shared noise as states, and every step padded with missing rows."""
    steps, size = len(dt), N + SHARED
    F, Q = torch.zeros(2, steps, size, size, dtype=torch.float64)
    y, H, R = F.new_full((steps, TALLEST), torch.nan), F.new_zeros(steps, TALLEST, size), F.new_ones(steps, TALLEST)
    blocks = (part.split(rows.counts) for part in (rows.y, torch.cat([rows.H, rows.shared], 1), rows.weight))
    for step, (data, design, weight) in enumerate(zip(*blocks, strict=True)):
        F[step, range(N), range(N)], F[step, range(PAIRS), range(PAIRS, 2 * PAIRS)] = 1, dt[step]
        Q[step] = torch.cat([walks.diffusion * dt[step] + jumps.get(step, 0), F.new_ones(SHARED)]).diag()
        y[step, : len(data)], H[step, : len(data)] = data.where(weight > 0, torch.nan), design
        R[step, : len(data)] = (1 / weight).where(weight > 0, 1)
    model = StateSpaceModel(PerStep(F[1:]), PerStep(H), PerStep(Q[1:]), PerStep(R.diag_embed()))
    start = Gaussian(
        torch.cat([prior.mean, F.new_zeros(SHARED)]), torch.block_diag(prior.cov, F.new_ones(SHARED).diag())
    )
    return KalmanFilter(model, compiled=False), y, start


@pytest.mark.parametrize("seed", range(5))
def test_it_filters_and_smooths_as_the_general_loop_does(seed):
    parts = problem(seed)
    rows, (kf, y, prior), run = parts[1], twin(*parts), Sweep(*parts, keep_cov=True)
    filtered, smoothed = kf(y, prior), kf.smooth(y, prior)
    torch.testing.assert_close(run.mean, filtered.mean[:, :N])
    torch.testing.assert_close(run.variance, filtered.cov.diagonal(dim1=1, dim2=2)[:, :N])
    torch.testing.assert_close(run.misfit, sum(step.nis for step in kf.steps(y, prior)))
    beliefs, residuals = run.smooth()
    torch.testing.assert_close(beliefs.mean, smoothed.mean[:, :N])
    torch.testing.assert_close(beliefs.cov, smoothed.cov[:, :N, :N])
    step, H = torch.repeat_interleave(torch.tensor(rows.counts)), torch.cat([rows.H, rows.shared], 1)
    torch.testing.assert_close(residuals.residual, rows.y - (H * smoothed.mean[step]).sum(1))
    torch.testing.assert_close(residuals.fit_variance, torch.einsum("mi,mij,mj->m", H, smoothed.cov[step], H))
    torch.testing.assert_close(residuals.score[:, N:], smoothed.mean[:, N:])
    torch.testing.assert_close(1 - residuals.information[:, N:], smoothed.cov.diagonal(dim1=1, dim2=2)[:, N:])


def test_two_halves_joined_by_a_belief_and_an_adjoint_are_the_whole():
    walks, rows, prior, dt, jumps = problem(7)
    cut = sum(rows.counts[:6])
    early, late = (
        StackedRows(*(part[taken] for part in rows[:4]), rows.counts[steps])
        for taken, steps in ((slice(cut), slice(6)), (slice(cut, None), slice(6, None)))
    )
    first = Sweep(walks, early, prior, dt[:6], jumps, keep_cov=True)
    joined = first.smooth(Sweep(walks, late, first.final, dt[6:]).residuals().first)[0]
    whole = Sweep(walks, rows, prior, dt, jumps, keep_cov=True).smooth()[0]
    torch.testing.assert_close((joined.mean, joined.cov), (whole.mean[:6], whole.cov[:6]))


def test_other_data_are_whitened_as_a_pass_of_their_own_would():
    walks, rows, prior, dt, jumps = problem(8)
    prior, other = Gaussian(0 * prior.mean, prior.cov), rows.H[:, :3].sin()
    whitened, means = Sweep(walks, rows, prior, dt, jumps).filter_columns(other.clone())
    for column in range(3):
        own = Sweep(walks, rows._replace(y=other[:, column]), prior, dt, jumps)
        torch.testing.assert_close((whitened[:, column], means[:, column]), (own.innovations, own.final.mean))


def test_refusals():
    walks, rows, prior, dt, _ = problem(9)
    with pytest.raises(InputError, match="keep_cov"):
        Sweep(walks, rows, prior, dt).smooth()
    with pytest.raises(NumericalError, match="broke down"):
        Sweep(walks, rows, prior, dt, {1: -1e3 * prior.variance})
    with pytest.raises(InputError, match="values first"):
        Sweep(LocalTrend(walks.diffusion, [1], [0], exact=False), rows, prior, dt)
