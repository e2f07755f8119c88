"""Tracking with angles and attitudes, beside filterpy."""
