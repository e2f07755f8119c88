"""Measurement Sets, sky models, array layouts and H5parm files. See docs/radio-formats.md."""

from torchkf.radio.io.h5parm import read_h5parm, write_h5parm
from torchkf.radio.io.ms_reader import MeasurementSet
from torchkf.radio.io.ms_writer import write_measurement_set
from torchkf.radio.io.sky_reader import read_sky_model
from torchkf.radio.io.sky_writer import write_sky_model

__all__ = [
    "MeasurementSet",
    "read_h5parm",
    "read_sky_model",
    "write_h5parm",
    "write_measurement_set",
    "write_sky_model",
]
