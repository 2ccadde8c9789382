"""Compiles assembly for this processor, as a handler of XLA's foreign calls or a C function."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from ...atomic import atomic_write
from .blocks import Code
from .graph import Unsuitable
from .instructions import C_FUNCTIONS

# The offsets are those of the structs in xla/ffi/api/c_api.h, on a 64-bit machine. XLA first calls
# a handler with an extension that asks for its metadata: the version of that interface, 0.3.
_HANDLER = """
define private ptr @field(ptr %struct, i64 %offset) {{
  %place = getelementptr i8, ptr %struct, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}}
define private ptr @data(ptr %frame, i64 %list, i64 %offset) {{
  %buffers = call ptr @field(ptr %frame, i64 %list)
  %buffer = call ptr @field(ptr %buffers, i64 %offset)
  %data = call ptr @field(ptr %buffer, i64 24)
  ret ptr %data
}}
define ptr @{name}(ptr %frame) nounwind {{
  %extension = call ptr @field(ptr %frame, i64 8)
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %extra, label %body
extra:
  %kind.place = getelementptr i8, ptr %extension, i64 8
  %kind = load i32, ptr %kind.place
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %body
describe:
  %metadata = call ptr @field(ptr %extension, i64 24)
  %version = getelementptr i8, ptr %metadata, i64 24
  store <3 x i32> <i32 0, i32 3, i32 0>, ptr %version, align 4
  ret ptr null
body:
{buffers}
{body}
  ret ptr null
}}
{declarations}
"""
_ARGUMENTS, _RESULTS = 72, 112
_PLAIN_FUNCTION = """
define void @{name}(ptr %in0, ptr %out0, ptr %scratch) nounwind {{
body:
{body}
  ret void
}}
{declarations}
"""

IS_POSSIBLE = os.name == "posix" and sys.maxsize > 2**32

_lock = threading.Lock()
# A loop that carries thousands of entries has few operations, but stalls LLVM.
_MOST_LINES = 80_000
# Compiled programs may call a handler at any time, so its code is never freed.
_engines: dict[str, Any] = {}


@functools.cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # LLVM would end the process for a function that it cannot find.
    library = ctypes.CDLL(None)
    for name in (*C_FUNCTIONS, "fmod", "round"):
        if not (hasattr(library, name) and hasattr(library, f"{name}f")):
            raise Unsuitable(f"the C library has no {name}")
    return llvm.Target.from_triple(llvm.get_process_triple())


def call(code: Code, inputs: int, results: list[jax.ShapeDtypeStruct]) -> Callable[..., Any]:
    """A JAX function that runs this code."""
    scratch = jax.ShapeDtypeStruct((code.scratch_bytes,), np.uint8)
    foreign = jax.ffi.ffi_call(handler(code, inputs, len(results)), [*results, scratch])
    return lambda *operands: foreign(*operands)[:-1]


def handler(code: Code, inputs: int, outputs: int) -> str:
    """The name by which `jax.ffi.ffi_call` runs this code. Its last result is scratch space."""
    results = [*(f"out{i}" for i in range(outputs)), "scratch"]
    buffers = "\n".join(
        f"%{name} = call ptr @data(ptr %frame, i64 {place}, i64 {8 * i})"
        for place, names in ((_ARGUMENTS, [f"in{i}" for i in range(inputs)]), (_RESULTS, results))
        for i, name in enumerate(names)
    )

    def register(name: str, address: int) -> None:
        capsule = jax.ffi.pycapsule(ctypes.c_void_p(address))
        jax.ffi.register_ffi_target(name, capsule, platform="cpu")

    return _loaded(_HANDLER, code, buffers, register)[0]


def plain_function(code: Code, result: jax.ShapeDtypeStruct) -> Callable[[bytes], np.ndarray]:
    """A Python function that runs code with one operand and one result, without JAX."""
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 3)(_loaded(_PLAIN_FUNCTION, code)[1])
    dtype = result.dtype
    output = ctypes.c_char * (result.size * dtype.itemsize)
    scratch = ctypes.c_char * code.scratch_bytes

    def call(operand: bytes) -> np.ndarray:
        run(operand, filled := output(), scratch())
        return np.frombuffer(filled.raw, dtype)

    return call


def _loaded(
    template: str, code: Code, buffers: str = "", register: Callable | None = None
) -> tuple[str, int]:
    """The name and the address of the compiled function. A new one is passed to `register`."""
    if code.body.count("\n") > _MOST_LINES:
        raise Unsuitable("too much code")
    # Named by its text, so that a program from JAX's persistent cache finds the same code.
    name = "kalmanjax_" + hashlib.sha256(f"{template}{buffers}{code}".encode()).hexdigest()[:32]
    with _lock:
        if name not in _engines:
            text = template.format(
                name=name, buffers=buffers, body=code.body, declarations=code.declarations
            )
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(_cached_object(text)))
            engine.finalize_object()
            if register is not None:
                register(name, engine.get_function_address(name))
            _engines[name] = engine
        return name, _engines[name].get_function_address(name)


def _processor() -> tuple[str, str]:
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    return _target().create_target_machine(*_processor(), jit=True)


def _object(text: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The graph is already simplified and vectorised, so further passes only take longer.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def _cached_object(text: str) -> bytes:
    """The compiled text, kept beside JAX's persistent cache if that is a local folder."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"] and os.path.isdir(folder)):
        return _object(text)
    origin = (text, _processor(), llvm.get_process_triple(), llvm.llvm_version_info)
    path = Path(folder, "kalmanjax", hashlib.sha256(repr(origin).encode()).hexdigest())
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    compiled = _object(text)
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with atomic_write(path, binary=True) as file:
            file.write(hashlib.sha256(compiled).digest() + compiled)
    return compiled
