"""The classical estimators against published values, and against a known truth."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from experiments.common import data_folder, markdown_table, results_folder, settings
from torchkf import Gaussian, PerStep, StateSpaceModel
from torchkf.learn import SimulatedData, autocovariance_least_squares, expectation_maximisation, maximum_likelihood


@dataclass
class Settings:
    runs: int
    steps: int
    pixels: int
    visibilities: int
    image_sequences: int
    image_steps: int
    data: str | None = None


def published(folder: Path) -> str:
    flow = torch.tensor(np.loadtxt(folder / "nile" / "nile.csv", delimiter=",", skiprows=1)[:, 1:])
    nile = maximum_likelihood(StateSpaceModel(1.0, 1.0, 1.0, 1.0), flow, Gaussian.diffuse(1, dtype=flow.dtype))
    robot = {key: torch.tensor(value).double() for key, value in np.load(folder / "robot" / "robot.npz").items()}
    offsets = {"transition_offset": PerStep(robot["c"]), "observation_offset": robot["d"]}
    model, expected = StateSpaceModel(robot["F"], robot["H"], 10.0, 10.0, **offsets), robot["em_loglik"]
    em = expectation_maximisation(model, robot["y"], Gaussian(robot["m0"], robot["P0"]), iterations=len(expected) - 1)
    return (
        f"Nile: R = {nile.model.observation_noise.item():.2f}, Q = {nile.model.process_noise.item():.2f}, "
        f"log-likelihood {nile.log_likelihood.item():.4f}, {nile.iterations} iterations\n"
        f"robot: {len(expected)} EM likelihoods, largest difference {(em.log_likelihoods - expected).abs().max():.1e}"
    )


def observe(model: StateSpaceModel, sequences: int, steps: int) -> tuple[Tensor, Gaussian]:
    H = model.observation
    prior = Gaussian(H.real.new_zeros(H.shape[-1]), 1.0)
    sizes = (sequences, 1, 1)
    data = SimulatedData(model, prior, observations=len(H), steps=steps, sequences=sizes, complex_data=H.is_complex())
    return data.sequences("train").y, prior


def sampling_error(options: Settings) -> str:
    """Each run is one sequence of three states, seen through two observations, with a guess of Q = R = I."""
    F = torch.tensor([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.0], [0.0, 0.0, 0.6]], dtype=torch.float64)
    H, truth = F.new_tensor([[1, 0, 1], [0, 1, 0]]), F.new_tensor([0.5, 0.1, 2.0, 0.3, 3.0])
    y, prior = observe(StateSpaceModel(F, H, truth[:3].diag(), truth[3:].diag()), options.runs, options.steps)
    guess = StateSpaceModel(F, H, *(torch.eye(size).to(F).expand(options.runs, -1, -1) for size in (3, 2)))
    columns: list[list[object]] = [["Q11", "Q22", "Q33", "R11", "R22"], list(truth.tolist())]
    for model in (autocovariance_least_squares(guess, y, prior).model, maximum_likelihood(guess, y, prior).model):
        found = torch.cat(
            [each.diagonal(dim1=-2, dim2=-1) for each in (model.process_noise, model.observation_noise)], -1
        )
        columns.append([f"{each.mean():.3f} ± {each.std() / options.runs**0.5:.3f}" for each in found.mT])
        columns.append(found.std(0).tolist())
    header = ["", "truth", "ALS, mean of the runs", "scatter", "maximum likelihood", "scatter"]
    return markdown_table(header, zip(*columns, strict=True))


def image(options: Settings) -> str:
    """A real image of randomly walking pixels, each with its own variance, seen through complex visibilities."""
    torch.manual_seed(0)
    H = torch.exp(2j * torch.pi * torch.rand(options.visibilities, options.pixels, dtype=torch.float64))
    truth = 0.05 * 10 ** torch.rand(options.pixels, dtype=torch.float64)
    y, prior = observe(StateSpaceModel(1.0, H, truth.diag(), 100.0), options.image_sequences, options.image_steps)
    start = time.process_time()
    fit = autocovariance_least_squares(StateSpaceModel(1.0, H, 1.0, 10.0), y, prior, observation_noise="scalar")
    ratio = fit.process_noise.diagonal() / truth
    return (
        f"image: Q over its truth {ratio.mean():.3f} ± {ratio.std() / options.pixels**0.5:.3f}, "
        f"scatter {ratio.std():.3f}; "
        f"R {fit.observation_noise[0, 0].real:.2f} for 100; {time.process_time() - start:.1f} CPU seconds"
    )


def main() -> None:
    options = settings(Settings, __file__)
    parts = [published(data_folder(options.data)), sampling_error(options), image(options)]
    (results_folder(__file__) / "results.md").write_text("\n\n".join(parts) + "\n")
    print(*parts, sep="\n\n")


if __name__ == "__main__":
    main()
