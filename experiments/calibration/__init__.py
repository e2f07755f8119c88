"""Accuracy and speed of the calibrator."""
