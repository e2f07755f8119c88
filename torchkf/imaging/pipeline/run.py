"""The Python form of ``torchkf image``."""

import os
from collections.abc import Sequence
from pathlib import Path

import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.folders import check_folder
from torchkf.imaging.io.inputs import PathLike, read_recordings
from torchkf.imaging.io.products import WRITERS, write_products
from torchkf.imaging.pipeline.conditioning import GainMode
from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.pipeline.filming import film_recordings
from torchkf.imaging.pipeline.options import Frame, Options
from torchkf.imaging.pipeline.tracker import Evolution
from torchkf.imaging.recording import Recording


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
) -> Film:
    """Film the sky from covariance data, and write the cube, the tables and the pictures into the folder ``output``.

    Args:
        inputs: files, or recordings. The options from ``station`` to ``catalogue`` are those of `read_recordings`.
        gains: ``auto`` keeps stored gains that focus the image, and otherwise solves on the known sources.
        pixels: the side of the model and of the cube. By default the model has about one pixel a beam, the cube four.
        rank: the modes of a low-rank covariance, which is the default past 3,000 pixels.
        field_of_view: degrees across, about the zenith.
        frame: the cube's pixels follow the stars (``sky``) or the ground (``local``).
        threshold: standard deviations that make a transient.
        variability: a source's relative change of power in one second.
        wander: its change of direction in one second, in beams.
        checkpoint: an image evolution trained by ``torchkf fit``.
    """
    options = Options(
        gains=gains,
        pixels=pixels,
        rank=rank,
        field_of_view=field_of_view,
        frame=frame,
        threshold=threshold,
        variability=variability,
        wander=wander,
    )
    target = resolve_device(device)
    if output is not None:
        require("astro", "astropy", "matplotlib")
        check_folder(Path(output), WRITERS, overwrite=overwrite)
    evolution = None if checkpoint is None else _load_evolution(checkpoint, target)
    given = [inputs] if isinstance(inputs, str | os.PathLike | Recording) else list(inputs)
    if strange := [item for item in given if not isinstance(item, str | os.PathLike | Recording)]:
        raise InputError(f"inputs must be files or Recordings, not {type(strange[0]).__name__}")
    recordings = sorted((item for item in given if isinstance(item, Recording)), key=lambda item: float(item.times[0]))
    described = [station, antenna_set, subband, caltable, rcu_mode, start_time, integration, catalogue or None]
    if recordings and (len(recordings) < len(given) or any(value is not None for value in described)):
        raise InputError("recordings cannot be mixed with files, or with the options that describe files")
    recordings = recordings or read_recordings(
        [item for item in given if not isinstance(item, Recording)],
        station=station,
        antenna_set=antenna_set,
        subband=subband,
        caltable=caltable,
        rcu_mode=rcu_mode,
        start_time=start_time,
        integration=integration,
        catalogue=catalogue,
    )
    if recordings[0].site is not None:
        require("astro", "erfa")
    film = film_recordings(recordings, options, evolution, target, quiet)
    if output is not None:
        write_products(Path(output), film, overwrite=overwrite)
    return film


def _load_evolution(path: PathLike, device: torch.device) -> Evolution:
    from torchkf.learn import load_evolution

    trained = load_evolution(path).to(device, torch.float64)
    if trained.order != 1 or trained.descriptors or trained.rate or trained.quantity not in ("", "image"):
        raise InputError(f"{path} was not trained for images; train one on torchkf.imaging.learned.LightCurveData")
    return lambda model, values: trained.attach(model, values=values)
