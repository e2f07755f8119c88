"""The ``demo`` command as a function: simulate, calibrate, and compare with the truth."""

import os
from pathlib import Path

import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.outputs import atomic_output, check_output
from torchkf.radio.command.plots import UNITS, plot_run
from torchkf.radio.command.run import calibrate
from torchkf.radio.io import MeasurementSet
from torchkf.radio.simulation import Scenario, simulate
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.solutions.tables import Solutions

SCENARIO = Scenario(stations=30, effects="clock,tec", steps=100, snr=2.0, clock_drift=2e-11, jumps=1, gaps=1)
_FILES = ("simulation.ms", "sky.skymodel", "truth.h5", "solutions.h5", "summary.json", "demo.png", "errors.txt")
_MARKER = ".torchkf-demo"


def demo(
    output: str | os.PathLike[str] = "demo",
    *,
    overwrite: bool = False,
    device: str | torch.device = "cpu",
    quiet: bool = False,
) -> str:
    """Calibrate ten simulated minutes of LOFAR, with a clock jump and a gap, and return a table of the errors.

    The folder gets the data, sky model, truth, solutions, summary, a figure and the table. An earlier demo's
    files are replaced; any others of the same names only with ``overwrite``.

    Returns:
        The table, as text.

    Raises:
        InputError: ``output`` is a file, or holds files of these names that no demo wrote.
    """
    require("astro", "casacore", "erfa", "h5py", "lofarantpos", "matplotlib")
    folder, device = Path(output), resolve_device(device)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the demo needs a folder")
    paths = [check_output(folder / name, overwrite=overwrite or (folder / _MARKER).exists()) for name in _FILES]
    data, sky, _, solutions, summary, figure, errors = paths
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).write_text("torchkf demo replaces its own files in this folder.\n")
    truth = simulate(SCENARIO, folder, overwrite=True, device=device, quiet=quiet).truth
    result = calibrate(data, sky, "clock,tec", solutions, summary=summary, overwrite=True, device=device, quiet=quiet)
    with MeasurementSet(data) as source:
        plot_run(figure, result.for_observation(source.observation), source, truth=truth, overwrite=True)
    table = _report(result, truth)
    with atomic_output(errors, overwrite=True) as draft:
        draft.write_text(table + "\n", encoding="utf-8")
    return table


def _report(result: Calibration, truth: Solutions) -> str:
    lines = [f"{'rms error':<12}{'uncorrected':>13}{'filter':>11}{'smoother':>11}{'inside its 95 % band':>23}"]
    for kind in ("clock", "tec"):
        (scale, unit), table = UNITS[kind], result.solutions[kind]
        assert table.sigmas is not None
        # The reference station is zero by definition, and has no error to count.
        counted = table.valid & result.filtered[kind].valid & (table.sigmas > 0)
        errors = [(values - truth[kind].values)[counted] for values in (0, result.filtered[kind].values, table.values)]
        before, filtered, smoothed = (scale * error.square().mean().sqrt() for error in errors)
        inside = 100 * (errors[-1].abs() < 1.96 * table.sigmas[counted]).double().mean()
        lines.append(f"{f'{kind} ({unit})':<12}{before:>13.3g}{filtered:>11.2g}{smoothed:>11.2g}{inside:>21.0f} %")
    summary = result.summary
    lines.append(
        f"reduced chi-square {summary['reduced_chi2_before']:.2f} before, {summary['reduced_chi2_after']:.2f} after; "
        f"{'locked' if result.locked else 'NOT locked'}"
    )
    return "\n".join(lines)
