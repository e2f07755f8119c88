import torch


@torch.no_grad()
def disturbed(module, size=0.3, seed=0):
    """The module with its parameters moved at random, as training would."""
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter += size * torch.randn(parameter.shape, dtype=parameter.dtype, generator=generator)
    return module


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def assert_same_result(first, second, **tolerance):
    for name in ("mean", "cov", "log_likelihood"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), **tolerance)
