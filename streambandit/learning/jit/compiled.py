"""`@kernel`: a function or method that numba compiles, and caches on disk."""

import functools
import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, cast

import numba

from streambandit.learning.jit.annotations import element_type, evaluated
from streambandit.learning.jit.callees import Kernel
from streambandit.learning.jit.calls import PYTHON_OBJECT
from streambandit.learning.jit.interpreted import interpreted

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. A kernel cannot allocate: it works on a `State`.

    With allocation go numba's reference counts, which would cost more than most kernels do.
    Fast maths stays off: it lets one kernel round differently in different callers, and then
    a batch would not decide as single calls do.
    """
    if numba.config.DISABLE_JIT:
        return cast(Function, interpreted(function))
    # numba lets a function return a view only where it counts references.
    returned = evaluated(inspect.get_annotations(function).get("return"), function.__module__)
    counted = element_type(returned) is not None
    options = {"nopython": True, "_nrt": counted, "error_model": "numpy", "no_cfunc_wrapper": True}
    # A generator loaded from the cache cannot be iterated by a kernel that is compiled later.
    if inspect.isgeneratorfunction(function):
        return cast(Function, numba.jit(function, **options))
    return cast(Function, Kernel(function, options))


def direct_call(function: Any, state: Any, *example: object) -> Callable[..., Any]:
    """A kernel bound to its first argument, for others typed like `example`.

    It skips numba's dispatch on types. Text and bytes are passed on as Python's own objects.
    """
    if numba.config.DISABLE_JIT:
        return functools.partial(function, state)
    kinds = (
        PYTHON_OBJECT if isinstance(each, str | bytes) else numba.typeof(each) for each in example
    )
    return MethodType(_entry_point(function, (state._numba_type_, *kinds)), state)


@functools.cache
def _entry_point(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    return dispatcher.compile(signature)
