"""Vector operations, which keep kernels quick both compiled and interpreted.

Each is a plain NumPy function, which interpreted kernels call, followed by the LLVM instructions
that stand for it in compiled ones. `vectorised` marks a long loop for numba's own vectoriser.
That keeps running sums in memory and checks every loop for aliasing, which is slow for many short
loops: those `load` 32 doubles as one value, which LLVM maps onto vector registers. Arrays are
C-ordered. Offsets are flat, and compiled code does not check them.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 32

_FLAGS = ("contract",)
_INDEX = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("distglasso.vector")


_VECTOR = _Vector()


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _compiles(function: Callable[..., Any], result: Any, *kinds: Any) -> Callable[..., None]:
    """Register the instructions for `function`. A kind is a numba type, or a test of an array."""

    def register(build: Callable[..., Any]) -> None:
        def typer(*given: Any) -> Any:
            pairs = list(zip(kinds, given, strict=True))
            if all(isinstance(kind, types.Type) or kind(own) for kind, own in pairs):
                return result(*(k if isinstance(k, types.Type) else own for k, own in pairs))
            return None

        typer.pysig = inspect.signature(function)  # type: ignore
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(build)

    return register


def _floats(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and kind.dtype in types.real_domain


def _doubles(kind: Any) -> bool:
    return _floats(kind) and kind.dtype == types.float64


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), width)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _pick(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    )


def vectorised(count: int) -> list[Any]:
    """`range(count)` for a loop whose turns are independent. NumPy takes them all as one slice.

    Such a loop branches only through `where`, and what it adds up is read through `total`.
    """
    return [slice(count)]


@_compiles(vectorised, types.range_state64_type, types.int64)
def _vectorised(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_function(range, signature)(builder, args)


def total(terms: Any) -> float:
    return np.add.reduce(terms, None)


@_compiles(total, types.float64, types.float64)
def _total(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return args[0]


def where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(condition, chosen, other)


@_compiles(where, types.float64, types.boolean, types.float64, types.float64)
def _where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.select(*args)


def load(array: np.ndarray, offset: Any) -> np.ndarray:
    return array.ravel()[offset : offset + WIDTH].copy()


@_compiles(load, _VECTOR, _doubles, types.intp)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(
        _address(context, builder, signature.args[0], args[0], args[1], WIDTH), align=8
    )


def store(array: np.ndarray, offset: Any, value: Any) -> None:
    array.ravel()[offset : offset + WIDTH] = value


@_compiles(store, types.void, _doubles, types.intp, _VECTOR)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _address(context, builder, signature.args[0], args[0], args[1], WIDTH)
    builder.store(args[2], address, align=8)
    return context.get_dummy_value()


def repeat(value: float) -> Any:
    """A vector of equal values. NumPy broadcasts the number itself."""
    return value


@_compiles(repeat, _VECTOR, types.float64)
def _repeat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), 1), None)
    one = builder.insert_element(empty, args[0], _INDEX(0))
    return _pick(builder, one, one, [0] * WIDTH)


def times(left: Any, right: Any) -> Any:
    return left * right


@_compiles(times, _VECTOR, _VECTOR, _VECTOR)
def _times(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fmul(*args)


def times_plus(left: Any, right: Any, rest: Any) -> Any:
    return left * right + rest


@_compiles(times_plus, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
def _times_plus(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fadd(builder.fmul(args[0], args[1], flags=_FLAGS), args[2], flags=_FLAGS)


def transpose(
    source: np.ndarray, start: int, stride: int, target: np.ndarray, offset: int, gap: int
) -> None:
    """Copy a 4 × 4 block with rows `stride` apart to one with columns `gap` apart.

    Both arrays are float64, or both float32.
    """
    for i in range(4):
        at = offset + i * gap
        target.ravel()[at : at + 4] = source.ravel()[start + i : start + 4 * stride : stride]


@_compiles(transpose, types.void, _floats, types.intp, types.intp, _floats, types.intp, types.intp)
def _transpose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def line(side: int, i: int) -> Any:
        array, first, step = args[side : side + 3]
        at = builder.add(first, builder.mul(step, step.type(i)))
        return _address(context, builder, signature.args[side], array, at, 4)

    rows = [builder.load(line(0, i), align=4) for i in range(4)]
    upper, lower = (_pick(builder, rows[i], rows[i + 1], range(8)) for i in (0, 2))
    for i in range(4):
        builder.store(_pick(builder, upper, lower, range(i, 16, 4)), line(3, i), align=4)
    return context.get_dummy_value()
