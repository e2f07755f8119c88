"""The future work of Cano et al. (2024): state noise, a learned transition, unknown kurtosis, and few samples."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from experiments.common import markdown_table, settings
from experiments.imaging.scenes import decibels, quarter_turn, run_from_first_matrix, spiral, turning, vla_steering
from torchkf import ExtendedKalmanFilter, Gaussian, StateSpaceModel
from torchkf.imaging import CovarianceObservation, ideal_variances, simulate_covariances
from torchkf.imaging.evolution import ConvolutionTransition
from torchkf.imaging.papers.simulate import KURTOSIS, Distribution
from torchkf.learn import maximum_likelihood


@dataclass
class Settings:
    """A smaller image than the paper's, seen by the same array. ``studies`` picks from those of `main`."""

    studies: list[str] = field(default_factory=lambda: ["state", "transition", "kurtosis", "receivers", "samples"])
    side: int = 8
    runs: int = 100
    steps: int = 31
    samples: int = 1000
    few_samples: list[int] = field(default_factory=lambda: [1, 3, 10, 30, 100])
    seed: int = 0
    data: str | None = None


class Bench:
    """The array, the turning image, and a comparison of a filter with the ideal one."""

    def __init__(self, config: Settings) -> None:
        self.config, self.generator = config, torch.Generator().manual_seed(config.seed)
        self.steering, self.turn = vla_steering(config.data, config.side, 4.0), quarter_turn(config.side)
        self.truth = turning(spiral(config.side, 8, 1.5), config.steps).expand(config.runs, -1, -1)

    def observe(self, truth: Tensor, samples: int, signals: Distribution, noise: Distribution = "gaussian") -> Tensor:
        return simulate_covariances(
            self.steering, truth, samples, signals=signals, noise=noise, generator=self.generator
        )

    def model(self, samples: int, process_noise: Any = 0.0, **options: Any) -> StateSpaceModel:
        return StateSpaceModel(self.turn, CovarianceObservation(self.steering, 1.0, samples, **options), process_noise)

    def over_bound(self, model: StateSpaceModel, ideal: StateSpaceModel, truth: Tensor, y: Tensor) -> list[str]:
        """The achieved and predicted errors of the last step, in dB over the bound."""
        run = run_from_first_matrix(model, y, batch=25)
        distinct = truth if truth.stride(0) else truth[:1]  # runs that share their images share their bound
        bound = ideal_variances(ideal, distinct).sum(-1).mean(0)
        return [f"{decibels(error / bound)[-1]:+.2f}" for error in (run.achieved(truth), run.predicted)]


def state_noise(bench: Bench) -> str:
    """Every source's power takes a random walk of 2 % a step."""
    samples, shape = bench.config.samples, bench.truth.shape
    images = [bench.truth[:, 0]]
    for change in torch.randn(shape, dtype=torch.float64, generator=bench.generator).unbind(1)[1:]:
        images.append((images[-1] * (1 + 0.02 * change)) @ bench.turn.T)
    truth = torch.stack(images, 1)
    y, options = bench.observe(truth, samples, "laplace"), {"kurtosis": 1.5, "projection": "covariance"}
    aware = bench.model(samples, lambda state: torch.diag_embed((0.02 * state @ bench.turn.T) ** 2), **options)
    models = {"with state noise": aware, "without": bench.model(samples, **options)}
    rows = [[name, *bench.over_bound(model, aware, truth, y)] for name, model in models.items()]
    return markdown_table(["filter", "achieved (dB)", "predicted (dB)"], rows)


def learned_transition(bench: Bench) -> str:
    """The image drifts and spreads by an unknown kernel, which is fitted on two sequences and tried on others."""
    side, samples = bench.config.side, bench.config.samples
    true, learned, still = (ConvolutionTransition(side, wrap=True, dtype=torch.float64) for _ in range(3))
    true.kernel.data = torch.tensor([[0, 0, 0], [0, 0.25, 0.6], [0, 0.05, 0.1]], dtype=torch.float64)
    images = [bench.truth[:, 0]]
    for _ in range(7):
        images.append(true(images[-1]).detach())
    truth = torch.stack(images, 1)[:22]
    y, observation = bench.observe(truth, samples, "gaussian"), CovarianceObservation(bench.steering, 1.0, samples)
    start = observation.start(y[:2, 0])
    # The first matrix is in the prior already; as a missing step it lets the fit see the first transition too.
    training = [torch.full_like(y[:2, 0], torch.nan), *y[:2, 1:].unbind(1)]
    # Ample state noise first: with little, a wrong kernel's errors compound and the likelihood has false peaks.
    for process_noise in (1e-2, 1e-6):
        maximum_likelihood(ExtendedKalmanFilter(StateSpaceModel(learned, observation, process_noise)), training, start)
    rows = []
    for name, transition in {"no motion": still, "learned": learned, "true": true}.items():
        with torch.no_grad():
            error = run_from_first_matrix(StateSpaceModel(transition, observation, 1e-6), y[2:]).achieved(truth[2:])
            rows.append([name, float((transition.kernel - true.kernel).abs().max()), float(decibels(error[-1]))])
    return markdown_table(["transition", "largest error of the kernel", "image error on 20 new sequences (dB)"], rows)


def estimated_kurtosis(bench: Bench) -> str:
    """One kurtosis for all the sources, by maximum likelihood on ten sequences."""
    rows, samples = [], bench.config.samples
    for signals in ("uniform", "gaussian", "laplace"):
        y = bench.observe(bench.truth[:10], samples, signals)
        kurtosis = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
        kf = ExtendedKalmanFilter(bench.model(samples, kurtosis=kurtosis, projection="covariance"))
        with torch.no_grad():
            prior: Gaussian = kf.predict(kf.update(kf.predict(kf.model.observation.start(y[:, 0])), y[:, 1]))
        maximum_likelihood(kf, list(y[:, 2:].unbind(1)), prior)
        rows.append([signals, KURTOSIS[signals], float(kurtosis.detach())])
    return markdown_table(["signals", "true kurtosis", "estimated"], rows)


def receiver_noise(bench: Bench) -> str:
    """Laplace receiver noise under faint Gaussian sources, where it matters most."""
    samples, truth = bench.config.samples, bench.truth / 100
    y, rows = bench.observe(truth, samples, "gaussian", "laplace"), []
    aware = bench.model(samples, receiver_kurtosis=1.5, projection="covariance")
    for name, model in {"known": aware, "ignored": bench.model(samples, projection="covariance")}.items():
        rows.append([name, *bench.over_bound(model, aware, truth, y)])
    return markdown_table(["receivers' kurtosis", "achieved (dB)", "predicted (dB)"], rows)


def few_samples(bench: Bench) -> str:
    """Down to one sample a matrix."""
    rows = []
    for samples in bench.config.few_samples:
        y = bench.observe(bench.truth, samples, "laplace")
        models = [bench.model(samples, kurtosis=1.5, projection=projection) for projection in ("pixels", "covariance")]
        rows.append([samples, *(value for model in models for value in bench.over_bound(model, model, bench.truth, y))])
    return markdown_table(
        ["N", "paper: achieved (dB)", "predicted", "covariance projection: achieved", "predicted"], rows
    )


def main() -> None:
    config = settings(Settings, __file__)
    studies = {
        "state": state_noise,
        "transition": learned_transition,
        "kurtosis": estimated_kurtosis,
        "receivers": receiver_noise,
        "samples": few_samples,
    }
    for name in config.studies:
        print(studies[name](Bench(config)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
