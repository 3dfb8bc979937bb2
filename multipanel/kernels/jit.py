"""The compiler's settings, and a vector of four floats that kernels can compute with.

numba does not turn loops over four interleaved columns into vector instructions by itself. With
these intrinsics, one gather or scatter serves four columns.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Function = TypeVar("Function", bound=Callable[..., Any])

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk where some folder is writable."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to its arrays.

    Those counts are atomic, and in a loop over small groups they cost more than the arithmetic.
    """
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: bool) -> Function:
    jit = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(Function, jit(cache=True)(function))
    except RuntimeError:
        return cast(Function, jit()(function))


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType()


def _repeat(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, scalar, _INT32(lane))
    return vector


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Pointer to element ``args[1]`` of the contiguous array ``args[0]``, counted flat."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, _repeat(builder, count))


def _call(builder: Any, name: str, returns: Any, args: list[Any]) -> Any:
    shape = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """The value in all four lanes."""
    return _LANES(types.float64), lambda context, builder, sig, args: _repeat(builder, args[0])


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """Four floats from the flat position ``at``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_VECTOR)

    return (_LANES(array, types.int64), generate) if _is_flat(array) else None


@_intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Write four floats at the flat position ``at``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.void(array, types.int64, _LANES), generate) if _is_flat(array) else None


@_intrinsic
def load_some(_: Any, array: Any, at: Any, count: Any) -> Any:
    """Like ``load``, but only the first ``count`` lanes are read; the others are zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        operands = [address, _INT32(8), _first_lanes(builder, args[2]), _VECTOR(None)]
        return _call(builder, "llvm.masked.load.v4f64.p0", _VECTOR, operands)

    return (_LANES(array, types.int64, types.int64), generate) if _is_flat(array) else None


@_intrinsic
def store_some(_: Any, array: Any, at: Any, count: Any, value: Any) -> Any:
    """Like ``store``, but only the first ``count`` lanes are written."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        operands = [args[3], address, _INT32(8), _first_lanes(builder, args[2])]
        _call(builder, "llvm.masked.store.v4f64.p0", ir.VoidType(), operands)

    signature = types.void(array, types.int64, types.int64, _LANES)
    return (signature, generate) if _is_flat(array) else None


@_intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch the cache line of the flat position ``at``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *map(_INT32, (0, 3, 1))])

    return types.void(array, types.int64), generate


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _LANES(_LANES, _LANES), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if left == _LANES and right == _LANES:
            return lambda left, right: apply(left, right)
        return None

    overload(symbol)(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
