"""Numba's type for a pack, and its operators. A number beside a pack stands for sixteen of it."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16
Function = TypeVar("Function", bound=Callable[..., Any])


class PackType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"pack of {dtype}")


@register_model(PackType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: PackType) -> None:
        super().__init__(manager, kind, vector_of(manager.lookup(kind.dtype).get_value_type()))


FLOATS, INTS, FLAGS = PackType(types.float32), PackType(types.int32), PackType(types.boolean)


def vector_of(element: Any, width: int = WIDTH) -> Any:
    return ir.VectorType(element, width)


def lanes(numbers: list[int]) -> Any:
    """For a shuffle."""
    return ir.Constant(vector_of(ir.IntType(32), len(numbers)), numbers)


def repeated(builder: Any, value: Any) -> Any:
    empty = ir.Constant(vector_of(value.type), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, lanes([0] * WIDTH))


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [one.type for one in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def common(*kinds: Any) -> PackType | None:
    """The one type of the packs among these, if the rest are numbers that it can hold."""
    packs = {one for one in kinds if isinstance(one, PackType)}
    if len(packs) != 1:
        return None
    (pack,), numbers = packs, [one for one in kinds if not isinstance(one, PackType)]
    allowed = {FLOATS: (types.Integer, types.Float), INTS: types.Integer, FLAGS: types.Boolean}
    return pack if all(isinstance(one, allowed[pack]) for one in numbers) else None


def as_pack(context: Any, builder: Any, value: Any, kind: Any, pack: PackType) -> Any:
    if isinstance(kind, PackType):
        return value
    return repeated(builder, context.cast(builder, value, kind, pack.dtype))


def lowered(typer: Callable[..., Any], emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """In a kernel, the function is what `emit` writes. Its body says the same with NumPy."""

    def register(function: Function) -> Function:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(emit)
        return function

    return register


def _binary(name: str, on_floats: str | None, on_ints: str | None) -> None:
    """They are named as the builder's methods, or else as comparisons."""
    compares = hasattr(operator, name) and not hasattr(operator, f"i{name.rstrip('_')}")

    def typer(a: Any, b: Any) -> PackType | None:
        pack = common(a, b)
        if not pack or not (on_floats if pack == FLOATS else on_ints):
            return None
        return FLAGS if compares else pack

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = common(*signature.args)
        assert pack
        pairs = zip(values, signature.args, strict=True)
        a, b = (as_pack(context, builder, *pair, pack) for pair in pairs)
        if compares and pack == FLOATS:
            return builder.fcmp_ordered(on_floats, a, b)
        if compares:
            return builder.icmp_signed(on_ints, a, b)
        return getattr(builder, str(on_floats if pack == FLOATS else on_ints))(a, b)

    for key in [name] if compares else [name, f"i{name.rstrip('_')}"]:
        type_callable(function := getattr(operator, key))(lambda context: typer)
        for pair in ((PackType, PackType), (PackType, types.Number), (types.Number, PackType)):
            lower_builtin(function, *pair)(emit)


for _entry in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", None),
    ("and_", None, "and_"),
    ("or_", None, "or_"),
    ("xor", None, "xor"),
    ("lshift", None, "shl"),
    ("rshift", None, "lshr"),  # with zeros from the left
    ("lt", "<", "<"),
    ("le", "<=", "<="),
    ("gt", ">", ">"),
    ("ge", ">=", ">="),
):
    _binary(*_entry)
