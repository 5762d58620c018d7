"""Eight numbers side by side as one numba type, so that a kernel works on eight pixels at once.

The compiler does not vectorise look-ups by itself. These are LLVM's own vectors, which it turns into one AVX2
instruction, or two of SSE2 or NEON. The order of all sums is thus the same on every processor.

Lanes hold float32, float64, int32 or truth values. They take the usual operators, with each other and with numbers,
and ``lanes[n]`` is one of them. No bounds are checked, and indices into arrays are flat.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from hmt_bids.numerics.compiled import inlined

LANES = 8

#: Eight numbers inside a kernel.
Lanes = Any

# Callers leave out an intrinsic's first parameter, which numba's type stubs do not know.
_intrinsic: Any = extending.intrinsic

_INDEX = ir.IntType(32)
_FLAGS = ("contract", "nsz")
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.int32: _INDEX,
    types.boolean: ir.IntType(1),
}


def whole_lanes(count: int) -> int:
    """``count``, rounded up."""
    return -(-count // LANES) * LANES


def padded(values: np.ndarray) -> np.ndarray:
    """A C-ordered copy, with the last entry of its last axis repeated up to whole lanes."""
    count = values.shape[-1]
    result = np.empty((*values.shape[:-1], whole_lanes(count)), values.dtype)
    result[..., :count], result[..., count:] = values, values[..., -1:]
    return result


class _LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.vector = element, ir.VectorType(_ELEMENTS[element], LANES)
        super().__init__(name=f"Lanes({element})")

    def __reduce__(self) -> tuple[Any, ...]:
        return _LanesType, (self.element,)


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    """A number goes into every lane."""
    if isinstance(given, _LanesType):
        return value
    empty = ir.Constant(wanted.vector, ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.element), _INDEX(0))
    return _shuffled(builder, first, empty, [0] * LANES)


def _common_type(*operands: Any) -> _LanesType | None:
    kinds = {each for each in operands if isinstance(each, _LanesType)}
    return kinds.pop() if len(kinds) == 1 else None


def _define(operators: tuple[Any, ...], on_floats: str, on_integers: str, comparison: str = "") -> None:
    def typer(left: Any, right: Any) -> Any:
        kind = _common_type(left, right)
        return _LanesType(types.boolean) if kind and comparison else kind

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind: Any = _common_type(*signature.args)
        operands = [
            _as_lanes(context, builder, *each, kind) for each in zip(arguments, signature.args, strict=True)
        ]
        if comparison:
            operands.insert(0, comparison)
        if isinstance(kind.element, types.Float):
            return getattr(builder, on_floats)(*operands, flags=_FLAGS)
        return getattr(builder, on_integers)(*operands)

    for each in operators:
        extending.type_callable(each)(lambda _: typer)
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            extending.lower_builtin(each, *pair)(generate)


_define((operator.add, operator.iadd), "fadd", "add")
_define((operator.sub, operator.isub), "fsub", "sub")
_define((operator.mul, operator.imul), "fmul", "mul")
_define((operator.truediv,), "fdiv", "sdiv")
_define((operator.and_, operator.iand), "", "and_")
for _symbol, _name in (("<", "lt"), ("<=", "le"), ("==", "eq"), (">=", "ge"), (">", "gt")):
    _define((getattr(operator, _name),), "fcmp_ordered", "icmp_signed", _symbol)


@extending.type_callable(operator.getitem)
def _type_lane(_: Any) -> Any:
    return lambda value, index: value.element if isinstance(value, _LanesType) else None


@extending.lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)


@_intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    kind: Any = _common_type(chosen, otherwise)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(
            arguments[0],
            *(_as_lanes(context, builder, arguments[n], signature.args[n], kind) for n in (1, 2)),
        )

    return kind(condition, chosen, otherwise), generate


@inlined
def at_least(value: Lanes, low: Any) -> Lanes:
    """NaN becomes ``low``, so that an index made of the result is in bounds."""
    return where(low < value, value, low)


@inlined
def clip(value: Lanes, low: Any, high: Any) -> Lanes:
    value = at_least(value, low)
    return where(value < high, value, high)


@_intrinsic
def any_of(typing: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(arguments[0], bits), bits(0))

    return types.boolean(condition), generate


def _conversion(element: Any, instructions: dict[Any, str]) -> Callable[[Any], Lanes]:
    """From other lanes, or from one number."""
    kind = _LanesType(element)

    def convert(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(value, _LanesType):
                return getattr(builder, instructions[value.element])(arguments[0], kind.vector)
            return _as_lanes(context, builder, arguments[0], value, kind)

        return kind(value), generate

    return _intrinsic(convert)


floats = _conversion(types.float32, {types.int32: "sitofp", types.float64: "fptrunc"})
doubles = _conversion(types.float64, {types.float32: "fpext"})
integers = _conversion(types.int32, {types.float32: "fptosi"})  # toward zero


def _function(name: str) -> Callable[[Lanes], Lanes]:
    """One of LLVM's own, of float32 lanes."""

    def apply(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(value.vector, [value.vector])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), arguments
            )

        return value(value), generate

    return _intrinsic(apply)


magnitude, square_root = _function("fabs"), _function("sqrt")


@_intrinsic
def lane_numbers(typing: Any) -> Any:
    """0 to 7, as float32."""
    kind = _LanesType(types.float32)
    return kind(), lambda *_: ir.Constant(kind.vector, [float(lane) for lane in range(LANES)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any, position: int = 1) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[position], signature.args[position], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _lanes_of(array: Any) -> _LanesType:
    if array.layout != "C":
        raise TypeError("Lanes are read from and written to C-ordered arrays.")
    return _LanesType(types.int32 if array.dtype == types.uint32 else array.dtype)


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind.vector), align=4)

    return kind(array, index), generate


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, value.vector), align=4)

    return (types.void(array, index, value), generate) if value == _lanes_of(array) else None


@inlined
def add_to(array: np.ndarray, index: int, value: Lanes) -> None:
    store(array, index, load(array, index) + value)


@_intrinsic
def gather(typing: Any, array: Any, start: Any, indices: Any) -> Any:
    """``array[start + indices]``, by eight plain reads. Most processors' own instruction for it is slower."""
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments, kind.vector.element)
        result = ir.Constant(kind.vector, ir.Undefined)
        for lane in map(_INDEX, range(LANES)):
            value = builder.load(builder.gep(first, [builder.extract_element(arguments[2], lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return kind(array, start, indices), generate


@_intrinsic
def load_halves(typing: Any, array: Any, low: Any, high: Any) -> Any:
    """Four neighbours from each of two places."""
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half = ir.VectorType(kind.vector.element, LANES // 2)
        first, second = (
            builder.load(_address(context, builder, signature, arguments, half, n), align=4) for n in (1, 2)
        )
        return _shuffled(builder, first, second, range(LANES))

    return kind(array, low, high), generate


def shuffler(*order: int) -> Callable[[Lanes, Lanes], Lanes]:
    """A function that picks these lanes, where those of its second argument count from 8."""

    def shuffle(typing: Any, first: Any, second: Any) -> Any:
        return first(first, second), lambda _, builder, __, each: _shuffled(builder, each[0], each[1], order)

    return _intrinsic(shuffle)


@_intrinsic
def in_halves(typing: Any, value: Any, lane: Any) -> Any:
    """The low half filled with ``value[lane]``, and the high half with ``value[lane + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for n in range(LANES):
            source = builder.add(arguments[1], arguments[1].type(n // 4 * 4))
            result = builder.insert_element(result, builder.extract_element(arguments[0], source), _INDEX(n))
        return result

    return value(value, lane), generate


_first_singles, _last_singles = shuffler(0, 8, 1, 9, 4, 12, 5, 13), shuffler(2, 10, 3, 11, 6, 14, 7, 15)
_first_pairs, _last_pairs = shuffler(0, 1, 8, 9, 4, 5, 12, 13), shuffler(2, 3, 10, 11, 6, 7, 14, 15)
_low_halves, _high_halves = shuffler(0, 1, 2, 3, 8, 9, 10, 11), shuffler(4, 5, 6, 7, 12, 13, 14, 15)


@inlined
def transposed(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The 4×4 matrix in the low halves, and the one in the high halves."""
    a, b, c, d = _first_singles(a, b), _last_singles(a, b), _first_singles(c, d), _last_singles(c, d)
    return _first_pairs(a, c), _last_pairs(a, c), _first_pairs(b, d), _last_pairs(b, d)


@inlined
def gather_four(array: np.ndarray, start: int, indices: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """``gather`` from ``start`` and the three places after it."""
    return transposed(
        load_halves(array, start + indices[0], start + indices[4]),
        load_halves(array, start + indices[1], start + indices[5]),
        load_halves(array, start + indices[2], start + indices[6]),
        load_halves(array, start + indices[3], start + indices[7]),
    )


@inlined
def total(value: Lanes) -> Any:
    """The sum of the lanes."""
    value += _high_halves(value, value)
    value += _last_pairs(value, value)
    return value[0] + value[1]


@inlined
def totals(rows: tuple[Lanes, ...]) -> Lanes:
    """The ``total`` of each of eight, side by side."""
    a, b, c, d = transposed(rows[0], rows[1], rows[2], rows[3])
    e, f, g, h = transposed(rows[4], rows[5], rows[6], rows[7])
    first, second = (a + b) + (c + d), (e + f) + (g + h)
    return _low_halves(first, second) + _high_halves(first, second)


@inlined
def rows_times(array: np.ndarray, at: int, stride: int, by: Lanes) -> tuple[Lanes, ...]:
    """Eight rows, ``stride`` apart, each multiplied by ``by``."""
    return (
        load(array, at) * by,
        load(array, at + stride) * by,
        load(array, at + 2 * stride) * by,
        load(array, at + 3 * stride) * by,
        load(array, at + 4 * stride) * by,
        load(array, at + 5 * stride) * by,
        load(array, at + 6 * stride) * by,
        load(array, at + 7 * stride) * by,
    )


@inlined
def added(a: tuple[Lanes, ...], b: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Eight rows to eight others."""
    return (
        a[0] + b[0],
        a[1] + b[1],
        a[2] + b[2],
        a[3] + b[3],
        a[4] + b[4],
        a[5] + b[5],
        a[6] + b[6],
        a[7] + b[7],
    )
