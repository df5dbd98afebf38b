"""The vector type behind `lanes`. It relies on numba's private parts, and only saves time."""

import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, bound_function, infer_global
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)

DOUBLES, SINGLES = 4, 8
"""The number of lanes in each precision."""
_FLAGS = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    """In memory, all the real parts come before the imaginary ones."""

    def __init__(self, number: Any) -> None:
        super().__init__(f"lanes of {number}")
        self.number, self.is_complex = number, isinstance(number, types.Complex)
        self.part = number.underlying_float if self.is_complex else number
        self.width = SINGLES if self.part == types.float32 else DOUBLES

    def unify(self, typing: Any, other: Any) -> "_Lanes | None":
        """Plain numbers take the lanes' precision."""
        if not isinstance(other, types.Number | _Lanes) or getattr(other, "part", self.part) != self.part:
            return None
        is_complex = isinstance(getattr(other, "number", other), types.Complex)
        return _Lanes(getattr(types, f"complex{2 * self.part.bitwidth}")) if is_complex else self

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if self.unify(typing, other) == self else None


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        part = ir.VectorType(manager.lookup(lanes.part).get_value_type(), lanes.width)
        super().__init__(manager, lanes, ir.ArrayType(part, 1 + lanes.is_complex))


def _scalar_parts(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> list[Any]:
    if not isinstance(kind, types.Complex):
        return [context.cast(builder, value, kind, lanes.part)]
    parts = cgutils.unpack_tuple(builder, value, 2)
    return [context.cast(builder, part, kind.underlying_float, lanes.part) for part in parts]


def _parts(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> list[Any]:
    """Return the vector of real parts, and of imaginary ones if there are any. A number fills every lane."""
    if isinstance(kind, _Lanes):
        return cgutils.unpack_tuple(builder, value)
    empty, first = context.get_value_type(lanes).element(None), ir.VectorType(_INDEX, lanes.width)(None)
    return [
        builder.shuffle_vector(builder.insert_element(empty, part, _INDEX(0)), empty, first)
        for part in _scalar_parts(context, builder, value, kind, lanes)
    ]


@lower_cast(types.Number, _Lanes)
@lower_cast(_Lanes, _Lanes)
def _cast(context: Any, builder: Any, kind: Any, lanes: _Lanes, value: Any) -> Any:
    parts = _parts(context, builder, value, kind, lanes)
    return cgutils.pack_array(builder, [*parts, parts[0].type(None)][: 1 + lanes.is_complex])


def _sum(name: str, builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    zero, count = left[0].type(None), max(len(left), len(right))
    return [getattr(builder, name)([*left, zero][i], [*right, zero][i], flags=_FLAGS) for i in range(count)]


def _product(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FLAGS) for x in left for y in right]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FLAGS), builder.fadd(terms[1], terms[2], flags=_FLAGS)]


def _quotient(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    (divisor,) = right
    return [builder.fdiv(part, divisor) for part in left]


def _larger(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    (x,), (y,) = left, right
    return [builder.select(builder.fcmp_ordered(">", y, x), y, x)]


def _root(builder: Any, parts: list[Any]) -> list[Any]:
    (x,) = parts
    name = f"llvm.sqrt.v{x.type.count}{x.type.element.intrinsic_name}"
    root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name)
    return [builder.call(root, [x])]


def _define(function: Any, operation: Any, *accepted: tuple[Any, ...]) -> None:
    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, keywords: Any) -> Any:
            first, *others = sorted(given, key=lambda kind: not isinstance(kind, _Lanes))
            result = isinstance(first, _Lanes) and first.unify(None, [first, *others][-1])
            return result(*map(types.unliteral, given)) if result else None

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        parts = [
            _parts(context, builder, *each, signature.return_type) for each in zip(given, signature.args)
        ]
        return cgutils.pack_array(builder, operation(builder, *parts))

    infer_global(function, types.Function(Typing))
    for kinds in accepted:
        lower_builtin(function, *kinds)(lower)


_PAIRS = (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)
for _name, _operation in (
    ("add", partial(_sum, "fadd")),
    ("sub", partial(_sum, "fsub")),
    ("mul", _product),
    ("truediv", _quotient),
):
    _define(getattr(operator, _name), _operation, *_PAIRS)
    _define(getattr(operator, f"i{_name}"), _operation, *_PAIRS)
_define(max, _larger, *_PAIRS)
_define(np.sqrt, _root, (_Lanes,))


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Lanes

    def resolve_real(self, lanes: _Lanes) -> _Lanes:
        return _Lanes(lanes.part)

    resolve_imag = resolve_real

    @bound_function("lanes.conjugate")
    def resolve_conjugate(self, lanes: _Lanes, given: Any, keywords: Any) -> Any:
        return lanes()


@lower_getattr_generic(_Lanes)
def _part(context: Any, builder: Any, lanes: _Lanes, value: Any, name: str) -> Any:
    parts = cgutils.unpack_tuple(builder, value)
    return cgutils.pack_array(builder, [[*parts, parts[0].type(None)][name == "imag"]])


@lower_builtin("lanes.conjugate", _Lanes)
def _conjugate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    real, *imag = cgutils.unpack_tuple(builder, given[0])
    return cgutils.pack_array(builder, [real, *(builder.fneg(part, flags=_FLAGS) for part in imag)])


@intrinsic
def as_lanes(typing: Any, memory: Any) -> Any:
    result = types.Array(_Lanes(memory.dtype), memory.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        old, new = (
            context.make_array(memory)(context, builder, given[0]),
            context.make_array(result)(context, builder),
        )
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(
            new, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return new._getvalue()

    return result(memory), lower


def _pointers(context: Any, builder: Any, signature: Any, given: Any, lanes: _Lanes) -> Iterator[list[Any]]:
    """Yield a pointer for each lane, into the array `given[0]` at `given[1]`.

    If the lanes may lie side by side, first comes a branch for that case, with one pointer to them all.
    """
    kind, kinds = signature.args[:2]
    array, places = (
        context.make_array(kind)(context, builder, given[0]),
        cgutils.unpack_tuple(builder, given[1]),
    )
    (axis,) = (axis for axis, own in enumerate(kinds) if isinstance(own, types.BaseTuple))
    first, last = cgutils.unpack_tuple(builder, places[axis])

    def pointer(place: Any) -> Any:
        index = [*places[:axis], place, *places[axis + 1 :]]
        return cgutils.get_item_pointer(context, builder, kind, array, index)

    def one_by_one() -> list[Any]:
        own = (builder.add(first, first.type(lane)) for lane in range(lanes.width))
        return [pointer(builder.select(builder.icmp_signed("<", at, last), at, last)) for at in own]

    if lanes.is_complex or lanes.number != kind.dtype or axis < kind.ndim - 1 or kind.layout != "C":
        yield one_by_one()
        return
    is_whole = builder.icmp_signed("<=", builder.add(first, first.type(lanes.width - 1)), last)
    with builder.if_else(is_whole, likely=True) as (whole, cut_short):
        with whole:
            yield [builder.bitcast(pointer(first), context.get_value_type(lanes).as_pointer())]
        with cut_short:
            yield one_by_one()


@intrinsic
def gather(typing: Any, array: Any, index: Any) -> Any:
    lanes = _Lanes(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        result = cgutils.alloca_once(builder, context.get_value_type(lanes))
        for pointers in _pointers(context, builder, signature, given, lanes):
            if len(pointers) == 1:
                builder.store(builder.load(pointers[0], align=1), result)
                continue
            vectors = [context.get_value_type(lanes).element(None)] * (1 + lanes.is_complex)
            for lane, pointer in enumerate(pointers):
                parts = _scalar_parts(context, builder, builder.load(pointer), array.dtype, lanes)
                vectors = [builder.insert_element(*each, _INDEX(lane)) for each in zip(vectors, parts)]
            builder.store(cgutils.pack_array(builder, vectors), result)
        return builder.load(result)

    return lanes(array, index), lower


@intrinsic
def scatter(typing: Any, array: Any, index: Any, value: Any) -> Any:
    lanes = value if isinstance(value, _Lanes) else _Lanes(array.dtype)
    part = _Lanes(array.dtype).part

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        for pointers in _pointers(context, builder, signature, given, lanes):
            if len(pointers) == 1:
                builder.store(given[2], pointers[0], align=1)
                continue
            for lane, pointer in enumerate(pointers):
                for side, vector in enumerate(cgutils.unpack_tuple(builder, given[2])):
                    place = cgutils.gep_inbounds(builder, pointer, 0, side) if lanes.is_complex else pointer
                    builder.store(
                        context.cast(
                            builder, builder.extract_element(vector, _INDEX(lane)), lanes.part, part
                        ),
                        place,
                    )
        return context.get_dummy_value()

    return (types.none(array, index, lanes), lower) if lanes.is_complex == (array.dtype != part) else None
