"""Visibility files, sky models, array layouts and H5parm files. See docs/reference/radio-formats.md."""

from torchkf.visibilities.measurement_set.reader import MeasurementSet
from torchkf.visibilities.measurement_set.writer import write_measurement_set
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.selection import Selection
from torchkf.visibilities.sky.reader import read_sky_model
from torchkf.visibilities.sky.writer import write_sky_model
from torchkf.visibilities.solutions.h5parm import read_h5parm, write_h5parm

__all__ = [
    "MeasurementSet",
    "Selection",
    "VisibilityReader",
    "read_h5parm",
    "read_sky_model",
    "write_h5parm",
    "write_measurement_set",
    "write_sky_model",
]
