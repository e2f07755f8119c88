"""Compiled CPU kernels. Each has a pure-torch twin that the tests hold it to."""

import time

IMPORTED_AT = time.time()
"""A source file that changes after this may differ from the module in memory."""
