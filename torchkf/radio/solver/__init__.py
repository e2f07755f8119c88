"""Calibration: lock on and track, fit the process noise, then filter and smooth. See `Calibrator`."""
