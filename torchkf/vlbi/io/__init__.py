"""Readers and writers of VLBI sessions, catalogues and results."""
