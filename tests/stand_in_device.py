"""What a call asks of a device, followed on CPU tensors that have values: its launches, its waits and its graph."""

from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These read a value, or give a result whose shape depends on one.
WAITING = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_unique2", "repeat_interleave"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_matrix_exp"}
WAITING |= {"lift_fresh"}  # a tensor made from Python's or NumPy's numbers, which would be copied from the host


class Queue(TorchDispatchMode):
    """``work`` has a function for each launch, which does it again on the same memory. ``waits`` has their names."""

    _should_skip_dynamo = classmethod(lambda cls: False)

    def __init__(self):
        super().__init__()
        self.work, self.waits = [], []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, result = operator.overloadpacket.__name__, operator(*args, **kwargs or {})
        masked = name.startswith("index") and any(getattr(x, "dtype", 0) == torch.bool for x in tree_leaves(args[1]))
        if name in WAITING or masked:
            self.waits.append(name)
        elif not (operator.is_view or "empty" in name or name == "_unsafe_view"):
            outputs = [x.detach() for x in tree_leaves(result) if isinstance(x, torch.Tensor)]

            def again():
                new = [x for x in tree_leaves(operator(*args, **kwargs or {})) if isinstance(x, torch.Tensor)]
                for output, values in zip(outputs, new, strict=True):
                    if not output._is_zerotensor():
                        output.data.copy_(values)

            self.work.append(again)
        return result

    def replay(self):
        with torch.no_grad():
            for launch in self.work:
                launch()


@contextmanager
def queued(*, capturing=False):
    """Inside, tensors take a device's branches, and with ``capturing`` say that a CUDA graph is being recorded."""
    queue = Queue()

    def counted(name, copy):
        return lambda *args, **kwargs: queue.waits.append(name) or copy(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
        patch.setattr(torch._C, "_len_torch_dispatch_stack", lambda: 0)  # kernels would step aside for the queue
        for name in "cpu", "tolist", *["numpy"] * capturing:
            patch.setattr(torch.Tensor, name, counted(name, getattr(torch.Tensor, name)))
        if capturing:
            patch.setattr(torch.Tensor, "is_cuda", property(lambda _: True))
            patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        with queue:
            yield queue
