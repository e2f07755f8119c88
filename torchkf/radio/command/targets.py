"""The fields of the data, each with its model: the user's, or else a point source."""

import torch

from torchkf._support.errors import InputError
from torchkf.radio.command.options import Inputs
from torchkf.radio.solver.fields import Target
from torchkf.radio.solver.source import Source, Steps
from torchkf.visibilities.data import Field
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.sky.calibrators import default_sky
from torchkf.visibilities.sky.model import SkyModel


def targets_of(data: Source, sky: SkyModel | None, inputs: Inputs) -> list[Target]:
    """One for each field, in the order in which they were named."""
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
        source = data
        if isinstance(data, VisibilityReader) and len(fields) > 1:
            source = Steps(data, (data.step_fields == number).nonzero()[:, 0].tolist(), observation.for_field(number))
        name = name if names.count(name) == 1 else f"{name} ({field.number})"
        targets.append(_target(name, field, source, own, data, inputs))
    return targets


def _target(name: str, field: Field, source: Source, sky: SkyModel | None, data: Source, inputs: Inputs) -> Target:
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


def modelled(data: Source, sky: SkyModel | None, inputs: Inputs) -> Source:
    """The data of all fields, with the model that they were solved against where that is no sky model."""
    return data
