"""Calibration solutions and their files."""
