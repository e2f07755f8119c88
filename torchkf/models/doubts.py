"""Checks inside a time step, which must not wait for a device."""

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.tracing import has_values, on_host


class Doubts:
    """Those of one call. On a CPU a failed check raises at once; a device is asked when the steps are over."""

    def __init__(self) -> None:
        self._failed: dict[str, Tensor] = {}

    def refuse(self, failed: Tensor, message: str) -> None:
        """The call is to raise `InputError` if any entry is true. Nothing is checked where there are no values."""
        if on_host(failed):
            if failed.any():
                raise InputError(message)
        elif has_values(failed):
            earlier = self._failed.get(message)
            self._failed[message] = failed.any() if earlier is None else failed.any() | earlier

    def settle(self) -> None:
        pending, self._failed = self._failed, {}
        for message, failed in pending.items():
            if failed:
                raise InputError(message)
