"""What a kernel can do with packs, besides arithmetic, comparisons and bitwise operators.

Arrays must be contiguous, and are indexed as if flat. Nothing checks an index.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from tpsengine.packs.lowering import (
    FLAGS,
    FLOATS,
    INTS,
    WIDTH,
    Function,
    PackType,
    as_pack,
    call,
    common,
    lanes,
    lowered,
    repeated,
    vector_of,
)

Pack: TypeAlias = Any  # of float32, int32 or flags. Numba checks which, as it compiles.
Operand: TypeAlias = Pack | float
_F32, _I32, _I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)


def aligned_zeros(size: int) -> NDArray[np.float32]:
    """For a kernel's scratch, so that no pack of it straddles two cache lines."""
    values = np.zeros(size + WIDTH, np.float32)
    return values[-values.ctypes.data // 4 % WIDTH :][:size]


def _held_by(array: Any) -> PackType | None:
    is_flat = isinstance(array, types.Array) and array.layout == "C"
    return {types.float32: FLOATS, types.int32: INTS}.get(array.dtype) if is_flat else None


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    """Of the element that a function's first two arguments name."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    at = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [at]), pointee.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, values, kind), align=4)


@lowered(lambda array, at: _held_by(array), _load)
def load(array: NDArray[Any], at: Any) -> Pack:
    return array.ravel()[at : at + WIDTH].copy()


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(signature.return_type).element
    return repeated(builder, builder.load(_address(context, builder, signature, values, kind)))


@lowered(lambda array, at: _held_by(array), _element)
def element(array: NDArray[Any], at: Any) -> Pack:
    """The same in every lane."""
    return np.full(WIDTH, array.ravel()[at])


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values, values[2].type), align=4)
    return context.get_dummy_value()


@lowered(lambda array, at, pack: types.none if _held_by(array) == pack else None, _store)
def store(array: NDArray[Any], at: Any, pack: Pack) -> None:
    array.ravel()[at : at + WIDTH] = pack


def _addresses(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Iterator[Any]:
    """Of each lane's element. Indices go through memory, which is quicker than a lane at a time."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    room = cgutils.alloca_once(builder, values[1].type)
    builder.store(values[1], room)
    # Empty assembly that may have changed them, or LLVM would undo the detour.
    builder.asm(ir.FunctionType(ir.VoidType(), [room.type]), "", "r,~{memory}", [room], True)
    for lane in map(_I32, range(WIDTH)):
        index = builder.gep(builder.bitcast(room, _I32.as_pointer()), [lane])
        at = builder.zext(builder.load(index), _I64)
        yield builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


def _gathered(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    found = ir.Constant(vector_of(kind), ir.Undefined)
    for lane, address in enumerate(_addresses(context, builder, signature, values, kind)):
        found = builder.insert_element(found, builder.load(address, align=4), _I32(lane))
    return found


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(signature.return_type).element
    return _gathered(context, builder, signature, values, kind)


@lowered(lambda array, at: _held_by(array) if at == INTS else None, _gather)
def gather(array: NDArray[Any], at: Pack) -> Pack:
    return np.asarray(array.ravel()[at])


def _gather_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    wide = _gathered(context, builder, signature, values, ir.DoubleType())
    both = builder.bitcast(wide, vector_of(_F32, 2 * WIDTH))
    halves = [builder.shuffle_vector(both, both, lanes([*range(n, 2 * WIDTH, 2)])) for n in (0, 1)]
    return context.make_tuple(builder, signature.return_type, halves)


@lowered(
    lambda array, at: (
        types.UniTuple(FLOATS, 2) if (_held_by(array), at) == (FLOATS, INTS) else None
    ),
    _gather_two,
)
def gather_two(array: NDArray[Any], at: Pack) -> tuple[Pack, Pack]:
    """Each element and its follower, for the price of one."""
    return array.ravel()[at], array.ravel()[at + 1]


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    for address in _addresses(context, builder, signature, values, ir.IntType(8)):
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))
    return context.get_dummy_value()


@lowered(lambda array, at: types.none if _held_by(array) and at == INTS else None, _prefetch)
def prefetch(array: NDArray[Any], at: Pack) -> None:
    """Have these elements brought into the cache, without waiting for them."""


def _add_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = vector_of(_F32, 2)
    for lane, address in enumerate(_addresses(context, builder, signature, values, kind)):
        two = builder.shuffle_vector(values[2], values[3], lanes([lane, WIDTH + lane]))
        builder.store(builder.fadd(builder.load(address, align=4), two), address, align=4)
    return context.get_dummy_value()


@lowered(
    lambda array, at, first, second: (
        types.none
        if (_held_by(array), at, first, second) == (FLOATS, INTS, FLOATS, FLOATS)
        else None
    ),
    _add_two,
)
def add_two(array: NDArray[Any], at: Pack, first: Pack, second: Pack) -> None:
    """Add to each element and its follower. Lanes may name the same."""
    np.add.at(array.ravel(), np.column_stack([at, at + 1]), np.column_stack([first, second]))


def _unary(
    given: PackType, result: Any, emit: Callable[[Any, Any], Any]
) -> Callable[[Function], Function]:
    return lowered(
        lambda pack: result if pack == given else None,
        lambda context, builder, signature, values: emit(builder, values[0]),
    )


def _intrinsic(name: str) -> Callable[[Any, Any], Any]:
    return lambda builder, pack: call(builder, f"llvm.{name}.v{WIDTH}f32", pack.type, pack)


@_unary(FLOATS, FLOATS, _intrinsic("sqrt"))
def sqrt(pack: Pack) -> Pack:
    return np.asarray(np.sqrt(pack))


@_unary(FLOATS, FLOATS, _intrinsic("fabs"))
def absolute(pack: Pack) -> Pack:
    return np.asarray(np.abs(pack))


@_unary(FLOATS, INTS, lambda builder, pack: builder.fptosi(pack, vector_of(_I32)))
def whole(pack: Pack) -> Pack:
    """Towards 0. Each must fit in 32 bits."""
    return pack.astype(np.int32)


@_unary(INTS, FLOATS, lambda builder, pack: builder.sitofp(pack, vector_of(_F32)))
def real(pack: Pack) -> Pack:
    return pack.astype(np.float32)


@_unary(FLOATS, INTS, lambda builder, pack: builder.bitcast(pack, vector_of(_I32)))
def bits_of(pack: Pack) -> Pack:
    return pack.view(np.int32)


@_unary(INTS, FLOATS, lambda builder, pack: builder.bitcast(pack, vector_of(_F32)))
def from_bits(pack: Pack) -> Pack:
    return pack.view(np.float32)


@_unary(
    FLAGS,
    types.int64,
    lambda builder, pack: builder.zext(builder.bitcast(pack, ir.IntType(WIDTH)), _I64),
)
def set_lanes(pack: Pack) -> int:
    """A bit for each lane that is true, so 0 if none is."""
    return int(pack @ (1 << np.arange(WIDTH)))


def _mean_of_four(builder: Any, pack: Any) -> Any:
    a, b, c, d = (builder.extract_element(pack, _I32(lane)) for lane in range(4))
    return builder.fmul(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)), _F32(0.25))


@_unary(FLOATS, types.float32, _mean_of_four)
def mean_of_four(pack: Pack) -> float:
    """Of the first lanes. What is gathered for the others is then not read at all."""
    return float(pack[:4].mean())


def _filled(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return repeated(builder, context.cast(builder, values[0], signature.args[0], types.float32))


@lowered(lambda value: FLOATS if isinstance(value, types.Number) else None, _filled)
def filled(value: float) -> Pack:
    return np.full(WIDTH, value, np.float32)


@lowered(lambda: INTS, lambda *_: lanes([*range(WIDTH)]))
def lane_numbers() -> Pack:
    return np.arange(WIDTH, dtype=np.int32)


def _has_avx_512(context: Any, *_: Any) -> Any:
    return ir.IntType(1)("+avx512f" in context.codegen().magic_tuple()[2])


@lowered(lambda: types.boolean, _has_avx_512)
def has_many_registers() -> bool:
    """Whether the processor can hold 32 packs, and not 8. A kernel sees a constant."""
    return False


def _both(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values[-2:], signature.args[-2:], strict=True)
    return [as_pack(context, builder, *pair, signature.return_type) for pair in pairs]


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(values[0], *_both(context, builder, signature, values))


@lowered(lambda flags, a, b: common(a, b) if flags == FLAGS else None, _where)
def where(flags: Pack, a: Operand, b: Operand) -> Pack:
    return np.where(flags, a, b)


def _first_if(order: str) -> Callable[[Function], Function]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _both(context, builder, signature, values)
        compare = builder.fcmp_ordered if signature.return_type == FLOATS else builder.icmp_signed
        return builder.select(compare(order, a, b), a, b)

    return lowered(lambda a, b: common(a, b), emit)


@_first_if("<")
def minimum(a: Pack, b: Operand) -> Pack:
    """`b` where `a` is NaN."""
    return np.where(a < b, a, b)


@_first_if(">")
def maximum(a: Pack, b: Operand) -> Pack:
    return np.where(a > b, a, b)
