"""Compiled CPU kernels. Each has a pure-torch twin that the tests hold it to."""
