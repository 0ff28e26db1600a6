"""numba's way from bytecode to LLVM code, less the work that kernels do not need.

Most of a first run goes on making LLVM instructions in Python and on optimising them away again,
so the commonest operations are given few to begin with.
"""

import copy
import functools
import inspect
import operator
from typing import Any

import streambandit.learning.jit.numba_support  # noqa: F401  It explains what is missing below.

# isort: split
from numba.core import cgutils, typed_passes, types, untyped_passes
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import NoneType, unliteral
from numba.cpython.builtins import do_minmax

_PLAIN = (types.Number, types.Boolean, types.Array, types.Record)
_BEATS = {min: operator.lt, max: operator.gt}
_signatures: dict[Any, Any] = {}


class KernelCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        state = self.state
        [pipeline] = super().define_pipelines()
        # These fuse array expressions, which allocate, and prepare `inspect_types`.
        needless = {typed_passes.NopythonRewrites, typed_passes.AnnotateTypes}
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            needless.add(untyped_passes.InlineClosureLikes)
        if not state.flags.nrt:  # It marks where each variable's reference is released.
            needless.add(typed_passes.IRLegalization)
        pipeline.passes = [
            (_LoweringPass if each is typed_passes.NativeLowering else each, description)
            for each, description in pipeline.passes
            if each not in needless
        ]
        pipeline.finalize()
        resolve = functools.partial(_resolve, state.typingctx)
        state.typingctx = copy.copy(state.typingctx)
        state.typingctx.resolve_function_type = resolve
        return [pipeline]


def _resolve(context: Any, function: Any, arguments: Any, keywords: Any) -> Any:
    """A call's signature. numba would try every template of an operator each time."""
    if keywords or not all(isinstance(each, _PLAIN) for each in arguments):
        return context.resolve_function_type(function, arguments, keywords)
    if builtin := _scalar_builtin(function, arguments):
        kinds = tuple(map(unliteral, arguments))
        is_truncated = builtin is int and isinstance(kinds[0], types.Float)
        return (types.intp if is_truncated else context.unify_types(*kinds))(*kinds)
    key = (function, *arguments)
    call = _signatures.get(key) or context.resolve_function_type(function, arguments, keywords)
    # Code that returns an array depends on whether its caller counts references.
    if call and isinstance(call.return_type, types.Number | types.Boolean | NoneType):
        _signatures[key] = call
    return call


def _scalar_builtin(function: Any, arguments: Any) -> Any:
    """`int`, `min` or `max` of real numbers, for which numba would compile a function each."""
    if type(function) is not types.Function or not _are_real(arguments):
        return None
    builtin = function.typing_key
    is_known = builtin is int if len(arguments) == 1 else builtin is min or builtin is max
    return builtin if arguments and is_known else None


def _are_real(kinds: Any) -> bool:
    return all(isinstance(each, types.Integer | types.Float) for each in kinds)


class _Lower(Lower):  # type: ignore[misc]
    """The same operations as numba's, on numbers and on single cells of arrays."""

    def emit_environment_object(self) -> None:
        """Code that needs it declares it, and hardly any does."""

    def _load_as(self, variable: Any, kind: Any) -> Any:
        name = variable.name
        return self.context.cast(self.builder, self.loadvar(name), self.typeof(name), kind)

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        call, context = self.fndesc.calltypes[expression], self.context
        # A constant power becomes multiplications.
        if operation in (operator.pow, operator.ipow) or not _are_real(call.args):
            return super().lower_binop(kind, expression, operation)
        operands = tuple(map(self._load_as, (expression.lhs, expression.rhs), call.args))
        function = context.typing_context.resolve_value_type(operation)
        plain = _resolve(context.typing_context, function, call.args, {})  # `+=` becomes `+`.
        result = context.get_function(function, plain)(self.builder, operands)
        return context.cast(self.builder, result, call.return_type, kind)

    def _lower_call_normal(self, function: Any, expression: Any, call: Any) -> Any:
        builtin = _scalar_builtin(function, call.args)
        if not builtin:
            return super()._lower_call_normal(function, expression, call)
        values = self.fold_call_args(function, call, expression.args, expression.vararg, ())
        if builtin is int:
            return self.context.cast(self.builder, values[0], call.args[0], call.return_type)
        return do_minmax(self.context, self.builder, call.args, values, _BEATS[builtin])

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if not self._is_cell(array, index):
            return super().lower_getitem(kind, expression, array, index, call)
        cell = self.context.unpack_value(self.builder, call.return_type, self._cell(array, index))
        return self.context.cast(self.builder, cell, call.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> Any:
        if not self._is_cell(array, index):
            return super().lower_setitem(array, index, value, call)
        context, builder, element = self.context, self.builder, self.typeof(array.name).dtype
        cell = context.cast(builder, self._load_as(value, call.args[2]), call.args[2], element)
        return context.pack_value(builder, element, cell, self._cell(array, index))

    def _is_cell(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        if index is None or type(kind) is not types.Array or self.context.enable_boundscheck:
            return False
        indices = _members(self.typeof(index.name))
        return (
            (kind.layout, kind.aligned, kind.ndim) == ("C", True, len(indices))
            and isinstance(kind.dtype, types.Number | types.Boolean)
            and all(isinstance(each, types.Integer) for each in indices)
        )

    def _cell(self, array: Any, index: Any) -> Any:
        builder, kind = self.builder, self.typeof(index.name)
        header, given = self.loadvar(array.name), self.loadvar(index.name)
        model = self.context.data_model_manager[self.typeof(array.name)]
        is_tuple = isinstance(kind, BaseTuple)
        values = cgutils.unpack_tuple(builder, given) if is_tuple else [given]
        offset = None
        for axis, (value, member) in enumerate(zip(values, _members(kind), strict=True)):
            length = builder.extract_value(header, [model.get_field_position("shape"), axis])
            place = self.context.cast(builder, value, member, types.intp)
            if member.signed:
                place = wrapped(builder, place, length)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(model.get(builder, header, "data"), [offset])


def wrapped(builder: Any, index: Any, length: Any) -> Any:
    """A negative index counts from the end."""
    is_negative = builder.icmp_signed("<", index, index.type(0))
    return builder.select(is_negative, builder.add(length, index), index)


def _members(kind: Any) -> tuple[Any, ...]:
    return tuple(kind) if isinstance(kind, BaseTuple) else (kind,)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "kernel_lowering"
    lowering_class = _Lower
