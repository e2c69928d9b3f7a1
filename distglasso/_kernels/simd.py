"""32 doubles as one value inside kernels, which LLVM maps onto the processor's vector registers.

numba's own vectoriser keeps running sums in memory and checks every loop for aliasing, which
is slow for many short loops. Offsets are flat and are not bounds-checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 32

# Untyped, as callers leave out the first argument.
_operation: Any = intrinsic

_FLAGS = ("contract",)
_INDEX = ir.IntType(32)


def _vector(width: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), width)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("distglasso.vector")


_VECTOR = _Vector()


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(WIDTH))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _vector(width).as_pointer())


def _pick(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    )


def _is_plain(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


@_operation
def load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], WIDTH), align=8)

    return (_VECTOR(array, types.intp), build) if _is_plain(array) else None


@_operation
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], WIDTH), align=8)

    return (types.void(array, types.intp, _VECTOR), build) if _is_plain(array) else None


@_operation
def repeat(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.insert_element(ir.Constant(_vector(1), None), args[0], _INDEX(0))
        return _pick(builder, one, one, [0] * WIDTH)

    return _VECTOR(types.float64), build


@_operation
def times(typing: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args)

    return _VECTOR(_VECTOR, _VECTOR), build


@_operation
def times_plus(typing: Any, left: Any, right: Any, rest: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(builder.fmul(args[0], args[1], flags=_FLAGS), args[2], flags=_FLAGS)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), build


@_operation
def transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, offset: Any, gap: Any
) -> Any:
    """Copy a 4 × 4 block with rows `stride` apart to one with columns `gap` apart."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def line(kind: Any, array: Any, first: Any, step: Any, i: int) -> Any:
            at = builder.add(first, builder.mul(step, step.type(i)))
            return _address(context, builder, kind, array, at, 4)

        rows = [builder.load(line(source, args[0], args[1], args[2], i), align=8) for i in range(4)]
        upper, lower = (_pick(builder, rows[i], rows[i + 1], range(8)) for i in (0, 2))
        for i in range(4):
            column = _pick(builder, upper, lower, range(i, 16, 4))
            builder.store(column, line(target, args[3], args[4], args[5], i), align=8)

    signature = types.void(source, types.intp, types.intp, target, types.intp, types.intp)
    return (signature, build) if _is_plain(source) and _is_plain(target) else None
