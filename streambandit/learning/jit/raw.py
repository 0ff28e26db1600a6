"""Operations on memory that check nothing, since numba's own checks cost more than short ids do."""

from functools import partial, reduce
from typing import Any

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what is missing below.

# isort: split
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import VarArg
from numba.core.typing.templates import Signature
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

from streambandit.learning.jit.binding import WORD, StateType, array_view, field_type, read_field
from streambandit.learning.jit.pipeline import wrapped

_INT = ir.IntType(32)


def view(data: NDArray[Any], start: int, length: int) -> NDArray[Any]:
    """These cells, which must all be there."""
    return data[start : start + length]


def copy_bytes(source: NDArray[Any], target: NDArray[Any]) -> None:
    """The two must be equally long."""
    target[:] = source


def is_same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return first.tobytes() == second.tobytes()


def float_of(data: NDArray[Any], start: int, length: int) -> float:
    """The number written here, as Python reads it. Some other byte must follow it."""
    return float(data[start : start + length].tobytes())


def prefetch(values: NDArray[Any], index: int) -> None:
    """Ask the CPU to load this cell into its cache, without waiting for it."""


def clear_slot(state: Any, user: int) -> None:
    """Return one user's row of every array in a State to its fill."""
    state.clear("user", np.array([user]))


def prefetch_slot(state: Any, user: int) -> None:
    """`prefetch` one user's row of every array in a State."""


def _fill_row(context: Any, builder: Any, element: Any, row: Any, cells: Any, fill: float) -> None:
    value = context.cast(builder, ir.DoubleType()(fill), types.float64, element)
    with cgutils.for_range(builder, cells) as loop:
        context.pack_value(builder, element, value, builder.gep(row, [loop.index]))


def _prefetch_row(context: Any, builder: Any, element: Any, row: Any, *unused: Any) -> None:
    _prefetch_at(builder, row)


def _on_rows(
    action: Any, context: Any, builder: Any, signature: Any, words: Any, user: Any
) -> None:
    state = signature.args[0]
    cls = state.python_class
    for name in sorted(cls._kinds.keys() - cls._unsaved):
        kind, spec = field_type(state, name), cls._specs.get(name)
        field = read_field(context, builder, state, words, name)
        if isinstance(kind, StateType):
            _on_rows(action, context, builder, types.none(kind), field, user)
        elif spec and spec.axes[0] == "user":
            model = context.data_model_manager[kind]
            shape = cgutils.unpack_tuple(builder, model.get(builder, field, "shape"))
            cells = reduce(builder.mul, shape[1:], WORD(1))
            start = builder.mul(wrapped(builder, user, shape[0]), cells)
            row = builder.gep(model.get(builder, field, "data"), [start])
            action(context, builder, kind.dtype, row, cells, float(spec.fill))


def _view(context: Any, builder: Any, kind: Any, data: Any, start: Any, length: Any) -> Any:
    return array_view(context, builder, kind.return_type, builder.gep(data.data, [start]), [length])


def _copy_bytes(context: Any, builder: Any, kind: Any, source: Any, target: Any) -> None:
    cgutils.raw_memcpy(builder, target.data, source.data, source.nitems, 1)


def _is_same(context: Any, builder: Any, kind: Any, first: Any, second: Any) -> Any:
    is_as_long = builder.icmp_signed("==", first.nitems, second.nitems)
    length = builder.select(is_as_long, first.nitems, WORD(0))
    order = _call(builder, "memcmp", _INT, first.data, second.data, length)
    return builder.and_(is_as_long, cgutils.is_null(builder, order))


def _float_of(context: Any, builder: Any, kind: Any, data: Any, start: Any, length: Any) -> Any:
    text, end = builder.gep(data.data, [start]), cgutils.alloca_once(builder, cgutils.voidptr_t)
    return _call(builder, "PyOS_string_to_double", ir.DoubleType(), text, end, text.type(None))


def _prefetch(context: Any, builder: Any, kind: Any, values: Any, index: Any) -> None:
    _prefetch_at(builder, builder.gep(values.data, [index]))


def _prefetch_at(builder: Any, cell: Any) -> None:
    address = builder.bitcast(cell, cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))


def _call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returned, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _register(function: Any, lower: Any, returned: Any) -> None:
    """`returned` is None for the type of the first argument."""

    def typer(context: Any) -> Any:
        def signature(first: Any, second: Any, third: Any = None) -> Any:
            given = filter(None, (first, second, third))
            kinds = [types.int64 if isinstance(each, types.Integer) else each for each in given]
            return Signature(returned or first, tuple(kinds), None)

        return signature

    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        unpacked = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return lower(context, builder, signature, *unpacked)

    type_callable(function)(typer)
    lower_builtin(function, VarArg(types.Any))(lowering)


_register(view, _view, None)
_register(copy_bytes, _copy_bytes, types.none)
_register(is_same, _is_same, types.boolean)
_register(float_of, _float_of, types.float64)
_register(clear_slot, partial(_on_rows, _fill_row), types.none)
_register(prefetch_slot, partial(_on_rows, _prefetch_row), types.none)
_register(prefetch, _prefetch, types.none)
