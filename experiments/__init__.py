"""One script a paper result or benchmark. Run from the repository's root: ``python -m experiments.<name>``."""
