"""Vector operations, which keep kernels quick both compiled and interpreted.

Each is a plain NumPy function, which interpreted kernels call, followed by the LLVM instructions
that stand for it in compiled ones. `vectorised` marks a long loop for numba's own vectoriser.
That keeps running sums in memory and checks every loop for aliasing, which is slow for many short
loops: those `load` 32 doubles or 64 singles as one value, which LLVM maps onto vector registers.
Arrays are C-ordered. Offsets are flat, and compiled code does not check them.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

# A vector's bytes, and the doubles in it.
BYTES = 256
WIDTH = BYTES // 8

_FLAGS = ("contract",)
_INDEX, _BYTE = ir.IntType(32), ir.IntType(8).as_pointer()


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"distglasso.vector({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def compiles(function: Callable[..., Any], result: Any, *kinds: Any) -> Callable[..., None]:
    """Register the instructions for `function`.

    A kind is a numba type, or a test of one. The result is a type, or made from the last test's.
    """

    def register(build: Callable[..., Any]) -> None:
        def typer(*given: Any) -> Any:
            pairs = list(zip(kinds, given, strict=True))
            tested = [(kind, own) for kind, own in pairs if not isinstance(kind, types.Type)]
            # Nothing would stop singles from being read as doubles.
            if len({_element(own) for _, own in tested}) > 1 or not all(k(o) for k, o in tested):
                return None
            returned = result if isinstance(result, types.Type) else result(tested[-1][1])
            return returned(*(k if isinstance(k, types.Type) else own for k, own in pairs))

        typer.pysig = inspect.signature(function)  # type: ignore
        type_callable(function)(lambda _: typer)
        lower_builtin(function, types.VarArg(types.Any))(build)

    return register


def _floats(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and kind.dtype in types.real_domain


def _real(kind: Any) -> bool:
    return kind in types.real_domain


def _vector(kind: Any) -> bool:
    return isinstance(kind, _Vector)


def _element(kind: Any) -> Any:
    return getattr(kind, "dtype", kind)


def _vector_of(kind: Any) -> Any:
    return _Vector(_element(kind))


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), width)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def pick(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    )


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start - 64].view(dtype).reshape(shape)


def vectorised(count: int) -> list[Any]:
    """`range(count)` for a loop whose turns are independent. NumPy takes them all as one slice.

    Such a loop branches only through `where`, and what it adds up is read through `total`.
    """
    return [slice(count)]


@compiles(vectorised, types.range_state64_type, types.int64)
def _vectorised(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_function(range, signature)(builder, args)


def itemsize(array: np.ndarray) -> int:
    """As a constant, which numba's own attribute is not."""
    return array.itemsize


@compiles(itemsize, types.intp, _floats)
def _itemsize(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].dtype.bitwidth // 8)


def total(terms: Any) -> float:
    return np.add.reduce(terms, None)


@compiles(total, _element, _real)
def _total(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return args[0]


def where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(condition, chosen, other)


@compiles(where, types.float64, types.boolean, types.float64, types.float64)
def _where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.select(*args)


def load(array: np.ndarray, offset: Any) -> np.ndarray:
    return array.ravel()[offset : offset + BYTES // array.itemsize].copy()


@compiles(load, _vector_of, _floats, types.intp)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    count = signature.return_type.count
    return builder.load(
        address(context, builder, signature.args[0], args[0], args[1], count), align=4
    )


def store(array: np.ndarray, offset: Any, value: Any) -> None:
    array.ravel()[offset : offset + BYTES // array.itemsize] = value


@compiles(store, types.void, _floats, types.intp, _vector)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    target = address(context, builder, signature.args[0], args[0], args[1], signature.args[2].count)
    builder.store(args[2], target, align=4)
    return context.get_dummy_value()


def prefetch(array: np.ndarray, offset: Any) -> None:
    """Start to bring a cache line in from memory. Any offset is harmless."""


@compiles(prefetch, types.void, _floats, types.intp)
def _prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    line = builder.bitcast(address(context, builder, signature.args[0], args[0], args[1], 1), _BYTE)
    kind = ir.FunctionType(ir.VoidType(), [_BYTE, _INDEX, _INDEX, _INDEX])
    function = builder.module.declare_intrinsic("llvm.prefetch", [_BYTE], kind)
    builder.call(function, [line, _INDEX(0), _INDEX(2), _INDEX(1)])
    return context.get_dummy_value()


def repeat(value: float) -> Any:
    """A vector of equal values. NumPy broadcasts the number itself."""
    return value


@compiles(repeat, _vector_of, _real)
def _repeat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    empty = ir.Constant(ir.VectorType(args[0].type, 1), None)
    one = builder.insert_element(empty, args[0], _INDEX(0))
    return pick(builder, one, one, [0] * signature.return_type.count)


def times(left: Any, right: Any) -> Any:
    return left * right


@compiles(times, _vector_of, _vector, _vector)
def _times(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fmul(*args)


def times_plus(left: Any, right: Any, rest: Any) -> Any:
    return left * right + rest


@compiles(times_plus, _vector_of, _vector, _vector, _vector)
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


@compiles(transpose, types.void, _floats, types.intp, types.intp, _floats, types.intp, types.intp)
def _transpose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def line(side: int, i: int) -> Any:
        array, first, step = args[side : side + 3]
        at = builder.add(first, builder.mul(step, step.type(i)))
        return address(context, builder, signature.args[side], array, at, 4)

    rows = [builder.load(line(0, i), align=4) for i in range(4)]
    upper, lower = (pick(builder, rows[i], rows[i + 1], range(8)) for i in (0, 2))
    for i in range(4):
        builder.store(pick(builder, upper, lower, range(i, 16, 4)), line(3, i), align=4)
    return context.get_dummy_value()
