"""What kernels ask of the processor besides arithmetic: its registers, cache and float mode."""

import platform
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from kspy.jit.simd import intrinsic

_FLUSH_BITS = 0x8040  # flush-to-zero and denormals-are-zero
_INT32 = ir.IntType(32)


@cache
def has_wide_registers() -> bool:
    """Whether the processor has 32 vector registers of a cache line each, as AVX-512 gives."""
    return bool(binding.get_host_cpu_features().get("avx512f"))


@intrinsic
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Start to bring the cache line of pointer[index] into the second cache. Any index is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(pointer, types.int64), lower


def _float_mode(builder: Any, new: Callable[[Any], Any]) -> Any:
    """Change x86's MXCSR register, and return what it was. Other processors are left alone."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return _INT32(0)
    memory = cgutils.alloca_once(builder, _INT32)
    pointer = builder.bitcast(memory, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    read, write = (
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr")
        for name in ("st", "ld")
    )
    builder.call(read, [pointer])
    builder.store(new(old := builder.load(memory)), memory)
    builder.call(write, [pointer])
    return old


@intrinsic
def flush_subnormals(typing: Any) -> Any:
    """Take subnormal numbers for zero in this thread, and return the mode to restore.

    Gaussians' tails reach them in single precision, and Intel's processors take a hundred cycles
    for each.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _float_mode(builder, lambda old: builder.or_(old, _INT32(_FLUSH_BITS)))

    return types.int32(), lower


@intrinsic
def restore_mode(typing: Any, mode: Any) -> Any:
    """Undo `flush_subnormals`. A kernel must call this before it returns."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _float_mode(builder, lambda _: values[0])

    return types.void(types.int32), lower
