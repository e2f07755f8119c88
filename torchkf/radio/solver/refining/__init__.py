"""The second pass, on the journal alone: fit the process noise, filter and smooth."""
