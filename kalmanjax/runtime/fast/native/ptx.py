"""Compiles one thread's assembly to PTX, and has XLA launch it on an NVIDIA GPU."""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from ... import cache
from ...tracing import warn
from ...versions import internal
from . import link
from .blocks import Code
from .graph import Unsuitable
from .instructions import C_FUNCTIONS

# PTX is portable: the driver compiles it for the card in hand, and keeps the result.
_ARCHITECTURE, _TRIPLE = "sm_60", "nvptx64-nvidia-cuda"
# Small blocks spread a small batch over many multiprocessors, and still fill each with a large one.
_BLOCK = 64
_RUN = """
define private void @run({parameters}, i64 %run) alwaysinline nounwind {{
body:
{body}
  ret void
}}
{declarations}
"""
_KERNEL = """
define ptx_kernel void @kernel({parameters}) nounwind "nvvm.maxntid"="{block}"
    "nvvm.minctasm"="1" {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, {block}
  %number = add i32 %first, %thread
  %run = zext i32 %number to i64
  %has.work = icmp ult i64 %run, {runs}
  br i1 %has.work, label %work, label %end
work:
  call void @run({parameters}, i64 %run)
  br label %end
end:
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
"""
_LIBRARY_CALL = re.compile(rf"@((?:{'|'.join(C_FUNCTIONS)})f?)\(")


def one_run(code: Code, buffers: Sequence[str]) -> str:
    """The definition of `@run`, which takes these buffers and the number of the run."""
    link.check_length(code)
    parameters = ", ".join(f"ptr {name}" for name in buffers)
    return _RUN.format(parameters=parameters, body=code.body, declarations=code.declarations)


def kernel(code: Code, buffers: Sequence[str], runs: int) -> tuple[str, str]:
    """The name and the PTX of a kernel with a thread for each run."""
    parameters = ", ".join(f"ptr noalias {name}" for name in buffers)
    text = one_run(code, buffers) + _KERNEL.format(parameters=parameters, block=_BLOCK, runs=runs)
    name = "kalmanjax_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    key = name, _ARCHITECTURE, llvm.llvm_version_info
    if (compiled := cache.read(key)) is None:
        cache.write(key, compiled := _compiled(text.replace("@kernel(", f"@{name}(")).encode())
    return name, compiled.decode()


def launcher(code: Code, buffers: Sequence[str], runs: int) -> Callable[..., Sequence[Any]]:
    """The kernel as a JAX function of the results' types and the operands."""
    name, text = kernel(code, buffers, runs)
    extents = {"grid_x": -(-runs // _BLOCK), "grid_y": 1, "grid_z": 1}
    extents |= {"block_x": _BLOCK, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    settings = {axis: np.int32(value) for axis, value in extents.items()}

    def launch(types: Sequence[Any], *operands: Any) -> Sequence[Any]:
        call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", types)
        return call(*operands, name=name, kernel_type="ptx", kernel_data=text, **settings)

    return launch


@functools.cache
def _target() -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    # Straight-line strength reduction, which only GPU targets run, takes minutes on long code.
    llvm.set_option("kalmanjax", "-opt-disable=slsr")
    return llvm.Target.from_triple(_TRIPLE)


def _compiled(text: str) -> str:
    text, calls = _LIBRARY_CALL.subn(r"@__nv_\1(", text)
    with link.lock:
        machine = _target().create_target_machine(_ARCHITECTURE)
        # A context that was used before would not heed the option.
        context = llvm.create_context()
        modules = [llvm.parse_assembly(text, context)]
        modules += [llvm.parse_bitcode(_libdevice(), context)] if calls else []
        for module in modules:
            module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        module = modules[0]
        module.verify()
        for library in modules[1:]:
            module.link_in(library)
        for function in module.functions:
            if function.name.startswith("__nv_") and not function.is_declaration:
                function.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        return machine.emit_assembly(module)


@functools.cache
def _libdevice() -> bytes:
    """NVIDIA's mathematical functions, which come with `jax[cuda]` or with the CUDA toolkit."""
    cuda_path = internal("lib").cuda_path
    roots = cuda_path, os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda"
    for root in filter(None, roots):
        if (path := Path(root, "nvvm/libdevice/libdevice.10.bc")).is_file():
            return path.read_bytes()
    warn("the GPU's fast path is off, since libdevice was not found: set CUDA_HOME to the toolkit")
    raise Unsuitable("no libdevice")
