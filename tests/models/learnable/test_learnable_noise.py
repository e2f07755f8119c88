import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchkf
from tests.learn.systems import diagonal_of, random_system, simulate
from tests.models.learnable.helpers import assert_same_result, disturbed, normal
from torchkf.models.learnable import (
    CorrectionNetwork,
    InnovationDependentNoise,
    LearnableDiagonalNoise,
    LearnableFullNoise,
    LearnableLowRankNoise,
    LearnableScalarNoise,
    StateDependentNoise,
)

PATTERN = torch.tensor([[True, True, False], [True, False, True], [False, True, True]])
CONSTANT = {
    "scalar": LearnableScalarNoise,
    "diagonal": lambda cov: LearnableDiagonalNoise(cov.diagonal()),
    "low rank": lambda cov: LearnableLowRankNoise(cov.diagonal(), rank=2),
    "full": LearnableFullNoise,
    "pattern": lambda cov: LearnableFullNoise(cov, free=PATTERN),
}
NEURAL = {
    "state": lambda cov: StateDependentNoise(cov, CorrectionNetwork(3, 3)),
    "innovation": lambda cov: InnovationDependentNoise(LearnableFullNoise(cov), CorrectionNetwork(3, 1)),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in CONSTANT | NEURAL for kind in ("real", "complex")[: 1 + (name != "state")]],
)
def test_untrained_noise_is_its_classical_twin_and_has_a_gradient(name, kind):
    F, H, Q, R = random_system(3, 3, kind)
    if name in ("diagonal", "low rank"):
        Q, R = diagonal_of(Q), diagonal_of(R)
    _, y, prior = simulate(F, H, Q, R, (4,), 5)
    build = (CONSTANT | NEURAL)[name]
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, H, build(Q), build(R)), compiled=False)
    out = kf(y, prior)
    assert_same_result(out, torchkf.KalmanFilter(torchkf.StateSpaceModel(F, H, Q, R), compiled=False)(y, prior))
    out.log_likelihood.sum().backward()
    for key, parameter in kf.named_parameters():
        assert parameter.grad.isfinite().all()
        assert parameter.grad.any() or ".layers." in key, key


@given(
    st.sampled_from(list(CONSTANT)), st.sampled_from(["real", "complex"]), st.integers(0, 1000), st.integers(-12, 12)
)
def test_any_parameters_give_a_positive_definite_matrix(name, kind, seed, decade):
    cov = random_system(3, 3, kind, seed)[2] * 10.0**decade
    matrix = disturbed(CONSTANT[name](cov), 2.0, seed)().matrix
    torch.testing.assert_close(matrix, matrix.mH, atol=0, rtol=1e-12)
    assert not torch.linalg.cholesky_ex(matrix).info
    if name == "pattern":
        assert torch.equal(matrix[~PATTERN], cov[~PATTERN])
        assert (matrix != cov)[PATTERN].all()


def test_fixed_variances_and_zeros_stay():
    noise = disturbed(LearnableDiagonalNoise(torch.tensor([2.0, 0.0, 3.0]), free=torch.tensor([False, False, True])))
    assert noise().variance.tolist()[:2] == [2.0, 0.0]
    assert noise().variance[2] != 3
    banded = disturbed(LearnableFullNoise(torch.eye(3), free=PATTERN | torch.eye(3, dtype=torch.bool)), 3.0)
    assert banded().matrix[0, 2] == 0
    assert banded().matrix[0, 1] != 0


def test_low_rank_noise_has_that_rank_beside_its_diagonal():
    matrix = disturbed(LearnableLowRankNoise(torch.ones(6, dtype=torch.float64), rank=2))().matrix
    assert torch.linalg.matrix_rank(matrix[:3, 3:]) == 2


@torch.no_grad()
def test_neural_noise_follows_its_input():
    network = CorrectionNetwork(1, 1, hidden=[])
    network.bypass.weight.fill_(0.5)
    y, prior = torch.tensor([[3.0], [torch.nan]], dtype=torch.float64), torchkf.Gaussian(normal(1) * 0, 1.0)

    def variances(Q, R):
        return torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, Q, R))(y, prior).variance[:, 0].tolist()

    # Far from the soft limit, the variance grows by exp(input): by 1 + 9 / 1 for R, and by 1 + 9 / 2 for Q.
    assert variances(0.0, InnovationDependentNoise(1.0, network))[0] == pytest.approx(10 / 11, rel=0.01)
    assert variances(InnovationDependentNoise(1.0, network), 1.0)[1] == pytest.approx(0.5 + 5.5, rel=0.01)
    assert variances(StateDependentNoise(1.0, network), 1.0)[1] == pytest.approx(0.5 + torch.e**1.5, rel=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LearnableScalarNoise(0.0), "zero"),
        (lambda: LearnableDiagonalNoise(torch.tensor([1.0, 0.0])), "starts at zero"),
        (lambda: LearnableDiagonalNoise(torch.ones(2), free=torch.ones(3, dtype=torch.bool)), "free has shape"),
        (lambda: LearnableFullNoise(torch.ones(2, 2)), "singular"),
        (lambda: LearnableFullNoise(torch.eye(3), free=PATTERN.tril()), "symmetric"),
        (lambda: LearnableLowRankNoise(torch.ones(2), rank=3), "at most 2"),
    ],
)
def test_bad_starts_are_refused(build, message):
    with pytest.raises(torchkf.InputError, match=message):
        build()
