"""The LOFAR station beam, from EveryBeam, and data whose model is a sky seen through it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.term import JonesTerm, Values
from torchkf.visibilities.data import Visibilities
from torchkf.visibilities.measurement_set.file import SetFile
from torchkf.visibilities.measurement_set.tables import literal_name, table_errors
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.sky.model import SkyModel, uvw_axes

# Sources of a patch that are this close share one value of the beam, as they do by default in DP3.
_NEIGHBOURS = math.radians(60 / 3600)
_GROUP_VALUES = 1 << 23
_KEPT_BYTES = 256 << 20


def coefficients_folder() -> Path | None:
    """Where pip put the dipoles' coefficients. EveryBeam's wheel looks for them where it was built."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("everybeam") or ():
            if file.name == "HamakerHBACoeff.h5":
                return Path(file.locate()).resolve().parent
    return None


class _Stations:
    """EveryBeam's model of the stations of one Measurement Set, as they point for one of its fields."""

    def __init__(self, file: SetFile, field: int) -> None:
        require("beam", "everybeam")
        if folder := coefficients_folder():
            os.environ.setdefault("EVERYBEAM_DATADIR", str(folder))
        # casacore comes first, since it tells EveryBeam's own copy of it where the tables of time and place are.
        from casacore.measures import measures

        import everybeam  # isort: skip

        with file.errors():
            if "LOFAR_ANTENNA_FIELD" not in file.table.keywordnames():
                raise InputError(f"{file.path}: has no LOFAR_ANTENNA_FIELD table, which the LOFAR station beam needs")
            self._pointings = [file.header.direction(field, name) for name in ("DELAY_DIR", "LOFAR_TILE_BEAM_DIR")]
            keywords = file.table.getcolkeywords(file.column)
            self._applied = keywords.get("LOFAR_APPLIED_BEAM_MODE", "None").lower().replace("_", "")
            if self._applied != "none":
                self._pointings.append(tuple(keywords["LOFAR_APPLIED_BEAM_DIR"][key]["value"] for key in ("m0", "m1")))
        with table_errors(file.path, "EveryBeam cannot make a beam from it"):
            self._telescope = everybeam.load_telescope(literal_name(file.path), file.column)
        self.names = [name.strip() for name in file.names]
        self._measures, self._place = measures(), file.positions[np.linalg.norm(file.positions, axis=1).argmax()]

    def response(
        self, time: float, stations: np.ndarray, directions: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """(station, direction, channel, 2, 2) toward J2000 ``directions`` (direction, 2)."""
        station, tile, *toward = self._terrestrial(time, np.concatenate([self._pointings, directions]))
        fixed = stations.astype(np.uint64), frequencies
        full = [self._telescope.station_response(np.array([time]), *fixed, each, station, tile)[0] for each in toward]
        if self._applied == "none":
            return np.stack(full, 1)
        # DP3 took one or both factors of the beam out of the data, as they are in the first of these directions.
        factor = self._telescope.array_factor(time, *fixed, toward[0], station, tile).reshape(full[0].shape)
        undo = {"arrayfactor": np.linalg.pinv(factor), "element": np.linalg.pinv(full[0]) @ factor}
        return undo.get(self._applied, np.linalg.pinv(full[0]))[:, None] @ np.stack(full[1:], 1)

    def _terrestrial(self, time: float, directions: np.ndarray) -> np.ndarray:
        """ITRF unit vectors, by casacore as in DP3."""
        from casacore.quanta import quantity

        convert: Any = self._measures
        convert.do_frame(convert.epoch("UTC", quantity(time, "s")))
        convert.do_frame(convert.position("ITRF", *(quantity(value, "m") for value in self._place.tolist())))
        found = convert.measure(
            convert.direction("J2000", *(quantity(x, "rad") for x in directions.T.tolist())), "ITRF"
        )
        return uvw_axes(*(torch.tensor(found[key]["value"], dtype=torch.float64) for key in ("m0", "m1")))[:, 2].numpy()


class StationBeam(JonesTerm):
    """The response of each LOFAR station: its dipoles, tiles and array factor. It has nothing to solve for.

    It belongs at the sky's end of a chain. If DP3 has already corrected the data for the beam in one direction, this
    is the beam relative to that. EveryBeam computes it, on the CPU and without a gradient.

    Args:
        data: the open Measurement Sets. A station is described by the first that lists it.
        field: which of ``data.observation.fields``.

    Raises:
        InputError: The data are not LOFAR Measurement Sets.
    """

    kind = "full"
    direction_dependent = True

    def __init__(self, data: VisibilityReader, field: int = 0) -> None:
        super().__init__()
        names = [name.strip() for name in data.observation.stations]
        self._count, self._parts = len(names), []
        waiting = set(range(len(names)))
        for index, number in data.catalogue.files_of(field):
            if not isinstance(index.file, SetFile):
                raise InputError(f"{index.file.path}: only a Measurement Set describes the LOFAR station beam")
            if places := [place for place in sorted(waiting) if names[place] in map(str.strip, index.file.names)]:
                stations = _Stations(index.file, number)
                self._parts.append((stations, places, np.array([stations.names.index(names[n]) for n in places])))
                waiting -= set(places)

    def toward(self, time: float, directions: Tensor, frequencies: Tensor) -> Tensor:
        """Matrices (station, direction, channel, 2, 2) toward J2000 unit vectors (direction, 3)."""
        x, y, z = directions.numpy(force=True).T
        angles = np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1)
        response = np.zeros((self._count, len(angles), len(frequencies), 2, 2), np.complex128)
        for stations, places, own in self._parts:
            response[places] = stations.response(time, own, angles, frequencies.numpy(force=True))
        # A station whose elements are all flagged has no response.
        return torch.from_numpy(np.nan_to_num(response, posinf=0, neginf=0)).to(frequencies.device)

    def forward(self, values: Values, frame: Frame) -> Tensor:
        axes = uvw_axes(*frame.directions.lmn.new_tensor(frame.observation.phase_centre))
        return self.toward(frame.time, frame.directions.lmn @ axes, frame.frequencies)


class _Toward(JonesTerm):
    """The beam in directions of its own, one for each of the frame's."""

    kind = "full"
    direction_dependent = True

    def __init__(self, beam: StationBeam, directions: Tensor) -> None:
        super().__init__()
        self.beam, self.directions = beam, directions

    def forward(self, values: Values, frame: Frame) -> Tensor:
        return self.beam.toward(frame.time, self.directions, frame.frequencies)


class BeamedData:
    """A reader whose steps have a ``model``. Its other attributes are the reader's. See `with_beam`."""

    def __init__(self, data: VisibilityReader, sky: SkyModel) -> None:
        self._data, self.observation = data, data.observation
        self._kept: dict[int, Tensor] = {}
        sky = _by_neighbours(sky.to("cpu"))
        centres = uvw_axes(*sky.patch_directions.T)[:, 2]
        size = max(1, _GROUP_VALUES // (4 * math.prod(self.observation.shape[:2])))
        groups = [(sky.select(sky.patch // size == n), part) for n, part in enumerate(centres.split(size))]
        self._equations = []
        for field in range(len(self.observation.fields)):
            beam, observation = StationBeam(data, field), self.observation.for_field(field)
            self._equations.append(
                [
                    MeasurementEquation(
                        observation, part, [_Toward(beam, at)], directions="patch", dtype=torch.complex64
                    )
                    for part, at in groups
                ]
            )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._data, name)

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Visibilities]:
        return self.steps()

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The reader's steps. The first models are kept, since a solver reads its data several times."""
        for step in self._data.steps(start, stop):
            if (model := self._kept.get(step.step)) is None:
                model = torch.zeros_like(step.data)
                for equation in self._equations[step.field]:
                    model += equation({}, step.uvw, step.time)
                if (len(self._kept) + 1) * model.nbytes <= _KEPT_BYTES:
                    self._kept[step.step] = model
            yield replace(step, model=model * (step.weight > 0))


def with_beam(data: VisibilityReader, sky: SkyModel) -> BeamedData:
    """The data, with the sky as the LOFAR stations see it in each step's ``model``, as DP3 predicts it.

    Raises:
        InputError: The data are not LOFAR Measurement Sets.
    """
    return BeamedData(data, sky)


def _by_neighbours(sky: SkyModel) -> SkyModel:
    """The sky with each patch split into clusters, which take the sources near their mean position in file order."""
    vectors, patch = uvw_axes(sky.ra, sky.dec)[:, 2].numpy(force=True), sky.patch.numpy()
    member = np.empty(len(sky), np.int64)
    sums: list[np.ndarray] = []
    order = patch.argsort(kind="stable")
    for waiting in np.split(order, np.flatnonzero(np.diff(patch[order])) + 1):
        member[waiting] = -1
        while len(waiting := waiting[member[waiting] < 0]):
            total, later = np.zeros(3), waiting
            while len(later):
                member[later[0]], total = len(sums), total + vectors[later[0]]
                near = np.flatnonzero(vectors[later[1:]] @ total > math.cos(_NEIGHBOURS) * np.linalg.norm(total))
                later = later[1 + near[0] :] if len(near) else later[:0]
            sums.append(total)
    x, y, z = torch.from_numpy(np.array(sums)).T
    centres = torch.stack([y.atan2(x), z.atan2(x.hypot(y))], -1)
    names = tuple(map(str, range(len(sums))))
    return replace(sky, patch=torch.from_numpy(member), patch_names=names, patch_directions=centres)
