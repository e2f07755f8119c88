"""A stand-in GPU: CPU tensors take the CUDA path, through NVIDIA's real bindings, to a mock of the driver library.

The mock compiles the PTX that it is given by way of C, and runs the threads one after another.
`CC` names the compiler for that: tcc is far quicker than the usual ones on such long functions.
As a program, this is the child process of the trial.
"""

import ctypes
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import traceback
import types
from pathlib import Path

import pytest
import torch

from tests.kernels.ptx_to_c import translate
from torchkf.filters.compiled import eligibility, trial

STREAM = 0x5EED
DRIVER = """
#include <dlfcn.h>
#include <stdint.h>
static __thread int depth;
void *(*compile)(const char *);
long launches;
int cuInit(unsigned flags) { return 0; }
int cuDriverGetVersion(int *version) { *version = 13000; return 0; }
int cuDeviceGet(int *device, int index) { *device = index; return 0; }
int cuDevicePrimaryCtxRetain(void **context, int device) { *context = &launches; return 0; }
int cuCtxPushCurrent(void *context) { depth++; return context == &launches ? 0 : 201; }
int cuCtxPopCurrent(void **context) { *context = &launches; return depth-- > 0 ? 0 : 201; }
int cuModuleLoadData(void **module, const char *text) { return !depth ? 201 : (*module = compile(text)) ? 0 : 218; }
int cuModuleGetFunction(void **function, void *module, const char *name) { *function = dlsym(module, "run"); return 0; }
int cuLaunchKernel(void (*run)(unsigned, unsigned, void **), unsigned gx, unsigned gy, unsigned gz, unsigned bx,
                   unsigned by, unsigned bz, unsigned shared, void *stream, void **parameters, void **extra) {
  if (!depth || (uintptr_t)stream != 0x5EED || gy * gz * by * bz != 1 || bx > 1024 || extra) return 1;
  launches++; run(gx, bx, parameters); return 0;
}
int cuGetProcAddress_v2(const char *name, void **address, int version, uint64_t flags, int *status) {
  *address = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name); return 0;
}
"""


class MockGpu:
    """``modules`` has the PTX of each kernel that was loaded."""

    def __init__(self):
        self._folder, self.modules = tempfile.TemporaryDirectory(), []
        self.edit = lambda ptx: ptx
        self._library = self._built(DRIVER, "cc", "-Wl,-soname,libcuda.so.1", "-Wl,-Bsymbolic")
        self._callback = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)(self._load)
        ctypes.c_void_p.in_dll(self._library, "compile").value = ctypes.cast(self._callback, ctypes.c_void_p).value

    @property
    def launches(self):
        return ctypes.c_long.in_dll(self._library, "launches").value

    def _built(self, source, compiler, *flags):
        path = Path(self._folder.name, hashlib.sha256(source.encode()).hexdigest()[:16] + ".so")
        if not path.exists():
            command = [
                *compiler.split(),
                "-xc",
                "-",
                "-shared",
                "-fPIC",
                "-fwrapv",
                "-fno-strict-aliasing",
                "-w",
                "-o",
                path,
                *flags,
                "-lm",
                "-ldl",
            ]
            subprocess.run(command, input=source.encode(), check=True)
        return ctypes.CDLL(str(path))

    def _load(self, text):
        self.modules.append(text.decode())
        edited = self.edit(text.decode())
        try:
            return edited and self._built(translate(edited), os.environ.get("CC", "cc"))._handle
        except Exception:  # ctypes would hand the driver a stray pointer
            traceback.print_exc()
            return None

    def install(self, patch):
        patch.setattr(eligibility, "is_on_gpu", lambda tensor: True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
        patch.setattr(torch.cuda, "current_stream", lambda device: types.SimpleNamespace(cuda_stream=STREAM))
        patch.setattr(torch.cuda, "get_device_name", lambda device: "mock")
        patch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
        patch.setattr(trial, "COMMAND", [sys.executable, "-m", "tests.kernels.mock_gpu"])


the_gpu = functools.cache(MockGpu)

if __name__ == "__main__":
    patch = pytest.MonkeyPatch()
    the_gpu().install(patch)
    patch.setattr(trial, "CHECKS", trial.CHECKS[:1])
    patch.setattr(trial, "TIMED_SIZES", [2])
    trial.main()
