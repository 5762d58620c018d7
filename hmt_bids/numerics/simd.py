"""Four float32 lanes as a numba type, for the cubic kernels.

A cubic spline reads four neighbours along each axis. The compiler does not turn those reads into vector
instructions by itself; with this type each row is one load and one multiply-add, on x86 and on ARM.
Quads add, subtract and multiply with each other and with numbers, and ``quad[n]`` is a lane.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Callers leave out an intrinsic's first parameter, which numba's type stubs do not know.
intrinsic: Any = extending.intrinsic

_VECTOR = ir.VectorType(ir.FloatType(), 4)
_FLAGS = ("contract", "nsz")


class QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Quad")


_QUAD = QuadType()


@register_model(QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lanes(context: Any, builder: Any, values: Any, value_types: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, (value, value_type) in enumerate(zip(values, value_types, strict=True)):
        number = context.cast(builder, value, value_type, types.float32)
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _is_plain_float32(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanes(context, builder, arguments, signature.args)

    return _QUAD(a, b, c, d), generate


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Four values from a flat index of a C-ordered float32 array. Bounds are the caller's to keep."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_QUAD(array, index), generate) if _is_plain_float32(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, index, value), generate) if _is_plain_float32(array) else None


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            mask = ir.Constant(ir.VectorType(ir.IntType(32), 4), order)
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, mask))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(value), generate


def _call(builder: Any, name: str, value: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name)
    return builder.call(function, [value])


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.fabs.v4f32", arguments[0])

    return _QUAD(value), generate


@intrinsic
def inverse_root(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(ir.Constant(_VECTOR, [1.0] * 4), _call(builder, "llvm.sqrt.v4f32", arguments[0]))

    return _QUAD(value), generate


@intrinsic
def _lane(typing: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(value, index), generate


@overload(operator.getitem, strict=False)
def _getitem(value: Any, index: Any) -> Any:
    return (lambda value, index: _lane(value, index)) if value == _QUAD else None


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [
                value if value_type == _QUAD else _lanes(context, builder, [value] * 4, [value_type] * 4)
                for value, value_type in zip(arguments, signature.args, strict=True)
            ]
            return getattr(builder, instruction)(*operands, flags=_FLAGS)

        return _QUAD(left, right), generate

    def implement(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _QUAD in (left, right) else None

    for each in operators:
        overload(each, strict=False)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
