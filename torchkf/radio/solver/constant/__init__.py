"""The terms that are constant in time and free in frequency. Their information is block-diagonal over channels."""
