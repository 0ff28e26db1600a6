"""Teaches numba to read a `State`: a pointer to 8-byte words, one a number and a few an array.

numba's own structures cost a reference count at each field access, or an unboxing of every
array at each call. Here Python owns the memory and a kernel only borrows it.
"""

from typing import Any

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what the imports below lack.

# isort: split
import numba
from llvmlite import ir
from numba.core import cgutils, imputils, types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    Signature,
    infer_getattr,
)
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.numpy_support import as_dtype
from numpy.typing import NDArray

WORD = ir.IntType(64)
NUMBER_TYPES = {int: types.int64, float: types.float64, bool: types.boolean}
_classes: dict[str, Any] = {}


class StateType(types.Type):
    """Holds only the class's name, so that it can be a key in numba's disk cache."""

    @property
    def python_class(self) -> Any:
        return _classes[self.name]


class _MethodType(types.BoundFunction):
    """A call of a State's method is a plain call of its kernel."""

    def get_impl_key(self, signature: Any) -> Any:
        function: Any = self.typing_key
        if hasattr(function, "declared"):  # `calls` lowers it.
            return function
        return function.get_impl_key(signature.as_function())


def bind(cls: Any) -> None:
    """Give a State class its numba type."""
    name = f"{cls.__module__}.{cls.__qualname__}"
    while name in _classes:  # Defined again, as in a notebook. The old one's code would not fit.
        name += "+"
    _classes[name] = cls
    cls._numba_type_ = StateType(name)


def words_for(kind: Any) -> int:
    """An array field, given as (dtype, axes), takes its address and its shape."""
    return 1 + kind[1] if isinstance(kind, tuple) else 1


def array_words(values: NDArray[Any]) -> list[int]:
    return [values.ctypes.data, *values.shape]


def _name_now(state: StateType, name: str) -> Any:
    return state.python_class.former_names.get(name, name)


def field_type(state: StateType, name: str) -> Any:
    kind = state.python_class._kinds[_name_now(state, name)]
    if isinstance(kind, tuple):
        return types.Array(numba.from_dtype(kind[0]), kind[1], "C")
    return NUMBER_TYPES.get(kind) or kind._numba_type_


def _field_pointer(builder: Any, state: StateType, words: Any, name: str, skip: int = 0) -> Any:
    return builder.gep(words, [WORD(state.python_class._offsets[_name_now(state, name)] + skip)])


def _method_type(state: StateType, function: Any) -> _MethodType:
    class Call(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if hasattr(function, "declared"):
                returned, *given = function.declared
                return Signature(returned, tuple(given), recvr=state)
            signature = function.get_call_type(self.context, (state, *arguments), keywords)
            return signature.as_method()

    return _MethodType(Call, state)


@register_model(StateType)
@register_model(_MethodType)
class _PointerModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        cls = state.python_class
        if _name_now(state, name) in cls._kinds:
            return field_type(state, name)
        method = getattr(cls, name, None)
        is_kernel = hasattr(method, "py_func")
        # A virtual method is a plain kernel wherever the subclass is known.
        if hasattr(method, "declared") and (name in vars(cls) or not is_kernel):
            return _method_type(state, method)
        return _method_type(state, numba.typeof(method)) if is_kernel else None


def _unbox(state: StateType, instance: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr(instance, _constant_text(unboxing, "_address"))
    word = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(unboxing.builder.bitcast(word, WORD.as_pointer()))


def _constant_text(unboxing: Any, text: str) -> Any:
    """An interned string, made on the first call: making it on every call is slow."""
    builder, pyapi = unboxing.builder, unboxing.pyapi
    slot = cgutils.add_global_variable(builder.module, pyapi.pyobj, f"text.{text}")
    slot.linkage, slot.initializer = "internal", pyapi.pyobj(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        signature = ir.FunctionType(pyapi.pyobj, [pyapi.cstring])
        intern = pyapi._get_function(signature, name="PyUnicode_InternFromString")
        characters = unboxing.context.insert_const_string(builder.module, text)
        builder.store(builder.call(intern, [characters]), slot)
    return builder.load(slot)


def read_field(context: Any, builder: Any, state: StateType, words: Any, name: str) -> Any:
    kind = field_type(state, name)
    word = builder.load(_field_pointer(builder, state, words, name))
    if isinstance(kind, StateType):
        return builder.inttoptr(word, WORD.as_pointer())
    if kind == types.float64:
        return builder.bitcast(word, ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, word, types.int64, kind)
    axes = range(1, 1 + kind.ndim)
    shape = [builder.load(_field_pointer(builder, state, words, name, axis)) for axis in axes]
    return array_view(context, builder, kind, builder.inttoptr(word, WORD.as_pointer()), shape)


def array_view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """An array over memory that Python owns."""
    model, item_bytes = context.data_model_manager[kind], WORD(as_dtype(kind.dtype).itemsize)
    data = builder.bitcast(data, context.get_data_type(kind.dtype).as_pointer())
    header = model.set(builder, model.get_value_type()(None), data, "data")
    header = model.set(builder, header, item_bytes, "itemsize")
    cells = WORD(1)
    for axis, length in reversed(list(enumerate(shape))):
        for field, value in [("shape", length), ("strides", builder.mul(cells, item_bytes))]:
            header = builder.insert_value(header, value, [model.get_field_position(field), axis])
        cells = builder.mul(cells, length, flags=["nsw"])
    return model.set(builder, header, cells, "nitems")


def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (state, given), (words, value) = signature.args, arguments
    kind = field_type(state, name)
    if kind not in NUMBER_TYPES.values():
        raise TypeError(f"a kernel can change the cells of {name}, but not replace it")
    value = context.cast(builder, value, given, kind)
    word = builder.zext(value, WORD) if kind == types.boolean else builder.bitcast(value, WORD)
    builder.store(word, _field_pointer(builder, state, words, name))


unbox(StateType)(_unbox)
imputils.lower_getattr_generic(StateType)(read_field)
imputils.lower_setattr_generic(StateType)(_write)
