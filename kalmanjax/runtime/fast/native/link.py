"""Compiles assembly for this processor, as a handler of XLA's foreign calls or a C function."""

import ctypes
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from ... import cache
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
define private void @work(ptr %frame, i64 %thread) noinline nounwind {{
body:
{buffers}
{body}
  ret void
}}
; A job is a frame and the number of a thread, which starts the one before it.
define private ptr @threads(ptr %job) nounwind {{
  %frame = load ptr, ptr %job
  %thread.place = getelementptr i8, ptr %job, i64 8
  %thread = load i64, ptr %thread.place
  %next = alloca [3 x i64]
  %is.last = icmp eq i64 %thread, 0
  br i1 %is.last, label %alone, label %start
start:
  %before = sub i64 %thread, 1
  %before.place = getelementptr i8, ptr %next, i64 8
  %handle.place = getelementptr i8, ptr %next, i64 16
  store ptr %frame, ptr %next
  store i64 %before, ptr %before.place
  %error = call i32 @pthread_create(ptr %handle.place, ptr null, ptr @threads, ptr %next)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %beside, label %instead
beside:
  call void @work(ptr %frame, i64 %thread)
  %handle = load ptr, ptr %handle.place
  call i32 @pthread_join(ptr %handle, ptr null)
  ret ptr null
instead:
  call ptr @threads(ptr %next)
  br label %alone
alone:
  call void @work(ptr %frame, i64 %thread)
  ret ptr null
}}
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
define ptr @{name}(ptr %frame) nounwind {{
  %job = alloca [2 x i64]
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
  %count = load i32, ptr %counts
  %wide = sext i32 %count to i64
  %thread = sub i64 %wide, 1
  %thread.place = getelementptr i8, ptr %job, i64 8
  store ptr %frame, ptr %job
  store i64 %thread, ptr %thread.place
  call ptr @threads(ptr %job)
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

HAS_RECENT_LLVM = llvm.llvm_version_info >= (20,)
IS_POSSIBLE = os.name == "posix" and sys.maxsize > 2**32 and HAS_RECENT_LLVM

lock = threading.RLock()
# A loop that carries thousands of entries has few operations, but stalls LLVM.
_MOST_LINES = 300_000
# Compiled programs may call a handler at any time, so its code is never freed.
_engines: dict[str, Any] = {}
objects: dict[str, bytes] = {}


@functools.cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # LLVM would end the process for a function that it cannot find.
    library = ctypes.CDLL(None)
    for name in (*C_FUNCTIONS, "round"):
        if not (hasattr(library, name) and hasattr(library, f"{name}f")):
            raise Unsuitable(f"the C library has no {name}")
    if not hasattr(library, "pthread_create"):
        raise Unsuitable("the C library has no threads")
    return llvm.Target.from_triple(llvm.get_process_triple())


def handler(code: Code, inputs: int, outputs: int) -> str:
    """The name by which `jax.ffi.ffi_call` runs this code.

    Its last operand is the counts of `batch`, and its last result is scratch space.
    """
    lists = {
        _ARGUMENTS: [*(f"in{i}" for i in range(inputs)), "counts"],
        _RESULTS: [*(f"out{i}" for i in range(outputs)), "scratch"],
    }
    buffers = "\n".join(
        f"%{name} = call ptr @data(ptr %frame, i64 {place}, i64 {8 * i})"
        for place, names in lists.items()
        for i, name in enumerate(names)
    )
    return load_handler(*_compiled(_HANDLER, code, buffers))


def load_handler(name: str, compiled: bytes) -> str:
    """Make a compiled handler known to XLA."""
    with lock:
        if name not in _engines:
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(_address(name, compiled)))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
    return name


def plain_function(code: Code, result: jax.ShapeDtypeStruct) -> Callable[[bytes], np.ndarray]:
    """A Python function that runs code with one operand and one result, without JAX."""
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 3)(
        _address(*_compiled(_PLAIN_FUNCTION, code))
    )
    dtype = result.dtype
    output = ctypes.c_char * (result.size * dtype.itemsize)
    scratch = ctypes.c_char * code.scratch_bytes

    def call(operand: bytes) -> np.ndarray:
        run(operand, filled := output(), scratch())
        return np.frombuffer(filled.raw, dtype)

    return call


def check_length(code: Code) -> None:
    if code.body.count("\n") > _MOST_LINES:
        raise Unsuitable("too much code")


def _compiled(template: str, code: Code, buffers: str = "") -> tuple[str, bytes]:
    """The name of the function, and its object file."""
    check_length(code)
    parts = {"buffers": buffers, "body": code.body, "declarations": code.declarations}
    # Named by its text, so that a program from JAX's persistent cache finds the same code.
    name = (
        "kalmanjax_" + hashlib.sha256(template.format(name="", **parts).encode()).hexdigest()[:32]
    )
    with lock:
        if name not in objects:
            key = name, processor()
            if (compiled := cache.read(key)) is None:
                cache.write(key, compiled := _object(template.format(name=name, **parts)))
            objects[name] = compiled
    return name, objects[name]


def _address(name: str, compiled: bytes) -> int:
    with lock:
        if name not in _engines:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(compiled))
            engine.finalize_object()
            _engines[name], objects[name] = engine, compiled
        return _engines[name].get_function_address(name)


@functools.cache
def processor() -> tuple[Any, ...]:
    """All that an object file depends on, besides its text."""
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), features, llvm.get_process_triple(), llvm.llvm_version_info


def register_width() -> int:
    """In double-precision numbers. Narrower registers are taken in pairs."""
    return 8 if "+avx512f" in processor()[1] else 4


def _machine() -> Any:
    return _target().create_target_machine(*processor()[:2], jit=True)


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
