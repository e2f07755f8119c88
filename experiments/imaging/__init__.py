"""Accuracy and speed of the imager, and its two papers."""
