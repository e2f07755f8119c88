"""Per-interval least squares for clocks with station TEC or a screen: the baseline of tasse_least_squares.

The derivatives are written out here, so that the baseline shares no solver code with the filter.
"""

import math

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio import Clock, Simulation, Tec, TecScreen, Visibilities
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.jones.station import TEC_PHASE


class IntervalFit:
    """Parameters (step, n): the stations' clocks, then their TEC or the screen's coefficients."""

    def __init__(self, simulation: Simulation, steps: list[Visibilities]) -> None:
        observation, equation = simulation.observation, simulation.equation
        self.p, self.q, self.nu = observation.antenna1, observation.antenna2, observation.frequencies
        self.stations, self.screen = len(observation.stations), "screen" in simulation.values
        self.truth = self.pack(simulation.values)
        frames = [equation.frame(step.uvw, step.time) for step in steps]
        # Both hands see the same sky with the same weight, so their mean is sufficient.
        self.data, self.weight = [step.data.mean(-1) for step in steps], 2 / simulation.noise**2
        offsets = simulation.sky.lmn(observation.phase_centre) - torch.tensor([0, 0, 1])
        self.delays = torch.stack([frame.antenna_uvw @ offsets.T / SPEED_OF_LIGHT for frame in frames])
        self.root_flux = simulation.sky.flux(self.nu)[..., 0].T.sqrt().float()
        identity = torch.eye(self.stations, dtype=torch.float64)
        self.incidence = identity[self.p] - identity[self.q]
        # (step, station, direction, parameter): the TEC that a unit of each ionospheric parameter gives.
        self.basis = torch.stack([TecScreen().basis(frame) if self.screen else identity[:, None] for frame in frames])
        ionosphere = TecScreen() if self.screen else Tec()
        sigmas = [Clock().quantities[0].sigma] * self.stations + [ionosphere.quantities[0].sigma] * self.basis.shape[-1]
        self.sigma = torch.tensor(sigmas, dtype=torch.float64)

    def pack(self, values: dict[str, Tensor]) -> Tensor:
        return torch.cat([values["clock"], values["screen" if self.screen else "tec"]], -1)

    def errors(self, parameters: Tensor) -> Tensor:
        """Mean square error of the clocks (ns) and of the TEC toward each source (TECU), relative to station 0."""
        clock, ionosphere = (parameters - self.truth).tensor_split([self.stations], -1)
        tec = torch.einsum("tadk,tk->tad", self.basis, ionosphere)
        return torch.stack([(error[:, 1:] - error[:, :1]).square().mean() for error in (1e9 * clock, tec)])

    def normal_equations(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """J (step, n, n) and J x + b (step, n), linearised at each step's own parameters x."""
        matrices, vectors = map(torch.stack, zip(*map(self._step, range(len(parameters)), parameters), strict=True))
        return matrices, vectors + (matrices @ parameters[..., None])[..., 0]

    def solve(self, matrices: Tensor, vectors: Tensor, interval: int) -> Tensor:
        """One solution for each ``interval`` steps, held over them. It has the filter's wide prior."""
        group = torch.arange(len(vectors)) // interval
        J, b = (
            sums.new_zeros(int(group[-1]) + 1, *sums.shape[1:]).index_add(0, group, sums)
            for sums in (matrices, vectors)
        )
        whitened = self.sigma[:, None] * J * self.sigma + torch.eye(len(self.sigma))
        return (self.sigma * torch.linalg.solve(whitened, self.sigma * b))[group]

    def _step(self, step: int, parameters: Tensor) -> tuple[Tensor, Tensor]:
        clock, ionosphere = parameters.tensor_split([self.stations])
        delay, tec = self.delays[step] + clock[:, None], self.basis[step] @ ionosphere
        turns = delay[:, None] * self.nu[:, None] + tec[:, None] * (TEC_PHASE / math.tau / self.nu[:, None])
        fields = phasor(turns, torch.complex64) * self.root_flux
        parts = fields[self.p] * fields.conj_physical()[self.q]  # (baseline, channel, source)
        model = parts.sum(-1, keepdim=True)
        lever = (self.basis[step, self.p] - self.basis[step, self.q]).to(parts.dtype) if self.screen else None
        by_clock = model * (1j * math.tau * self.nu[:, None] / 1e9).to(parts.dtype)
        by_tec = (model if lever is None else parts @ lever) * (1j * TEC_PHASE / self.nu[:, None]).to(parts.dtype)
        columns = torch.cat([by_clock, by_tec, self.data[step][..., None] - model], -1)
        gram = 2 * self.weight * (columns.mH @ columns).real.double()
        # A clock or a station's TEC enters a baseline as a difference; the other columns are common to all.
        own = [1e9 * self.incidence] if self.screen else [1e9 * self.incidence, self.incidence]
        count = len(own)
        rows = [
            torch.cat(
                [*(left.T @ (gram[:, i, j, None] * right) for j, right in enumerate(own)), left.T @ gram[:, i, count:]],
                1,
            )
            for i, left in enumerate(own)
        ]
        top = torch.cat(rows)
        whole = torch.cat([top, torch.cat([top[:, len(top) :].T, gram[:, count:, count:].sum(0)], 1)])
        return whole[:-1, :-1], whole[:-1, -1]
