"""Checks of whether a filter's errors are as large, and as random, as it says."""

from torchkf.diagnostics.consistency import Innovations, Whiteness, innovations, nees, nis, whiteness
from torchkf.diagnostics.plots import plot_track

__all__ = ["Innovations", "Whiteness", "innovations", "nees", "nis", "plot_track", "whiteness"]
