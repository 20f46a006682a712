"""Four floats as one number within a kernel, so that one instruction serves four filters.

A compiler vectorises only short loops by itself. With this type a whole filter is written once, as
if for one series. Lanes cannot branch apart: `where` chooses for each, and `any_of` skips work
that none needs.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numba.np.arrayobj import populate_array

from faultbank.core.kernels import MERGED

LANES = 4
Lanes: TypeAlias = Any  # and likewise a mask of them, or a float that stands for all

_FLOATS, _FLAGS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)
_FUSED = ("contract",)


class _Vector(types.Type):
    """Its name is "lanes" or "mask"."""


_LANES, _MASK = _Vector("lanes"), _Vector("mask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _LANES else _FLAGS)


def _joined(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(_FLOATS, None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _lowered(result: Any, emit: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """The signature and the code of an operation, whose plain numbers go to every lane."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value
            if isinstance(kind, _Vector)
            else _joined(builder, [context.cast(builder, value, kind, types.float64)] * LANES)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return result(*kinds), code


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lowered(result, emit, (a,)))


def _operator(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    operation: Any = intrinsic(lambda _, a, b: _lowered(result, emit, (a, b)))

    def applied(a: Any, b: Any) -> Any:
        return operation(a, b)

    def typed(a: Any, b: Any) -> Any:
        return applied if isinstance(a, _Vector) or isinstance(b, _Vector) else None

    for own in symbol if isinstance(symbol, tuple) else (symbol,):
        overload(own, jit_options=MERGED)(typed)


def _calling(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, [a])

    return emit


_operator((operator.add, operator.iadd), _LANES, lambda to, a, b: to.fadd(a, b, flags=_FUSED))
_operator((operator.sub, operator.isub), _LANES, lambda to, a, b: to.fsub(a, b, flags=_FUSED))
_operator((operator.mul, operator.imul), _LANES, lambda to, a, b: to.fmul(a, b, flags=_FUSED))
_operator((operator.truediv, operator.itruediv), _LANES, lambda to, a, b: to.fdiv(a, b))
_operator(operator.gt, _MASK, lambda to, a, b: to.fcmp_ordered(">", a, b))
_operator(operator.le, _MASK, lambda to, a, b: to.fcmp_ordered("<=", a, b))
_operator(operator.and_, _MASK, lambda to, a, b: to.and_(a, b))
_operator(operator.or_, _MASK, lambda to, a, b: to.or_(a, b))

sqrt, log, exp, absolute = (
    _unary(_LANES, _calling(name)) for name in ("sqrt", "log", "exp", "fabs")
)
in_all = _unary(_LANES, lambda to, a: a)
is_number = _unary(_MASK, lambda to, a: to.fcmp_ordered("==", a, a))
opposite = _unary(_MASK, lambda to, a: to.xor(a, ir.Constant(_FLAGS, [1] * LANES)))
any_of = _unary(
    types.boolean,
    lambda to, a: to.icmp_unsigned("!=", to.bitcast(a, ir.IntType(LANES)), ir.IntType(LANES)(0)),
)


def _where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lowered(_LANES, lambda to, *vectors: to.select(*vectors), (mask, a, b))


def _extreme(comparison: str) -> Any:
    def emit(to: Any, a: Any, b: Any) -> Any:
        return to.select(to.fcmp_ordered(comparison, b, a), b, a)

    return intrinsic(lambda _, a, b: _lowered(_LANES, emit, (a, b)))


def _of_four(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _LANES(*[types.float64] * LANES), lambda _, to, __, values: _joined(to, values)


def _as_lanes(_: Any, array: Any) -> Any:
    """A view of a contiguous array (…, LANES) without its last axis. It keeps no reference."""
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def code(context: Any, to: Any, _: Any, values: Any) -> Any:
        source, view = (
            context.make_array(array)(context, to, values[0]),
            context.make_array(result)(context, to),
        )
        shape, strides = (
            cgutils.unpack_tuple(to, own)[:-1] for own in (source.shape, source.strides)
        )
        data = to.bitcast(source.data, view.data.type)
        populate_array(view, data, shape, strides, 8 * LANES, None)
        return view._getvalue()

    return result(array), code


larger, smaller = _extreme(">"), _extreme("<")
where: Any = intrinsic(_where)
of_four: Any = intrinsic(_of_four)
as_lanes: Any = intrinsic(_as_lanes)
