"""The imager of visibilities, for any interferometer that tracks a phase centre."""
