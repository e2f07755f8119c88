"""Estimators and trained filters."""
