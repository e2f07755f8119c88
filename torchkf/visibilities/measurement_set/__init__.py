"""Measurement Sets, read and written through casacore."""
