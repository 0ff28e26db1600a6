"""Calls that numba lacks: from a kernel into Python, by pointer, and on Python's own text."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what is missing below.

# isort: split
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import VarArg
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox
from numpy.typing import NDArray

from streambandit.learning.jit.annotations import element_type, evaluated
from streambandit.learning.jit.binding import NUMBER_TYPES, WORD, StateType, array_view, read_field

Method = TypeVar("Method", bound=Callable[..., Any])
_BYTES = types.Array(types.uint8, 1, "C")


def callback(method: Method) -> Method:
    """A State's Python method that kernels may call, to do what they cannot: allocate or raise.

    It takes ints, floats and arrays of bytes, which it reads with `bytes()`. It returns an int or
    None. It may replace any array, so the kernel must not go on using a view from before the call.
    """
    if numba.config.DISABLE_JIT:
        return cast(Method, functools.wraps(method)(lambda *given: method(*map(_plain, given))))
    _declare(method, method, _call_python)
    return method


def virtual(method: Method) -> Method:
    """A kernel method whose callers need not know the subclass, and so compile once for all.

    Its class is a `Dispatching`.
    """
    if not numba.config.DISABLE_JIT:
        _declare(method, cast(Any, method).py_func, _call_by_pointer)
    return method


def virtual_methods(cls: type) -> list[Any]:
    """In the order of `entry_points`."""
    members = (member for base in cls.__mro__[::-1] for member in vars(base).values())
    return [each for each in members if hasattr(each, "declared") and hasattr(each, "py_func")]


def entry_point(state: Any, number: int) -> int:
    """The address of a virtual method, compiled for this state's own class."""
    method = virtual_methods(type(state))[number]
    returned, *given = method.declared
    method.compile(arguments := (state._numba_type_, *given))
    compiled = method.overloads[arguments]
    if compiled.signature.return_type != returned:
        raise TypeError(f"{method.__qualname__} must return {returned}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _declare(method: Any, function: Any, lower: Callable[..., Any]) -> None:
    annotations = inspect.get_annotations(function)
    kinds = [_numba_type(evaluated(each, function.__module__)) for each in annotations.values()]
    method.declared = (kinds[-1], *kinds[:-1])
    lower_builtin(method, StateType, VarArg(types.Any))(functools.partial(lower, method))


def _numba_type(annotation: Any) -> Any:
    if element_type(annotation):
        return _BYTES
    return types.none if annotation is None else NUMBER_TYPES[annotation]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value.item() if isinstance(value, np.generic) else getattr(value, "__wrapped__", value)


def _call_python(method: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    python = context.get_python_api(builder)
    address = read_field(context, builder, signature.args[0], arguments[0], "_owner")
    objects = []
    for kind, value in zip(signature.args[1:], arguments[1:], strict=True):
        if kind == _BYTES:
            view = context.make_array(kind)(context, builder, value)
            objects.append(python.bytes_from_string_and_size(view.data, view.nitems))
        else:
            is_float = kind == types.float64
            objects.append(
                (python.float_from_double if is_float else python.long_from_longlong)(value)
            )
    result = python.call_method(builder.inttoptr(address, python.pyobj), method.__name__, objects)
    for each in objects:
        python.decref(each)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        context.call_conv.return_exc(builder)
    is_void = signature.return_type == types.none
    returned = context.get_dummy_value() if is_void else python.long_as_longlong(result)
    python.decref(result)
    return returned


def _call_by_pointer(
    method: Any, context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    state, convention = signature.args[0], context.call_conv
    number = WORD(virtual_methods(state.python_class).index(method))
    table = read_field(context, builder, state, arguments[0], "entry_points")
    cells = context.make_array(types.int64[::1])(context, builder, table).data
    cell = builder.gep(cells, [number])
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(cell))):
        linking = (types.int64(state, types.int64), (arguments[0], number))
        builder.store(_call_python(state.python_class.link, context, builder, *linking), cell)
    kinds = (signature.return_type, signature.args)
    function = builder.inttoptr(
        builder.load(cell), convention.get_function_type(*kinds).as_pointer()
    )
    status, result = convention.call_function(builder, function, *kinds, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


class _ObjectType(types.Type):
    """An argument that a kernel only passes to `utf8_of` or `bytes_of`."""


PYTHON_OBJECT = _ObjectType("python object")
register_model(_ObjectType)(models.OpaqueModel)
unbox(_ObjectType)(lambda kind, value, unboxing: NativeValue(value))


def utf8_of(text: object) -> NDArray[np.uint8]:
    """A view of a `str`'s own UTF-8. It is empty for anything else, and for broken Unicode."""
    try:
        return bytes_of(text.encode() if isinstance(text, str) else b"")
    except UnicodeError:
        return bytes_of(b"")


def bytes_of(data: bytes) -> NDArray[np.uint8]:
    """A view of a `bytes` object, to be read only. In Python it is a copy."""
    return np.frombuffer(bytearray(data), np.uint8)


def _view_utf8(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    python = context.get_python_api(builder)
    is_text, data, size = python.string_as_string_and_size(arguments[0])
    with cgutils.if_unlikely(builder, builder.not_(is_text)):
        python.err_clear()
    return array_view(context, builder, _BYTES, data, [builder.select(is_text, size, WORD(0))])


def _view_bytes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    python = context.get_python_api(builder)
    data, size = (cgutils.alloca_once(builder, kind) for kind in (ir.IntType(8).as_pointer(), WORD))
    with cgutils.if_unlikely(
        builder, builder.not_(python.bytes_as_string_and_size(arguments[0], data, size))
    ):
        context.call_conv.return_exc(builder)
    return array_view(context, builder, _BYTES, builder.load(data), [builder.load(size)])


for _function, _lower in [(utf8_of, _view_utf8), (bytes_of, _view_bytes)]:
    type_callable(_function)(lambda context: lambda value: _BYTES(PYTHON_OBJECT))
    lower_builtin(_function, _ObjectType)(_lower)
