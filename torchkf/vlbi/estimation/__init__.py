"""From observed-minus-computed delays to Earth orientation: the filter, its editing, and least squares."""
