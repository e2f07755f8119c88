"""Round-off in each form of the filter."""
