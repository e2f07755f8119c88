"""Turns a recursion into PTX, the portable assembly that NVIDIA's driver compiles for the GPU at hand."""

from __future__ import annotations

import functools
import hashlib
import json
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

from torchkf.kernels.codegen.cache import cached, identity
from torchkf.kernels.codegen.kernel import Recursion
from torchkf.kernels.codegen.space import Owner
from torchkf.kernels.cuda import GpuError
from torchkf.kernels.cuda.threads import ThreadSpace

OLDEST = 7, 5
"""The compute capability that the PTX is written for. Every later GPU runs it too."""
_TRIPLE = "nvptx64-nvidia-cuda"


class Ptx(NamedTuple):
    """The text of ``kernel(table, workspace)``, the table's slots, and the workspace's numbers a step and task."""

    text: str
    slots: dict[str, Owner | None]
    kept: int


def ptx_of(recursion: Recursion, real: str, sizes: tuple[tuple[str, int], ...]) -> Ptx:
    @functools.cache
    def written() -> tuple[ThreadSpace, str]:
        space = ThreadSpace(real, dict(sizes))
        with space.each_task():
            recursion(space)
        return space, space.module()

    def build() -> bytes:
        space, ir = written()
        return json.dumps(Ptx(_compile(ir), space.slots, space.kept)).encode()

    target = f"{llvmlite.__version__} {_TRIPLE} {OLDEST} {hashlib.sha256(libdevice()).hexdigest()} {real} {sizes}"
    known_by = identity(recursion) or written()[1] + repr(written()[0].slots)
    return Ptx(*json.loads(cached(f"{target}\n{known_by}", build)))


@functools.cache
def libdevice() -> bytes:
    """NVIDIA's mathematical functions, as LLVM code. Triton, which comes with torch's CUDA build, has a copy."""
    for package, place in ("nvidia", "**/libdevice.10.bc"), ("triton", "backends/nvidia/lib/libdevice.10.bc"):
        spec = find_spec(package)
        for folder in (spec and spec.submodule_search_locations) or ():
            for file in sorted(Path(folder).glob(place)):
                return file.read_bytes()
    raise GpuError("libdevice is missing: install the 'cuda' extra, torchkf[cuda]")


def _compile(ir: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(_TRIPLE)
    except RuntimeError as error:
        raise GpuError("this build of llvmlite has no NVPTX target; the one on PyPI has") from error
    machine, context = target.create_target_machine(cpu="sm_{}{}".format(*OLDEST), opt=2), llvm.create_context()
    module, library = llvm.parse_assembly(ir, context), llvm.parse_bitcode(libdevice(), context)
    for part in module, library:
        part.triple, part.data_layout = _TRIPLE, str(machine.target_data)
    module.link_in(library)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != "kernel" and not value.name.startswith("llvm."):
            value.linkage = "internal"
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder, unused = llvm.create_pass_builder(machine, options), llvm.create_new_module_pass_manager()
    unused.add_global_dead_code_eliminate_pass()
    unused.run(module, builder)
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_assembly(module)
