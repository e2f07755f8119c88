"""What a tracking step asks of a device: its launches and its waits, counted on a stand-in that holds values."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.common import markdown_table, settings
from torchkf.radio import Calibrator, Scenario, simulate

DEVICE = torch.device("meta")
# Operators that make the host wait on CUDA, since it needs a value, a result's size or an error code.
_WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount", "_unique2"}
_WAITING |= {"unique_dim", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Settings:
    """A case is what is solved for, the number of stations, and the `Scenario.timescale` of the changes."""

    cases: list[tuple[str, int, float]]
    steps: int
    channels: int


class OnDevice(Tensor):
    """Says that it is on `DEVICE`, and keeps its values in a tensor of the host."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, held: Tensor) -> "OnDevice":
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)  # type: ignore[arg-type]
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:
        raise RuntimeError("the stand-in device works only inside stand_in()")


def _items(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _each(function: Any, kind: type, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_each(function, kind, x) for x in value])
    return function(value) if isinstance(value, kind) else value


def _held(value: Any) -> Any:
    return _each(lambda x: x.held, OnDevice, value)


class Counts(TorchDispatchMode):
    """Runs the device's operators on the host and counts them. Like CUDA, it refuses to mix the two."""

    launches = waits = copies = 0  # the last are those to or from the host

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = [x for part in (*args, *kwargs.values()) for x in _items(part) if isinstance(x, Tensor)]
        ours, target = any(x.is_meta for x in tensors), kwargs.get("device")
        if not ours and target != DEVICE:
            return operator(*args, **kwargs)
        if any(x.is_meta and not isinstance(x, OnDevice) for x in tensors):
            raise RuntimeError(f"{operator} was given a tensor that has lost its values")
        # The conjugate is a view with a flag, which the stand-in cannot carry, so it counts as a launch here.
        operator = torch.ops.aten._conj_physical.default if operator is torch.ops.aten._conj.default else operator
        name = operator.overloadpacket.__name__
        stays, hosted = target in (None, DEVICE), [x for x in tensors if not isinstance(x, OnDevice) and x.ndim]
        indexes = name in _INDEXING and isinstance(args[0], OnDevice)
        if ours and hosted and name != "copy_" and not indexes:
            raise RuntimeError(f"{name} mixes tensors of the device and of the host")
        masks = indexes and any(x is not None and x.dtype == torch.bool for x in args[1])
        crosses = (bool(hosted) or not stays) and "empty" not in name
        self.copies += crosses
        self.waits += name in _WAITING or masks or (crosses and not kwargs.get("non_blocking"))
        self.launches += not (operator.is_view or name == "_unsafe_view" or "empty" in name)
        kwargs = {key: _held(x) for key, x in kwargs.items()} | ({"device": "cpu"} if target else {})
        result = operator(*map(_held, args), **kwargs)
        if name.endswith("_") and not name.endswith("__"):
            return args[0]
        return _each(OnDevice, Tensor, result) if stays else result


class _HostValues(TorchFunctionMode):
    """The functions that pass values to or from Python, which never reach an operator."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        ours = bool(args) and isinstance(args[0], OnDevice)
        if ours and (name == "tolist" or (name == "numpy" and kwargs.get("force"))):
            return function(args[0].cpu(), **kwargs)
        if ours and name == "new_tensor":
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if not ours and name in ("tensor", "as_tensor") and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if ours and name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = (args[0], tuple(torch.tensor(x) if isinstance(x, list) else x for x in index), *args[2:])
        if ours and name == "__setitem__" and not isinstance(args[2], Tensor):
            args = (*args[:2], torch.full((), args[2], dtype=args[0].dtype, device=DEVICE))
        return function(*args, **kwargs)


@contextmanager
def stand_in() -> Iterator[Counts]:
    """Inside, `DEVICE` is a device with values, without gradients."""
    with torch.no_grad(), _HostValues(), Counts() as counts:
        yield counts


def each_step(calibrator: Calibrator, steps: Any, counts: Counts) -> list[tuple[int, int]]:
    """The launches and waits of feeding each step, once its data are on the device."""
    found = []
    for step in (step.to(DEVICE) for step in steps):
        counts.launches = counts.waits = 0
        calibrator.feed(step)
        found.append((counts.launches, counts.waits))
    return found


def main() -> None:
    options, rows = settings(Settings, __file__), []
    sizes = {"steps": options.steps, "channels": options.channels}
    for solve, stations, timescale in options.cases:
        run = simulate(Scenario(effects=solve, stations=stations, timescale=timescale, **sizes))  # type: ignore[arg-type]
        steps = list(run)
        with stand_in() as counts, Calibrator(run.observation.to(DEVICE), run.sky, solve) as calibrator:
            first, *found = each_step(calibrator, steps, counts)
        launches, waits = zip(*found, strict=True)
        again = [number for number, count in enumerate(waits, 1) if count > 1]
        rows.append([solve, stations, timescale, min(launches), max(launches), max(waits), str(again), *first])
    header = [
        "solving",
        "stations",
        "timescale, s",
        "launches: least",
        "most",
        "most waits",
        "steps with more than one",
    ]
    print(markdown_table([*header, "launches to lock on", "waits"], rows))


if __name__ == "__main__":
    main()
