"""All that relies on numba's private parts: the disk cache's key, and the LLVM code of SIMD values.

Only `jit` and `simd` import this, and both do without it if the import fails.
"""

import gc
import logging
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils, event
from numba.core.runtime import context as runtime
from numba.core.runtime import rtsys
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

# Fail here, where the callers can still fall back, and not in the middle of a compilation.
_NEEDED = caching.Cache._load_overload, runtime.NRTContext.meminfo_alloc_aligned, cgutils.get_item_pointer

CALLED = {"no_cfunc_wrapper": True}
UNCOUNTED = CALLED | {"_nrt": False}
INLINED = UNCOUNTED | {"no_cpython_wrapper": True, "forceinline": True}
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_DOUBLES = (types.float64, types.complex128)
_FUSED = ("contract", "nsz", "reassoc")

Parts = list[Any]  # the real vector, and the imaginary one if there is one


def cache_by_content(compiled: Any, fingerprint: Callable[[], str]) -> None:
    """Key a dispatcher's disk cache on `fingerprint`, in place of its own file's date, and load it quickly.

    Cached code only needs numba's allocator, and setting up the whole compiler takes half a second.
    """
    cache = compiled._cache
    index, usual = cache._cache_file, cache.load_overload
    if not hasattr(index, "_source_stamp"):
        raise AttributeError("numba's cache has no source stamp")

    def load(signature: Any, context: Any) -> Any:
        index._source_stamp = fingerprint()
        try:
            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except Exception:
            return usual(signature, context)

    cache.load_overload = load


class _Compilations(event.Listener):
    """Announces the first one, and pauses the garbage collector, which would take an eighth of the time."""

    announced, depth, was_collecting = False, 0, False

    def on_start(self, compilation: Any) -> None:
        if not self.depth:
            self.was_collecting = gc.isenabled()
        self.depth += 1
        if (getattr(compilation.data["dispatcher"].py_func, "__module__", "") or "").startswith("gridless."):
            gc.disable()
            if not self.announced:
                logging.getLogger("gridless").info(
                    "Compiling this method for your processor (first use only)..."
                )
            self.announced = True

    def on_end(self, compilation: Any) -> None:
        self.depth -= 1
        if not self.depth and self.was_collecting:
            gc.enable()


event.register("numba:compile", _Compilations())


def _keep_small(builder: Any) -> None:
    """Stop LLVM from unrolling and vectorising the loops of the function that is being built."""
    builder.function.attributes.add("optsize")


@intrinsic
def short_loops(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        _keep_small(builder)
        return context.get_dummy_value()

    return numba.none(), lower


class Lanes(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes{parts}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


def _count(kind: Any) -> int:
    return kind.parts if isinstance(kind, Lanes) else 1 + isinstance(kind, types.Complex)


def _doubles(context: Any, builder: Any, kind: Any, number: Any) -> list[Any]:
    if isinstance(kind, types.Complex):
        return cgutils.unpack_tuple(builder, context.cast(builder, number, kind, types.complex128), 2)
    return [context.cast(builder, number, kind, types.float64)]


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """Take lanes apart. A plain number is put in every lane."""
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    first = ir.Constant(ir.VectorType(_INDEX, LANES), None)
    return [
        builder.shuffle_vector(builder.insert_element(_VECTOR(None), part, _INDEX(0)), _VECTOR(None), first)
        for part in _doubles(context, builder, kind, value)
    ]


def _lowering(formula: Callable[..., Parts]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _keep_small(builder)  # these loops are vectors already
        operands = [_parts(context, builder, *pair) for pair in zip(signature.args, values)]
        return cgutils.pack_array(builder, formula(builder, *operands))

    return lower


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, [builder.fneg(y) for y in b])


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    return terms if len(terms) < 4 else _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _define(symbol: Any, formula: Callable[..., Parts]) -> None:
    def result(a, b):  # type: ignore[no-untyped-def]  # numba compares the signature
        if Lanes in (type(a), type(b)) and all(isinstance(x, Lanes | types.Number) for x in (a, b)):
            return Lanes(max(_count(a), _count(b)))
        return None

    type_callable(symbol)(lambda context: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *kinds)(_lowering(formula))


for _name, _formula in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define(getattr(operator, _name), _formula)
    _define(getattr(operator, "i" + _name), _formula)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Lanes

    def generic_resolve(self, kind: Lanes, name: str) -> Lanes | None:
        return Lanes(1) if name in ("real", "imag")[: kind.parts] else None


for _part, _name in enumerate(("real", "imag")):
    lower_getattr(Lanes, _name)(
        lambda context, builder, kind, value, part=_part: cgutils.pack_array(
            builder, [builder.extract_value(value, part)]
        )
    )


def _unary(formula: Callable[..., Parts], parts: int = 0) -> Any:
    return intrinsic(lambda typing, a: (Lanes(parts or _count(a))(a), _lowering(formula)))


def _binary(formula: Callable[..., Parts], parts: int) -> Any:
    return intrinsic(lambda typing, a, b: (Lanes(parts)(a, b), _lowering(formula)))


def _library(name: str) -> Any:
    def formula(builder: Any, a: Parts) -> Parts:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return [builder.call(function, a)]

    return _unary(formula, 1)


def _power(builder: Any, a: Parts) -> Parts:
    real, imag = ([builder.fmul(x, x, flags=_FUSED)] for x in a)
    return _add(builder, real, imag)


def _where_above(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", a[0], b[0]), then[0], otherwise[0])]


spread = _unary(lambda builder, a: a)  # a number, in every lane
conj = _unary(lambda builder, a: [a[0], builder.fneg(a[1])])
power = _unary(_power, 1)  # |z|²
pair = _binary(lambda builder, real, imag: real + imag, 2)
larger = _binary(lambda builder, a, b: _where_above(builder, b, a, b, a), 1)
above = _binary(
    lambda builder, a, b: _where_above(builder, a, b, [_VECTOR(1.0)], [_VECTOR(0.0)]), 1
)  # 1 or 0
sqrt, log, rint, size_of = map(_library, ("sqrt", "log", "rint", "fabs"))


@intrinsic
def lane(typing: Any, values: Any, index: Any) -> Any:
    """Return one lane of real `values`."""

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.extract_element(builder.extract_value(given[0], 0), given[1])

    return types.float64(values, types.intp), lower


@intrinsic
def table(typing: Any, rows: Any, columns: Any, like: Any) -> Any:
    """Return an empty matrix of lanes: real if `like` is 0.0, and complex if it is 0j."""
    kind = types.Array(Lanes(_count(like)), 2, "C")

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        matrix, item = context.make_array(kind)(context, builder), given[0].type(8 * LANES * _count(like))
        row = builder.mul(given[1], item)
        memory = context.nrt.meminfo_alloc_aligned(builder, builder.mul(given[0], row), 8 * LANES)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), matrix.data.type)
        populate_array(matrix, data, list(given[:2]), [row, item], item, memory)
        return matrix._getvalue()

    return kind(types.intp, types.intp, like), lower


def _pointers(context: Any, builder: Any, signature: Any, given: Any) -> list[Any]:
    """Point to array[f + lane, ...]. Lanes past the last frequency repeat it."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, given[0])
    first, *rest = (
        context.cast(builder, value, each, types.intp)
        for value, each in zip(cgutils.unpack_tuple(builder, given[1]), index_kind)
    )
    zero, one = first.type(0), first.type(1)
    start = builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, [zero, *rest]), cgutils.voidptr_t
    )
    last, stride = (
        builder.sub(builder.extract_value(array.shape, 0), one),
        builder.extract_value(array.strides, 0),
    )
    rows = [builder.add(first, first.type(offset)) for offset in range(LANES)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    number = ir.VectorType(ir.DoubleType(), _count(kind.dtype)).as_pointer()
    return [builder.bitcast(builder.gep(start, [builder.mul(row, stride)]), number) for row in rows]


def _shuffle(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    order = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


@intrinsic
def gather(typing: Any, array: Any, index: Any) -> Any:
    """Return array[f : f + LANES, ...], of doubles, for the index (f, ...)."""
    parts = _count(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        runs = [builder.load(pointer, align=8) for pointer in _pointers(context, builder, signature, given)]
        while len(runs) > 1:
            runs = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in zip(runs[::2], runs[1::2])]
        places = [range(part, LANES * parts, parts) for part in range(parts)]
        return cgutils.pack_array(builder, [_shuffle(builder, runs[0], runs[0], each) for each in places])

    return (Lanes(parts)(array, index), lower) if array.dtype in _DOUBLES else None


@intrinsic
def scatter(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write array[f : f + LANES, ...], of doubles, for the index (f, ...)."""

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        parts = _parts(context, builder, values, given[2])
        for offset, pointer in enumerate(_pointers(context, builder, signature, given)):
            number = _shuffle(builder, parts[0], parts[-1], range(offset, LANES * len(parts), LANES))
            builder.store(number, pointer, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, values), lower) if array.dtype == _DOUBLES[_count(values) - 1] else None
