"""The tracker's passes over the data, with their progress saved."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchkf._support.progress import track
from torchkf.radio.command.options import File, Filtering, Finishing
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.calibrator import Calibrator
from torchkf.radio.solver.evidence.noise import SAMPLING_PERIOD
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.sky.model import SkyModel


class Passes:
    """Runs a `Calibrator` each time it is called. The first pass saves to ``state``, and later ones to folders in it.

    Args:
        band: the frequencies of all ranks, if there are several.
        overlap: whether the steps may be read by a second thread.
        identity: the options that chose the data, which a resumed run must share.
    """

    def __init__(
        self,
        filtering: Filtering,
        finishing: Finishing,
        *,
        state: File | None,
        device: torch.device,
        band: Tensor | None,
        overlap: bool,
        quiet: bool,
        identity: Mapping[str, object],
    ) -> None:
        self._filtering, self._finishing, self._state = filtering, finishing, None if state is None else Path(state)
        self._device, self._band, self._overlap, self._quiet, self._count = device, band, overlap, quiet, 0
        self._identity = identity

    def __call__(
        self, source: StepSource, sky: SkyModel | None, terms: Sequence[JonesTerm], reference: str | None
    ) -> Calibration:
        """Track a field. ``reference`` takes the place of the user's choice."""
        self._count += 1
        state = self._state if self._state is None or self._count == 1 else self._state / f"pass-{self._count}"
        finishing = self._finishing if reference is None else replace(self._finishing, reference=reference)
        if finishing.learned and not any(quantity.spatial for term in terms for quantity in term.quantities):
            finishing = replace(finishing, dynamics="trend", checkpoint=None)  # auto is trying terms without a TEC
        observation = source.observation.to(self._device)
        with Calibrator(
            observation, sky, terms, state=state, band=self._band, identity=self._identity, **vars(self._filtering)
        ) as calibrator:
            if state is not None and self._count == 1 and self._filtering.overwrite and not self._filtering.resume:
                for stale in state.glob("pass-*/tracker.npz"):
                    shutil.rmtree(stale.parent, ignore_errors=True)
            self._feed(calibrator, source)
            return calibrator.finish(quiet=self._quiet, warn=False, **vars(finishing))

    def _feed(self, calibrator: Calibrator, source: StepSource) -> None:
        done = calibrator.steps
        calibrator.check_resumed(source)
        label = "tracking" if self._count == 1 else f"tracking, pass {self._count}"
        with closing(calibrator.feed_all(source.steps(done, None), overlap=self._overlap)) as fed:
            for _ in track(fed, label, total=len(source.observation.times) - done, quiet=self._quiet):
                if self._state is not None and calibrator.steps and calibrator.steps % SAMPLING_PERIOD == 0:
                    calibrator.save()
