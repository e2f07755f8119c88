"""Hands whole sequences to the compiled CPU kernels where they apply."""

from torchkf.filters.compiled.linear import run_linear

__all__ = ["run_linear"]
