"""`@kernel`: a function or method that numba compiles, and caches on disk."""

import functools
import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, cast

import numba

from streambandit.learning.jit.annotations import element_type, evaluated
from streambandit.learning.jit.cache import cache_on_disk
from streambandit.learning.jit.interpreted import interpreted

Function = TypeVar("Function", bound=Callable[..., Any])
_NUMBER_TYPES = {int: numba.int64, float: numba.float64}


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
    dispatcher = numba.njit(function, _nrt=counted, error_model="numpy", no_cfunc_wrapper=True)
    # A generator loaded from the cache cannot be iterated by a kernel that is compiled later.
    if not inspect.isgeneratorfunction(function):
        cache_on_disk(dispatcher)
    return cast(Function, dispatcher)


def direct_call(method: Function, *example: object) -> Function:
    """A bound kernel method, for arguments typed like `example`, without numba's type dispatch."""
    if numba.config.DISABLE_JIT:
        return method
    bound = cast(Any, method)
    signature = tuple(
        getattr(value, "_numba_type_", None) or _NUMBER_TYPES[type(value)]
        for value in (bound.__self__, *example)
    )
    return cast(Function, MethodType(_entry_point(bound.__func__, signature), bound.__self__))


@functools.cache
def _entry_point(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    return dispatcher.compile(signature)
