"""Hands whole sequences to the compiled CPU kernels where they apply."""
