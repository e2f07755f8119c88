"""The reader under the name that it has for Measurement Sets."""

from torchkf.visibilities.reader import VisibilityReader


class MeasurementSet(VisibilityReader):
    """One or several Measurement Sets, read as one observation. The arguments are those of `VisibilityReader`."""
