"""A hint to the processor, for compiled loops that know which memory they will read next."""

from functools import cache
from typing import Any

import numpy as np


def prefetch(array: np.ndarray, index: int) -> None:
    """Start to load `array[index]` of a contiguous array into the cache. Any index is safe, and nothing waits."""


@cache
def enable_prefetch() -> None:
    """Teach Numba `prefetch`. Call this before a loop that uses it is compiled."""
    from llvmlite import ir
    from numba import types
    from numba.extending import lower_builtin, type_callable

    type_callable(prefetch)(lambda context: lambda array, index: types.void)

    @lower_builtin(prefetch, types.Array, types.Integer)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(8).as_pointer())
        # For reading, into every level of the cache, as data.
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), [address, *flags])
        return context.get_dummy_value()
