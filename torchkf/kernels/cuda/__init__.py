"""The same recursions as CUDA kernels: a whole pass is one launch, with a thread for each sequence."""


class GpuError(RuntimeError):
    """A kernel could not be built, loaded or launched."""
