"""`calibrate`: from Measurement Sets and a sky model to solutions."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.outputs import write_json
from torchkf._support.progress import track
from torchkf.radio.command.outputs import File, Outputs
from torchkf.radio.command.paper_route import run_plainly
from torchkf.radio.io import MeasurementSet, read_sky_model
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.calibrator import Calibrator, check_finish
from torchkf.radio.solver.evidence.noise import SAMPLING_PERIOD
from torchkf.radio.solver.problem import Problem
from torchkf.radio.solver.ranks import Ranks, joined
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import Source
from torchkf.radio.solver.terms import build_terms
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel

_PARTS = ("representation", "regularisation", "adaptive_noise", "evolution")


def calibrate(
    data: File | Sequence[File] | Source,
    sky: File | SkyModel | None = None,
    solve: str | JonesTerm | Sequence[str | JonesTerm] = "gain",
    output: File | None = None,
    *,
    summary: File | None = None,
    plot: File | None = None,
    corrected_column: str | None = None,
    residual_column: str | None = None,
    overwrite: bool = False,
    column: str = "DATA",
    model_column: str | None = None,
    field: int | str | None = None,
    per_patch: str | Sequence[str] = (),
    solve_flux: str | Sequence[str] = (),
    solve_position: str | Sequence[str] = (),
    screen_degree: int = 3,
    screen_height: float = 100e3,
    clock_sigma: float | None = None,
    tec_sigma: float | None = None,
    directions: str = "auto",
    reference: str | None = None,
    robust: bool = True,
    smooth: bool = True,
    dynamics: str = "trend",
    checkpoint: File | None = None,
    filter: str = "extended",
    representation: str | None = None,
    regularisation: float | None = None,
    adaptive_noise: float | None = None,
    evolution: str | None = None,
    acquire: bool = True,
    state: File | None = None,
    resume: bool = False,
    distributed: bool = True,
    compiled: bool = True,
    device: str | torch.device = "cpu",
    quiet: bool = False,
) -> Calibration:
    """Solve for Jones terms at every time step, with no tuning, and warn if the fit is not credible.

    Args:
        data: one or several Measurement Sets, or an object with ``observation`` and ``steps(start, stop)``.
        sky, model_column: a sky model or its file; or else the column that holds the model.
        solve: any of gain, phase, clock, tec, screen and pointing, or `JonesTerm` objects.
        output, summary, plot: where to write the H5parm, a JSON summary and a page of figures.
        corrected_column, residual_column: new columns to write to the Measurement Sets.
        overwrite: replace those files and columns if they exist.
        column, field: the visibilities to read; the field's name or number, if there are several.
        per_patch: ``gain`` or ``phase``, to give that term a solution for each patch of the sky model.
        solve_flux, solve_position: names of sources or patches whose flux or position is solved too.
        screen_degree, screen_height: see `TecScreen`.
        clock_sigma, tec_sigma: the sizes to expect, in seconds (100e-9) and TECU (0.5). The search goes to 20 and 10
            times these.
        directions: where direction-dependent terms are evaluated; see `MeasurementEquation`.
        reference: the station whose phases are zero. By default the first of those with the most data.
        robust: leave out outliers such as interference.
        smooth: use later steps as well as earlier ones.
        dynamics: ``trend``, a random walk about a wandering drift, or ``random-walk``. Their sizes are fitted.
        checkpoint: a trained model of the TEC's evolution, to take the place of those dynamics.
        filter: ``extended`` (iterated) or ``unscented``.
        representation, regularisation, adaptive_noise, evolution, acquire: the parts of Tasse 2014; see
            docs/results/tasse.md. Choosing one runs that filter alone, with no gate or smoothing.
        state, resume: a folder in which progress is saved; whether to go on from what is there.
        distributed: under ``torchrun`` or an initialised process group, share the files' sub-bands out among the
            ranks, which must all make the same call. Rank 0 writes the outputs.
        compiled: use compiled kernels on the CPU. Plain torch gives the same, more slowly.
    """
    began, in_memory = time.perf_counter(), isinstance(data, Source)
    terms = build_terms(
        solve,
        per_patch=per_patch,
        flux=solve_flux,
        position=solve_position,
        screen_degree=screen_degree,
        screen_height=screen_height,
        clock_sigma=clock_sigma,
        tec_sigma=tec_sigma,
    )
    if (sky is None) == (model_column is None) and not (in_memory and sky is None):
        raise InputError("give a sky model (--sky) or a model column (--model-column), and not both")
    paths: list = [] if in_memory else [data] if isinstance(data, str | os.PathLike) else list(data)  # type: ignore[arg-type]
    reopen = (
        None if in_memory else partial(MeasurementSet, paths, column=column, model_column=model_column, field=field)
    )
    outputs = Outputs(output, summary, plot, corrected_column, residual_column, overwrite, reopen)
    outputs.check([*paths, *(file for file in (sky, checkpoint) if isinstance(file, str | os.PathLike))])
    model = sky if sky is None or isinstance(sky, SkyModel) else read_sky_model(sky)
    parts = dict(zip(_PARTS, (representation, regularisation, adaptive_noise, evolution), strict=True))
    plain = not acquire or any(part is not None for part in parts.values())
    tracking: dict[str, Any] = {
        "directions": directions,
        "filter": filter,
        "robust": robust,
        "compiled": compiled,
        "state": state,
        "resume": resume,
    }
    finishing: dict[str, Any] = {
        "reference": reference,
        "smooth": smooth,
        "dynamics": dynamics,
        "checkpoint": checkpoint,
    }
    with _opened(reopen or data, terms, resolve_device(device), distributed) as (source, observation, ranks, band):  # type: ignore[arg-type]
        quiet = quiet or ranks.rank > 0
        check_finish(observation, terms, reference, dynamics, checkpoint)
        if plain and (band is not None or state is not None or checkpoint is not None):
            raise InputError("the paper's parts run in one process, without --state or --checkpoint")
        if plain:
            problem = Problem(
                observation,
                model and model.to(observation.frequencies.device),
                terms,
                directions=directions,
                compiled=compiled,
            )
            steps = track(source.steps(0, None), "tracking", total=len(observation.times), quiet=quiet)
            result = run_plainly(problem, steps, acquire=acquire, reference=reference, parts=parts | {"filter": filter})
        else:
            _check_checkpoint(checkpoint)
            with Calibrator(observation, model, terms, overwrite=overwrite, band=band, **tracking) as calibrator:
                _feed(calibrator, source, saves=state is not None, quiet=quiet)
                result = calibrator.finish(quiet=quiet, **finishing)
    if ranks.rank == 0:
        outputs.write(result, source, quiet=quiet)
    result.summary["seconds"] = time.perf_counter() - began
    if ranks.rank == 0 and summary is not None:
        write_json(summary, result.summary, overwrite=overwrite)
    return result


@contextmanager
def _opened(
    data: Source | Callable[..., MeasurementSet], terms: Sequence[JonesTerm], device: torch.device, distributed: bool
) -> Iterator[tuple[Source, Observation, Ranks, Tensor | None]]:
    """This process's part of the data, its observation on its device, the job, and the whole band if that is shared."""
    if isinstance(data, Source):
        yield data, data.observation.to(device), Ranks(), None
        return
    crossed = any(term.kind == "full" for term in terms)
    with (
        joined(device) if distributed else nullcontext((Ranks(), device)) as (ranks, own),
        data(part=(ranks.rank, ranks.size), parallel_hands=not crossed) as part,
    ):
        yield part, part.observation.to(own), ranks, part.all_frequencies if ranks.size > 1 else None


def _check_checkpoint(checkpoint: File | None) -> None:
    """It is not needed until the second pass, which is too late to hear that it is unreadable."""
    if checkpoint is not None:
        from torchkf.radio.learned.evolution import load_ionosphere

        load_ionosphere(checkpoint)


def _feed(calibrator: Calibrator, source: Source, *, saves: bool, quiet: bool) -> None:
    done = calibrator.steps
    if done and not any(map(calibrator.matches, source.steps(done - 1, done))):
        raise InputError(f"the {done} steps of the saved state are not from these data; start again with --overwrite")
    overlap = isinstance(source, MeasurementSet) and torch.get_num_threads() > 1
    with closing(calibrator.feed_all(source.steps(done, None), overlap=overlap)) as fed:
        for _ in track(fed, "tracking", total=len(source.observation.times) - done, quiet=quiet):
            if saves and calibrator.steps and calibrator.steps % SAMPLING_PERIOD == 0:
                calibrator.save()
