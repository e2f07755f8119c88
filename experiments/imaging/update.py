"""The pixel-space update beside the dense formulas of Cano et al. (2024), at their size: agreement and time."""

import statistics
import time
import timeit
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.common import markdown_table, settings
from experiments.imaging.scenes import spiral, vla_steering
from torchkf import Gaussian, KalmanFilter, StateSpaceModel
from torchkf.imaging import CovarianceObservation, simulate_covariances
from torchkf.imaging.information import Terms, design_matrix, real_coordinates


@dataclass
class Settings:
    side: int = 22
    samples: int = 1000
    kurtosis: float = 1.5
    repeats: int = 9
    data: str | None = None


class DenseUpdate:
    """Eqs. 21 to 23 with the observation matrix and the noise covariance written out, and H formed beforehand."""

    def __init__(self, observation: CovarianceObservation, kurtosis: float) -> None:
        self.observation, self.kurtosis, steering = observation, kurtosis, observation.steering
        antennas = len(steering)
        self.response = (steering.conj()[:, None] * steering).flatten(0, 1)
        self.real_response = design_matrix(Terms(steering, steering))
        self.transposed = torch.arange(antennas**2).reshape(antennas, antennas).T.flatten()

    def noise(self, mean: Tensor) -> Tensor:
        """Eq. 16."""
        powers = mean.clamp(min=0)
        covariance = self.observation(powers)
        excess = (self.response * self.kurtosis * powers**2) @ self.response.mH
        return (torch.kron(covariance.T.contiguous(), covariance) + excess) / self.observation.samples

    def vectorised(self, mean: Tensor, cov: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """On vec(C), which already holds every entry's conjugate."""
        return _kalman(mean, cov, self.response, self.noise(mean), (y - self.observation(mean)).T.flatten())

    def stacked(self, mean: Tensor, cov: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """As printed (eqs. 6, 7 and 15), with a pseudo-inverse, since the stacked covariance is singular."""
        noise, residual = self.noise(mean), (y - self.observation(mean)).T.flatten()
        upper = torch.cat([noise, noise[:, self.transposed]], 1)
        response = torch.cat([self.response, self.response.conj()])
        mixed = cov.to(response.dtype) @ response.mH
        spread = response @ mixed + torch.cat([upper, upper[self.transposed]])
        gain = mixed @ torch.linalg.pinv(spread, hermitian=True)
        return mean + (gain @ torch.cat([residual, residual.conj()])).real, cov - (gain @ mixed.mH).real

    def real(self, mean: Tensor, cov: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Our quickest dense form: real arithmetic on the M^2 degrees of freedom."""
        powers, response = mean.clamp(min=0), self.real_response
        covariance = self.observation(powers)
        gaussian = torch.kron(covariance, covariance.conj().resolve_conj())
        noise = gaussian.real + gaussian.imag[:, self.transposed] + (response * self.kurtosis * powers**2) @ response.T
        residual = real_coordinates(y - self.observation(mean))
        return _kalman(mean, cov, response, noise / self.observation.samples, residual)


def _kalman(mean: Tensor, cov: Tensor, response: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    mixed = response @ cov.to(response.dtype)
    gain = torch.cholesky_solve(mixed, torch.linalg.cholesky(mixed @ response.mH + noise)).mH
    return mean + (gain @ residual).real, cov - (gain @ mixed).real


def cpu_seconds(call: Callable[[], object], repeats: int) -> float:
    """The median processor time of a call on one thread, which other load on the machine hardly changes."""
    return statistics.median(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeats))


def main() -> None:
    config, generator = settings(Settings, __file__), torch.Generator().manual_seed(0)
    torch.set_num_threads(1)
    steering, truth = vla_steering(config.data, config.side, 4.0), spiral(config.side, 12, 1.5)
    observation = CovarianceObservation(steering, 1.0, config.samples, kurtosis=config.kurtosis)
    kf, dense = KalmanFilter(StateSpaceModel(1.0, observation, 0.0)), DenseUpdate(observation, config.kurtosis)
    y = simulate_covariances(steering, truth.expand(2, -1), config.samples, signals="laplace", generator=generator)
    prior = kf.predict(kf.update(Gaussian(truth, 1e-4), y[0]))
    mean, cov, posterior = prior.mean, prior.cov, kf.update(prior, y[1])
    seconds = cpu_seconds(lambda: kf.update(prior, y[1]).cov, config.repeats)
    rows: list[list[object]] = [["pixel space", 1e3 * seconds, 1.0, ""]]
    for name in ("stacked", "vectorised", "real"):
        update = getattr(dense, name)
        taken = cpu_seconds(lambda update=update: update(mean, cov, y[1]), 1 if name == "stacked" else config.repeats)
        pairs = zip(update(mean, cov, y[1]), (posterior.mean, posterior.cov), strict=True)
        difference = max(float((theirs - ours).abs().max() / ours.abs().max()) for theirs, ours in pairs)
        rows.append([f"dense, {name}", 1e3 * taken, taken / seconds, difference])
    print(markdown_table(["update", "CPU ms", "times ours", "largest relative difference"], rows))


if __name__ == "__main__":
    main()
