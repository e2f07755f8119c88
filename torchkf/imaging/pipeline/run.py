"""The Python form of ``torchkf image``."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.folders import check_folder
from torchkf.imaging.io.inputs import PathLike, as_paths, read_recordings
from torchkf.imaging.io.products import WRITERS, write_products
from torchkf.imaging.io.visibilities import open_visibilities
from torchkf.imaging.pipeline.conditioning import GainMode
from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.pipeline.filming import film_recordings
from torchkf.imaging.pipeline.options import MAX_SIDE, MAX_SYNTHESIS_SIDE, Frame, Options
from torchkf.imaging.pipeline.tracker import Evolution
from torchkf.imaging.recording import Recording
from torchkf.imaging.synthesis.filming import film_visibilities
from torchkf.visibilities.reader import is_visibility_file
from torchkf.visibilities.selection import Selection
from torchkf.visibilities.sky.reader import read_sky_model


def image(
    inputs: PathLike | Recording | Sequence[PathLike] | Sequence[Recording],
    output: PathLike | None = None,
    *,
    station: str | None = None,
    antenna_set: str | None = None,
    subband: int | None = None,
    caltable: PathLike | None = None,
    rcu_mode: int | None = None,
    start_time: str | None = None,
    integration: float | None = None,
    catalogue: PathLike | Sequence[PathLike] = (),
    gains: GainMode = Options.gains,
    pixels: int | None = None,
    rank: int | None = None,
    field_of_view: float = Options.field_of_view,
    frame: Frame = Options.frame,
    threshold: float = Options.threshold,
    variability: float = Options.variability,
    wander: float = Options.wander,
    checkpoint: PathLike | None = None,
    device: str | torch.device = "cpu",
    overwrite: bool = False,
    quiet: bool = False,
    hba_dipoles: str | Sequence[int] | None = None,
    false_alarm: float | None = None,
    max_sources: int = Options.max_sources,
    column: str | None = None,
    field: int | str | None = None,
    scan: str | None = None,
    window: str | None = None,
    channel: str | None = None,
    time: str | None = None,
    baseline: str | None = None,
    uv_range: str | None = None,
    feed: str | int | None = None,
    apply: PathLike | Sequence[PathLike] = (),
) -> Film:
    """Film the sky, and write the images, the light curves and the sky model into the folder ``output``.

    The inputs are either visibilities (Measurement Sets, UVFITS or uvh5) or one station's covariance matrices. The
    options from ``station`` to ``integration``, and ``gains``, ``rank``, ``frame``, ``variability``, ``wander`` and
    ``checkpoint``, are for a station. Those from ``max_sources`` on are for visibilities.

    Args:
        inputs: Files, or recordings. The options from ``station`` to ``catalogue`` are those of `read_recordings`.
        output: A folder, or None to write nothing.
        catalogue: TART source lists; or, for visibilities, a sky model that names the sources and is checked
            against them.
        gains: ``auto`` keeps stored gains that focus the image, and otherwise solves on the known sources.
        pixels: The side of the images. For a station it is also that of the model, which by default has about one
            pixel a beam, and the cube four.
        rank: The modes of a low-rank covariance, which is the default past 3,000 pixels.
        field_of_view: Degrees across, about the zenith or the phase centre. For visibilities, 180 means as much of
            the sky as the pixels can hold at three a beam.
        frame: The cube's pixels follow the stars (``sky``) or the ground (``local``).
        threshold: Standard deviations that make a transient. Unless it is given, that of visibilities follows from
            ``false_alarm``.
        variability: A source's relative change of power in one second.
        wander: Its change of direction in one second, in beams.
        checkpoint: An image evolution trained by ``torchkf fit``.
        hba_dipoles: For a station's all-sky data of the high band, the element that is on in each tile.
        false_alarm: The chance that noise makes a transient anywhere in the run; 0.001 for visibilities unless given.
        max_sources: The most steady sources that get a light curve; fainter ones join the steady image.
        column: By default CORRECTED_DATA where there is one and nothing is applied, and otherwise DATA.
        field: The name or number of the field, where there are several.
        scan: With ``window``, ``channel``, ``time``, ``baseline``, ``uv_range`` and ``feed``, the selection, as for
            `torchkf.radio.calibrate`.
        apply: H5parm files whose solutions are taken out as the data are read.

    Returns:
        The images, the sources at each step, and their light curves.

    Raises:
        InputError: A file cannot be read, an option does not suit the inputs, or the job would not fit in memory.

    Example:
        >>> import torch
        >>> from torchkf import imaging
        >>> seed = torch.Generator().manual_seed(0)
        >>> positions = torch.randn(12, 3, dtype=torch.float64, generator=seed) * torch.tensor([1.0, 1.0, 0.0])
        >>> steering = imaging.steering_vectors(positions, torch.tensor([[0.6, 0.0, 0.8]], dtype=torch.float64))
        >>> matrices = imaging.simulate_covariances(steering, torch.ones(1, 1).double(), 10_000, generator=seed)
        >>> tuning = {"frequency": 299_792_458.0, "times": torch.zeros(1).double()}
        >>> recording = imaging.Recording(covariance=matrices[:, None], positions=positions, **tuning)
        >>> round(imaging.image(recording, pixels=8, quiet=True).sources[0].azimuth_deg)
        90
    """
    given = [inputs] if isinstance(inputs, str | os.PathLike | Recording) else list(inputs)
    if strange := [item for item in given if not isinstance(item, str | os.PathLike | Recording)]:
        raise InputError(f"inputs must be files or Recordings, not {type(strange[0]).__name__}")
    files = [item for item in given if not isinstance(item, Recording)]
    if missing := [path for path in files if not os.path.lexists(path)]:
        raise InputError(f"{missing[0]}: no such file or Measurement Set")
    sets = [path for path in files if is_visibility_file(path)]
    if sets and len(sets) < len(given):
        raise InputError(f"{sets[0]} holds visibilities, and the other inputs do not; image them separately")
    described: dict[str, Any] = {"station": station, "antenna_set": antenna_set, "subband": subband}
    described |= {"caltable": caltable, "rcu_mode": rcu_mode, "start_time": start_time, "integration": integration}
    described |= {"hba_dipoles": hba_dipoles}
    tuning: dict[str, Any] = {
        "gains": gains,
        "rank": rank,
        "frame": frame,
        "variability": variability,
        "wander": wander,
    }
    selection: dict[str, Any] = {"scan": scan, "window": window, "channel": channel, "time": time, "baseline": baseline}
    selection |= {"uv_range": uv_range, "feed": feed}
    options = Options(
        pixels=pixels,
        field_of_view=field_of_view,
        threshold=threshold,
        false_alarm=false_alarm,
        max_sources=max_sources,
        largest_side=MAX_SYNTHESIS_SIDE if sets else MAX_SIDE,
        **tuning,
    )
    if sets:
        _refuse(described | tuning | {"checkpoint": checkpoint}, "a station's covariance matrices, not to visibilities")
    else:
        chosen = selection | {"max_sources": max_sources, "column": column, "field": field, "apply": apply or None}
        _refuse(chosen, "visibilities: Measurement Sets, UVFITS and uvh5")
    target = resolve_device(device)
    if output is not None:
        require("astro", "astropy", "matplotlib")
        check_folder(Path(output), WRITERS, overwrite=overwrite)
    if sets:
        require("astro", "erfa")
        known = [read_sky_model(path) for path in as_paths(catalogue)]
        reader = open_visibilities(sets, column, field, Selection(**selection), as_paths(apply))
        film = film_visibilities(reader, options, known, target, quiet)
    else:
        evolution = None if checkpoint is None else _load_evolution(checkpoint, target)
        recordings = sorted((item for item in given if isinstance(item, Recording)), key=lambda r: float(r.times[0]))
        if recordings and (files or catalogue or any(value is not None for value in described.values())):
            raise InputError("recordings cannot be mixed with files, or with the options that describe files")
        recordings = recordings or read_recordings(files, catalogue=catalogue, **described)
        if recordings[0].site is not None:
            require("astro", "erfa")
        film = film_recordings(recordings, options, evolution, target, quiet)
    if output is not None:
        write_products(Path(output), film, overwrite=overwrite)
    return film


def _refuse(options: Mapping[str, object], purpose: str) -> None:
    """Fail on an option that was set, and that these inputs would ignore."""
    for key, value in options.items():
        if value != getattr(Options, key, None):
            raise InputError(f"--{key.replace('_', '-')} applies only to {purpose}")


def _load_evolution(path: PathLike, device: torch.device) -> Evolution:
    from torchkf.learn import load_evolution

    trained = load_evolution(path).to(device, torch.float64)
    if trained.order != 1 or trained.descriptors or trained.rate or trained.quantity not in ("", "image"):
        raise InputError(f"{path} was not trained for images; train one on torchkf.imaging.learned.LightCurveData")
    return lambda model, values: trained.attach(model, values=values)
