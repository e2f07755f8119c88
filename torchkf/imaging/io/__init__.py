"""Readers and writers of the imager. Nothing here is imported by the numerical code."""
