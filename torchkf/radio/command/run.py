"""`calibrate`: from visibilities to solutions, a verdict and corrected data."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from time import perf_counter

import torch
from torch import Tensor

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.progress import track
from torchkf.radio.beam import StationBeam
from torchkf.radio.command.ledger import Ledger
from torchkf.radio.command.options import File, Filtering, Finishing, PaperParts, RunInputs, TermOptions, grouped
from torchkf.radio.command.outputs import Outputs
from torchkf.radio.command.passes import Passes
from torchkf.radio.command.targets import targets_of
from torchkf.radio.io import read_sky_model
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.paper.one_pass import run_plainly
from torchkf.radio.solver.auto import SolveRequest
from torchkf.radio.solver.calibrator import check_finish
from torchkf.radio.solver.fields import Target, joined
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.ranks import Ranks
from torchkf.radio.solver.ranks import joined as joined_ranks
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.solving import Solving
from torchkf.radio.solver.source import StepSource
from torchkf.radio.solver.terms import build_terms
from torchkf.radio.solver.verdict import MODEL_ERROR, messages
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.selection import Choice, Selection
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.sources import SolutionSource
from torchkf.visibilities.solutions.tables import Solutions


def calibrate(
    data: File | Sequence[File] | StepSource,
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
    field: Choice = None,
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
    scan: Choice = None,
    window: Choice = None,
    channel: Choice = None,
    time: Choice = None,
    baseline: Choice = None,
    uv_range: Choice = None,
    feed: Choice = None,
    apply: SolutionSource | Sequence[SolutionSource] | None = None,
    beam: bool = False,
    model_error: float = MODEL_ERROR,
    corrected_output: File | None = None,
) -> Calibration:
    """Solve for the terms that corrupt visibilities, with no tuning, and warn if the fit is not credible.

    Args:
        data: one or several Measurement Sets, UVFITS or uvh5 files, or an object with ``observation`` and
            ``steps(start, stop)``.
        sky, model_column: a sky model or its file; or else the column that holds the model. With neither, the
            model is a point source at the phase centre, with its published spectrum if it is a standard calibrator.
        solve: ``auto`` for the terms that the data need; or any of gain, window-gain, phase, delay, clock, tec, screen,
            faraday, pointing, bandpass and leakage; or `JonesTerm` objects.
        output, summary, plot: where to write the H5parm, a JSON summary and a page of figures.
        corrected_column, residual_column: new columns to write to the Measurement Sets.
        corrected_output: a corrected copy to write, in the data's own format.
        overwrite: replace those files and columns if they exist.
        column, field: the visibilities to read; the field's name or number, or several as ``"0,1"``, whose flux
            scale then comes from those with a known model.
        scan, window, channel, time, baseline, uv_range, feed: the part of the data to use; see `Selection`.
        apply: earlier solutions to take out of the data first, in this order.
        beam: see the sky through the LOFAR station beam.
        model_error: the rms error of the model, as a share of the signal, that the verdict allows beyond the noise.
        per_patch: ``gain`` or ``phase``, to give that term a solution for each patch of the sky model.
        solve_flux, solve_position: names of sources or patches whose flux or position is solved too.
        screen_degree, screen_height: see `TecScreen`.
        clock_sigma, tec_sigma: the sizes to expect, in seconds (100e-9) and TECU (0.5). The search goes to 20 and 10
            times these.
        directions: where direction-dependent terms are evaluated; see `MeasurementEquation`.
        reference: the station whose phases are zero. By default the first of those with the most data.
        robust: leave out outliers such as interference.
        smooth: use later steps as well as earlier ones.
        dynamics: ``trend``, a random walk about a wandering drift, or ``random-walk``, whose sizes are fitted; or
            ``learned``, the trained model of the TEC that comes with the package.
        checkpoint: a trained model of the TEC's evolution, to take the place of those dynamics.
        filter: ``extended`` (iterated) or ``unscented``.
        representation, regularisation, adaptive_noise, evolution, acquire: the parts of Tasse 2014; see
            docs/results/tasse.md. Choosing one runs that filter alone, with no gate or smoothing.
        state, resume: a folder in which progress is saved; whether to go on from what is there.
        distributed: under ``torchrun`` or an initialised process group, share the files' sub-bands out among the
            ranks, which must all make the same call. Rank 0 writes the outputs.
        compiled: use compiled kernels on the CPU. Plain torch gives the same, more slowly.

    Returns:
        The solutions, the summary with its verdict, and the means to correct data.

    Raises:
        InputError: An option or a file cannot be used, an output exists, or there are no usable data.

    Example:
        >>> from torchkf.radio import Scenario, calibrate, simulate
        >>> simulation = simulate(Scenario(stations=6, channels=8, steps=4, effects="gain"))
        >>> result = calibrate(simulation, simulation.sky, "auto", quiet=True)
        >>> result.locked, result.summary["solved"]
        (True, ['gain'])
    """
    given, began = dict(locals()), perf_counter()
    in_memory = data if isinstance(data, StepSource) else None
    paths = [] if isinstance(data, StepSource) else [data] if isinstance(data, str | os.PathLike) else list(data)
    if not paths and in_memory is None:
        raise InputError("no visibilities were given")
    earlier = [] if apply is None else [apply] if isinstance(apply, str | os.PathLike | Solutions) else list(apply)
    request = SolveRequest.parse(solve, grouped(TermOptions, given).build, robust=robust, model_error=model_error)
    placed = sky is not None or beam or any(term.direction_dependent for term in request.terms(request.items))
    chosen = {"paths": paths, "select": grouped(Selection, given), "apply": earlier, "directions": placed}
    inputs = grouped(RunInputs, given | chosen)
    outputs = grouped(Outputs, given | {"inputs": inputs, "ledger": Ledger(state, resume=resume)})
    outputs.check([] if checkpoint is None else [checkpoint])
    model = sky if sky is None or isinstance(sky, SkyModel) else read_sky_model(sky)
    filtering, finishing, paper = (grouped(Filtering, given), grouped(Finishing, given), grouped(PaperParts, given))
    with _opened(in_memory, inputs, request, resolve_device(device), distributed) as (source, own, ranks, band):
        beam_is_term = beam and any(term.direction_dependent for term in request.terms(request.items))
        targets, quiet = targets_of(source, model, inputs, beam_is_term=beam_is_term), quiet or ranks.rank > 0
        request = _through_beam(request, source) if beam_is_term else request
        finishing = _checked(finishing, source, request)
        if (paper.chosen or band is not None) and (request.constant or len(targets) > 1):
            route = "the paper's parts" if paper.chosen else "several ranks"
            raise InputError(
                f"{route} solve one field, without auto, bandpass or leakage; solve those first and --apply"
            )
        if paper.chosen:
            if band is not None or state is not None or finishing.learned:
                raise InputError(
                    "the paper's parts run in one process, without --state or --checkpoint, and with no learned model"
                )
            result = _by_the_paper(targets[0], request, paper, filtering, finishing, own, quiet)
        else:
            overlap = isinstance(source, VisibilityReader) and torch.get_num_threads() > 1
            passes = Passes(
                filtering,
                finishing,
                state=state,
                device=own,
                band=band,
                overlap=overlap,
                quiet=quiet,
                identity=inputs.identity,
            )
            if band is None:
                result = Solving(targets, source.observation.to(own), request, passes).run()
            else:
                result = joined(
                    targets, [passes(targets[0].source, targets[0].sky, request.terms(request.items), None)]
                )
            for message in messages(result.summary) if ranks.rank == 0 else ():
                warnings.warn(message, stacklevel=2)
            if finishing.learned and request.auto and "tec" not in result.summary["solved"]:
                warnings.warn("auto found no need for a TEC, so the learned model was not used", stacklevel=2)
    if ranks.rank == 0:
        outputs.write(result, in_memory, model)
    result.summary["seconds"] = perf_counter() - began
    if ranks.rank == 0:
        outputs.write_summary(result)
    return result


@contextmanager
def _opened(
    in_memory: StepSource | None, inputs: RunInputs, request: SolveRequest, device: torch.device, distributed: bool
) -> Iterator[tuple[StepSource, torch.device, Ranks, Tensor | None]]:
    """This process's part of the data, its device, the job, and the whole band if that is shared."""
    if in_memory is not None:
        yield in_memory, device, Ranks(), None
        return
    crossed = (
        request.auto
        or request.leakage
        or inputs.beam
        or any(term.kind == "full" for term in request.terms(request.items))
    )
    with (
        joined_ranks(device) if distributed else nullcontext((Ranks(), device)) as (ranks, own),
        inputs.open((ranks.rank, ranks.size), parallel_hands=not crossed) as part,
    ):
        yield part, own, ranks, part.all_frequencies if ranks.size > 1 else None


def _through_beam(request: SolveRequest, source: StepSource) -> SolveRequest:
    """With the station beam at the sky's end of the chain, where other terms too differ between directions."""
    if not isinstance(source, VisibilityReader) or len(source.observation.fields) > 1:
        raise InputError("--beam with direction-dependent terms takes one field at a time")
    beam = StationBeam(source)
    return replace(request, build=lambda items: [*request.build(items), beam])


def _checked(finishing: Finishing, source: StepSource, request: SolveRequest) -> Finishing:
    """These options are not needed until the end, which is too late to hear that they are wrong."""
    stations, reference = source.observation.stations, finishing.reference
    if reference is not None and reference not in stations:
        reference = next((name for name in stations if name.strip() == reference.strip()), reference)
    terms = request.terms(request.items) + (build_terms(["tec"]) if request.auto else [])
    check_finish(source.observation, terms, reference, finishing.dynamics, finishing.checkpoint)
    if finishing.checkpoint is not None:
        from torchkf.radio.learned.evolution import load_ionosphere

        load_ionosphere(finishing.checkpoint)
    return replace(finishing, reference=reference)


def _by_the_paper(
    target: Target,
    request: SolveRequest,
    paper: PaperParts,
    filtering: Filtering,
    finishing: Finishing,
    device: torch.device,
    quiet: bool,
) -> Calibration:
    observation, sky = target.source.observation.to(device), target.sky and target.sky.to(device)
    terms = request.terms(request.items)
    problem = CalibrationProblem(observation, sky, terms, directions=filtering.directions, compiled=filtering.compiled)
    steps = track(target.source.steps(0, None), "tracking", total=len(observation.times), quiet=quiet)
    parts = paper.parts | {"filter": filtering.filter}
    return run_plainly(problem, steps, acquire=paper.acquire, reference=finishing.reference, parts=parts)
