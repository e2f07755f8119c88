import pytest
import torch

from torchkf.models import Information
from torchkf.radio import CalibrationFilter, Calibrator, Scenario, simulate
from torchkf.radio.learned.evolution import load_ionosphere
from torchkf.radio.learned.fallback import Fallback, learned_share
from torchkf.radio.learned.ionosphere import ground_plane, simulate_tec
from torchkf.radio.solver.refining.record import StepEvidence
from torchkf.radio.solver.refining.smoothing import Estimates
from torchkf.radio.solver.terms import build_terms
from torchkf.radio.state import StateLayout

QUANTITIES = [each for term in build_terms("clock,tec") for each in term.quantities if each.relative]
LAYOUT = StateLayout(QUANTITIES, 4, 1, {}, torch.zeros(0, dtype=torch.float64))
STEPS, TEC = 3000, slice(5, 8)  # the state is four clocks and then four TECs, and station 0 is the reference


def compared(classical, learned):
    """Steps that are independent draws of unit variance, under two priors: each a variance of the clock and the TEC."""
    generator, free = torch.Generator().manual_seed(0), torch.tensor([1e-14, 1, 1, 1], dtype=torch.float64).repeat(2)
    truth, noise = torch.randn(2, STEPS, 8, dtype=torch.float64, generator=generator)
    J = torch.kron(torch.tensor([[1.0, 0.6], [0.6, 1.0]]), torch.eye(4)).double()
    truth = truth * free.sqrt()
    b, nothing = truth @ J + noise @ torch.linalg.cholesky(J).mT, truth.new_zeros(STEPS)

    def posterior(prior):
        cov = (J + (1 / (free * torch.tensor(prior).repeat_interleave(4))).diag()).inverse()
        return Estimates(slice(0, STEPS), False, b @ cov, cov.expand(STEPS, 8, 8), nothing)

    evidence = StepEvidence(0 * truth, Information(J.expand(STEPS, 8, 8), b, nothing), nothing + 1)
    fallback = Fallback(LAYOUT, 0)
    (plain,) = fallback.follow([posterior(classical)], [posterior(learned)], lambda _: evidence)
    return truth, evidence.information, plain, posterior(learned), fallback.amendment(smoothed=False)


@pytest.mark.parametrize("wrong", [0.05, 30.0])
def test_the_better_prior_wins_whether_the_other_follows_the_noise_or_ignores_the_data(wrong):
    truth, terms, plain, best, change = compared([1.0, wrong], [1.0, 1.0])
    before, after, least = (
        (mean - truth)[:, TEC].square().mean() for mean in (plain.mean, plain.mean + change.mean, best.mean)
    )
    assert after - least < 0.25 * (before - least)
    assert not change.mean[:, :5].any()
    misfits = [terms.shifted(mean).misfit for mean in (plain.mean, plain.mean + change.mean)]
    torch.testing.assert_close(change.misfit, misfits[1] - misfits[0], atol=1e-5, rtol=0)
    assert compared([1.0, 1.0], [1.0, wrong])[-1].share.mean() < 0.03


def test_what_the_learned_pass_believes_of_the_clocks_does_not_reach_the_tec():
    *_, plain, other, change = compared([30.0, 1.0], [1.0, 1.0])
    assert (plain.mean - other.mean)[:, TEC].std() > 0.1
    assert max(change.mean.abs().max(), change.variance.abs().max()) < 1e-6


def test_the_amended_estimate_has_the_moments_of_the_mixture():
    *_, plain, other, change = compared([1e-12, 30.0], [1e-12, 1.0])
    means = torch.stack([plain.mean, other.mean], 1)[..., TEC]
    variances = torch.stack([plain.cov, other.cov], 1).diagonal(dim1=-2, dim2=-1)[..., TEC]
    parts = torch.distributions.Independent(torch.distributions.Normal(means, variances.sqrt()), 1)
    weights = torch.distributions.Categorical(torch.stack([1 - change.share, change.share], -1))
    mixture = torch.distributions.MixtureSameFamily(weights, parts)
    found = means[:, 0] + change.mean[:, TEC], variances[:, 0] + change.variance[:, TEC]
    torch.testing.assert_close(found, (mixture.mean, mixture.variance), atol=1e-5, rtol=0)


def test_the_share_follows_the_benefit_in_time_and_ends_before_a_breakdown():
    size, step = torch.full((1000,), 20.0, dtype=torch.float64), torch.arange(1000)
    share = learned_share(torch.where(step < 500, size, -size), size)
    assert share[:350].min() > 0.7
    assert share[500:].max() == 0
    share = learned_share(torch.where(step < 900, size, torch.nan), size)
    assert share[:600].min() > 0.7
    assert share[800:].max() == 0


@pytest.mark.filterwarnings("ignore:a smoothed variance exceeds")
def test_the_filter_falls_back_as_the_calibrator_does_and_a_broken_model_leaves_the_default():
    options = {"correlations": 1, "sources": 1, "steps": 20, "interval": 10, "effects": "clock,tec"}
    night, weather = simulate(Scenario(stations=12, snr=3, **options)), torch.Generator().manual_seed(0)
    tec = simulate_tec(ground_plane(night.observation.positions), night.observation.times, generator=weather)
    night.values["tec"] = tec - tec[:, :1]
    broken = load_ionosphere("learned")
    broken.network.head.bias.fill_(torch.nan)
    with Calibrator(night.observation, night.sky, build_terms("clock,tec")) as calibrator:
        for step in night.steps():
            calibrator.feed(step)
        plain, learned, rescued = (
            calibrator.finish(**options) for options in ({}, {"dynamics": "learned"}, {"checkpoint": broken})
        )
    assert learned.summary["learned_share"] > 0 == rescued.summary["learned_share"]
    torch.testing.assert_close(rescued.values, plain.values, atol=0, rtol=0)
    assert torch.equal(learned.values["clock"], plain.values["clock"])
    data, *given = (night.tensors()[name] for name in ("data", "weight", "uvw", "time"))
    kf = CalibrationFilter(night.observation, night.sky, "clock,tec", dynamics="learned").requires_grad_()
    kf.equation.requires_grad_(False)
    tec = kf.smooth(data.expand(2, *data.shape), *given, lock=2 * kf.lock(data, *given)).values["tec"]
    assert (tec - learned.values["tec"]).abs().max() < 0.02 * (plain.values["tec"] - learned.values["tec"]).abs().max()
    assert torch.autograd.grad(tec.square().sum(), kf.evolution.network.head.bias)[0].abs().sum() > 0
