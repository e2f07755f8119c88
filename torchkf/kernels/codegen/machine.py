"""Compiles IR for this processor and loads the machine code."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import llvmlite
import llvmlite.binding as llvm

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


@functools.cache
def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform; the processor's name then implies them
        return ""


@functools.cache
def vector_bytes() -> int:
    """The size of this processor's widest vector register."""
    features = _features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def compile_ir(ir: str) -> bytes:
    machine = _target_machine()
    module = llvm.parse_assembly(ir, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The IR is already vectorised and unrolled as intended. It only needs tidying, which is much quicker than -O2.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def target() -> str:
    """What machine code depends on, besides its IR."""
    return "\n".join([llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), _features()])


def load(machine_code: bytes) -> Callable[[int, int | None], int]:
    """Its function ``kernel``. Calling that releases the GIL."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    function = _SIGNATURE(engine.get_function_address("kernel"))
    function.engine = engine  # type: ignore[attr-defined]  # the code lives only as long as its engine
    return function
