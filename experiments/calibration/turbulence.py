"""Errors and coverage of the default dynamics when observed TEC is the truth. The visibilities are simulated."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from experiments.common import data_folder, markdown_table, results_folder, settings
from torchkf.radio import Calibrator, Layout, Scenario, simulate

_SETTLING = 20  # steps that are left out
_CHANNELS = 8  # with noise as low as makes them worth 30 at the given SNR


@dataclass
class Spell:
    """Some steps of the night, with its TEC multiplied by ``factor``."""

    name: str
    start: int
    stop: int
    snr: float
    factor: float = 1.0
    solve: str = "tec"


@dataclass
class Settings:
    """``data`` is the folder of reference data."""

    spells: list[Spell]
    data: str | None = None


def scores(spell: Spell, file: Path, state: Path) -> list[object]:
    """Filtered, then smoothed: the mean square error in dB of mTECU^2, and the share within 1.96 sigma."""
    with np.load(file) as night:
        layout = Layout(tuple(map(str, night["stations"])), torch.from_numpy(night["positions"]))
        truth = torch.from_numpy(night["dtec"][spell.start : spell.stop]).double() * spell.factor
    sizes = {"channels": _CHANNELS, "sources": 1, "correlations": 1, "steps": len(truth), "interval": 10.014}
    snr = spell.snr * (30 / _CHANNELS) ** 0.5
    run = simulate(Scenario(layout=layout, effects=spell.solve, snr=snr, seed=1, **sizes))  # type: ignore[arg-type]
    run.values["tec"] = truth - truth[:, :1]
    with Calibrator(run.observation, run.sky, spell.solve, state=state, resume=True) as calibrator:
        for step in run.steps(calibrator.steps):
            calibrator.feed(step)
        calibrator.save()
        result = calibrator.finish()
    reference, cells = layout.names.index(result.summary["reference"]), list[object]()
    others = torch.arange(len(layout.names)) != reference
    for table in (result.filtered["tec"], result.solutions["tec"]):
        assert table.sigmas is not None
        error = (table.values - truth + truth[:, reference, None])[_SETTLING:, others]
        covered = error.abs() < 1.96 * table.sigmas[_SETTLING:, others]
        cells += [f"{10 * (1e6 * error.square().mean()).log10():.2f}", f"{covered.double().mean():.1%}"]
    return cells


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    warnings.simplefilter("ignore")
    file = data_folder(options.data) / "radio_raw" / "lofar_dtec" / "L80898.npz"
    rows = [[spell.name, *scores(spell, file, folder / spell.name)] for spell in options.spells]
    print(markdown_table(["spell", "filtered, dB", "covered", "smoothed, dB", "covered"], rows))


if __name__ == "__main__":
    main()
