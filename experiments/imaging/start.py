"""The visibility filter with nothing known (Robert-Dautun 2022): an MVDR and maximum-entropy start, Q and R by ALS."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from experiments.common import markdown_table, settings
from experiments.imaging.grid_array import GridArray, Scene, spread_prior
from torchkf import KalmanFilter, StateSpaceModel
from torchkf.imaging import beamformer_image, mvdr_entropy_image, mvdr_image
from torchkf.imaging.information import Terms, design_matrix, real_coordinates
from torchkf.imaging.papers.visibility_model import image_distances
from torchkf.learn import autocovariance_least_squares


@dataclass
class Settings:
    """The first guesses of Q and R are the true ones times these factors."""

    scene: Scene = field(default_factory=Scene)
    process_guess: float = 30.0
    observation_guess: float = 0.1


def first_images(array: GridArray) -> dict[str, Tensor]:
    """Images (run, pixel) from the first visibilities alone."""
    first, noise = array.visibilities[:, 0], array.noise * torch.eye(36)
    return {
        "beamformer": beamformer_image(first - noise, array.steering),
        "MVDR": mvdr_image(first, array.steering),
        "MVDR and maximum entropy": mvdr_entropy_image(first, array.steering, array.noise),
    }


def matrix_model(array: GridArray, process: float, observation: float) -> tuple[StateSpaceModel, Tensor]:
    """The report's model with the noises scaled, and its data, on the 100 combinations that the image can reach."""
    basis, response = torch.linalg.qr(design_matrix(Terms(array.steering, array.steering)))
    eye, scene = torch.eye(100, dtype=torch.float64), array.scene
    model = StateSpaceModel(
        array.transition,
        response,
        process * scene.state_noise_sigma**2 * eye,
        observation * array.noise**2 / scene.samples * eye,
        transition_offset=torch.full_like(array.reference, scene.state_noise_mean),
        observation_offset=array.noise * torch.eye(36, dtype=torch.float64).flatten() @ basis,
    )
    return model, real_coordinates(array.visibilities) @ basis


def main() -> None:
    config = settings(Settings, __file__)
    array = GridArray(config.scene)
    starts = first_images(array)
    rows = [
        [name, *(float(d.mean()) for d in image_distances(image, array.reference))] for name, image in starts.items()
    ]
    print(markdown_table(["first image", "d1", "d2"], rows))
    true, y = matrix_model(array, 1, 1)
    guess, prior = (
        matrix_model(array, config.process_guess, config.observation_guess)[0],
        spread_prior(starts["MVDR and maximum entropy"]),
    )
    fit = autocovariance_least_squares(guess, y, prior, process_noise="scalar", observation_noise="scalar")
    rows = []
    for name, model in {"guessed": guess, "autocovariance least squares": fit.model, "true": true}.items():
        ratios = [
            float(getattr(model, key).trace() / getattr(true, key).trace())
            for key in ("process_noise", "observation_noise")
        ]
        error = image_distances(KalmanFilter(model, compiled=False)(y, prior).mean, array.images)[0]
        rows.append([name, *ratios, float(error[:, 0].mean()), float(error[:, 10:].mean())])
    print(markdown_table(["noises", "Q over true", "R over true", "d1 at step 0", "d1 from step 10"], rows))


if __name__ == "__main__":
    main()
