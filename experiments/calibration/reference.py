"""The default calibration on the reference data: DP3's simulation of known clocks and TEC, and 3C48 as observed."""

import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from experiments.common import data_folder, markdown_table, settings
from torchkf.radio import MeasurementEquation, Visibilities, calibrate
from torchkf.radio.io import MeasurementSet, read_h5parm, read_sky_model


@dataclass
class Settings:
    """``data`` is the folder of reference data; by default that named by TORCHKF_TEST_DATA."""

    snr: float
    seeds: int
    data: str | None = None


class Noisy:
    """A Measurement Set with complex noise of rms ``sigma`` added."""

    def __init__(self, data: MeasurementSet, sigma: float, seed: int) -> None:
        self.data, self.observation, self.sigma, self.seed = data, data.observation, sigma, seed

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        generator = torch.Generator().manual_seed(self.seed)
        for step in self.data.steps(start, stop):
            noise = torch.randn(step.data.shape, dtype=step.data.dtype, generator=generator)
            yield replace(step, data=step.data + self.sigma * noise)


def rms(values: Tensor) -> float:
    return float(values.abs().square().mean().sqrt())


def unpack(folder: Path, scratch: str) -> Path:
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        archive.extractall(Path(scratch) / folder.name, filter="data")
    return next((Path(scratch) / folder.name).iterdir())


def oracle(folder: Path, scratch: str, options: Settings) -> Iterator[list[object]]:
    sky, truth = read_sky_model(folder / "oracle.skymodel"), read_h5parm(folder / "truth.h5")
    with MeasurementSet(unpack(folder, scratch), model_column="MODEL_DATA", parallel_hands=True) as data:
        equation = MeasurementEquation(data.observation, sky)
        ours, theirs, observed = (
            torch.stack(x) for x in zip(*((equation({}, s.uvw), s.model, s.data) for s in data), strict=True)
        )
        yield ["prediction against DP3's: largest error over rms", float((ours - theirs).abs().max()) / rms(theirs)]
    with MeasurementSet(unpack(folder, scratch), parallel_hands=True) as data:
        for label, snr, seeds in (
            ("no noise", torch.inf, 1),
            (f"SNR {options.snr:g}, worst of {options.seeds}", options.snr, options.seeds),
        ):
            runs = [
                calibrate(Noisy(data, rms(observed) / snr, seed), sky, "clock,tec", quiet=True) for seed in range(seeds)
            ]
            for name, unit, scale in (("clock", "ns", 1e9), ("tec", "TECU", 1.0)):
                yield [
                    f"{name} rms, {label}, {unit}",
                    scale * max(rms(x.values[name] - truth[name].values) for x in runs),
                ]


def observed(folder: Path, scratch: str) -> Iterator[list[object]]:
    with MeasurementSet(unpack(folder, scratch), parallel_hands=True) as data:
        result = calibrate(data, folder / "3c48-SH.skymodel", "gain", quiet=True)
        residuals, values = (torch.stack(x) for x in zip(*((result.residuals(s), s.data) for s in data), strict=True))
    yield ["3C48: residual rms over data rms", f"{rms(residuals) / rms(values):.4f}"]


def main() -> None:
    options = settings(Settings, __file__)
    folder = data_folder(options.data) / "radio"
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            *oracle(folder / "dp3_clocktec_oracle", scratch, options),
            *observed(folder / "lofar_hba_3c48", scratch),
        ]
    print(markdown_table(["figure", "value"], rows))


if __name__ == "__main__":
    main()
