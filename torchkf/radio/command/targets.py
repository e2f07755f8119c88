"""The fields of the data, each with its model: the user's, or else a point source."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from torchkf._support.errors import InputError
from torchkf.radio.beam import with_beam
from torchkf.radio.command.options import RunInputs
from torchkf.radio.solver.fields import Target
from torchkf.radio.solver.source import Steps, StepSource
from torchkf.visibilities.data import Field, Visibilities
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.sky.calibrators import default_sky
from torchkf.visibilities.sky.model import SkyModel


def targets_of(
    data: StepSource, sky: SkyModel | None, inputs: RunInputs, *, beam_is_term: bool = False
) -> list[Target]:
    """One for each field. With the beam, the steps bring their model, unless the beam is a term of the chain."""
    observation = data.observation
    fields = observation.fields or (Field(0, "", observation.phase_centre),)
    if isinstance(data, VisibilityReader):
        data.check_sky(sky)
    elif len(fields) > 1:
        raise InputError("several fields can be solved only from files")
    names = [field.name.strip() or str(field.number) for field in fields]
    skies = [sky] if len(fields) == 1 else _shared_out(sky, fields)
    targets = []
    for number, (field, name, own) in enumerate(zip(fields, names, skies, strict=True)):
        target = _target(
            name if names.count(name) == 1 else f"{name} ({field.number})", number, field, own, data, inputs
        )
        if inputs.beam and not beam_is_term:
            assert isinstance(data, VisibilityReader)
            assert target.sky is not None
            target = replace(target, source=_of_field(with_beam(data, target.sky), data, number), sky=None)
        targets.append(target)
    return targets


def _of_field(source: StepSource, data: StepSource, number: int) -> StepSource:
    if not isinstance(data, VisibilityReader) or len(data.observation.fields) == 1:
        return source
    return Steps(source, (data.step_fields == number).nonzero()[:, 0].tolist(), data.observation.for_field(number))


def _target(name: str, number: int, field: Field, sky: SkyModel | None, data: StepSource, inputs: RunInputs) -> Target:
    source = _of_field(data, data, number)
    if sky is not None:
        return Target(name, source, sky, "the sky model")
    if inputs.model_column is not None or not inputs.paths:
        first = next(iter(source.steps(0, 1)), None)
        if first is None or first.model is not None:
            # CASA leaves 1 Jy in the model column of a field whose flux is yet to be found.
            unit = first is not None and first.model is not None and bool(first.model.eq(first.model.ne(0)).all())
            return Target(
                name, source, None, f"the column {inputs.model_column}" if inputs.paths else "given", not unit
            )
    band = data.all_frequencies if isinstance(data, VisibilityReader) else data.observation.frequencies.cpu()
    sky, standard = default_sky(field, band)
    return Target(name, source, sky, standard or "a point source", known=standard is not None, assumed=True)


def _shared_out(sky: SkyModel | None, fields: tuple[Field, ...]) -> list[SkyModel | None]:
    """Each patch goes to the nearest field."""
    if sky is None:
        return [None] * len(fields)
    ra, dec = sky.patch_directions[sky.patch].unbind(-1)
    centres = torch.tensor([field.phase_centre for field in fields]).to(ra)[..., None]
    cosines = dec.sin() * centres[:, 1].sin() + dec.cos() * centres[:, 1].cos() * (ra - centres[:, 0]).cos()
    # Two fields at one place share their sources.
    members = cosines >= cosines.amax(0) - 1e-12
    return [sky.select(own.nonzero()[:, 0]) if own.any() else None for own in members]


def in_time_order(targets: Sequence[Target]) -> Iterator[Visibilities]:
    """The steps of all the fields, numbered as in the data."""
    steps = heapq.merge(*(target.source.steps(0, None) for target in targets), key=lambda step: step.time)
    return (replace(step, step=number) for number, step in enumerate(steps))
