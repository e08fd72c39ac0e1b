"""Calls from one kernel to another by its address.

Numba copies a callee into each of its callers, and theirs, and compiles every copy anew. A kernel that is called by
address is compiled once, and only by a process that needs it.
"""

from functools import cache
from typing import Any

from numba import types

from annservice.kernels.llvm.pointers import primitive

_ARGUMENTS = (types.int64, types.int64)


@cache
def address_of(entry: Any) -> int:
    """Of an `entry` that takes a struct's address and an integer, and returns an integer."""
    entry.compile(types.int64(*_ARGUMENTS))
    compiled = entry.overloads[_ARGUMENTS]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@primitive
def call(_: Any, entry_at: Any, struct: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        entry = builder.inttoptr(args[0], convention.get_function_type(types.int64, _ARGUMENTS).as_pointer())
        given = [builder.ptrtoint(args[1], args[2].type), args[2]]
        return convention.call_function(builder, entry, types.int64, _ARGUMENTS, given)[1]

    return types.int64(types.int64, struct, types.int64), emit
