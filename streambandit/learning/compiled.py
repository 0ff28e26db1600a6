"""`@kernel`: a function or method that numba compiles, and caches on disk."""

import contextlib
import fcntl
import functools
import hashlib
import inspect
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import MethodType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from streambandit.learning.annotations import element_type, evaluated

Function = TypeVar("Function", bound=Callable[..., Any])
_NUMBER_TYPES = {int: numba.int64, float: numba.float64}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. A kernel cannot allocate: it works on a `State`.

    With allocation go numba's reference counts, which would cost more than most kernels do.
    Fast maths stays off: it lets one kernel round differently in different callers, and then
    a batch would not decide as single calls do.
    """
    # numba lets a function return a view only where it counts references.
    returned = evaluated(inspect.get_annotations(function).get("return"), function.__module__)
    counted = element_type(returned) is not None
    dispatcher = numba.njit(function, _nrt=counted, error_model="numpy", no_cfunc_wrapper=True)
    # A generator loaded from the cache cannot be iterated by a kernel that is compiled later.
    if not inspect.isgeneratorfunction(function):
        dispatcher._cache = _DeferredCache(function)
    return cast(Function, dispatcher)


def direct_call(method: Function, *example: object) -> Function:
    """A bound kernel method, for arguments typed like `example`, without numba's type dispatch."""
    bound = cast(Any, method)
    signature = tuple(
        getattr(value, "_numba_type_", None) or _NUMBER_TYPES[type(value)]
        for value in (bound.__self__, *example)
    )
    return cast(Function, MethodType(_entry_point(bound.__func__, signature), bound.__self__))


@functools.cache
def _entry_point(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    return dispatcher.compile(signature)


class _DeferredCache:
    """numba's disk cache, opened on first use and emptied when any learning code changes.

    numba itself looks only at the kernel's own file, and would keep stale copies of its callees.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.cache_path = None

    @functools.cached_property
    def _cache(self) -> Any:
        try:
            cache = FunctionCache(self._function)
        except RuntimeError:  # No folder can be written, so every run compiles.
            return None
        index = cache._cache_file
        index._source_stamp = (index._source_stamp, _learning_digest())
        return cache

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        if self._cache:
            with self._turn():
                compiled = self._cache.load_overload(signature, context)
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self._cache:
                with self._turn():
                    self._cache.save_overload(signature, compiled)
        except OSError as error:
            logging.getLogger("streambandit").debug("Compiled code was not cached: %s", error)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Two processes that save at once can file one policy's code under another's name."""
        folder = os.open(self._cache.cache_path, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):  # Some network file systems cannot lock a folder.
                fcntl.flock(folder, fcntl.LOCK_EX)
            yield
        finally:
            os.close(folder)


@functools.cache
def _learning_digest() -> bytes:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("streambandit").warning(
        "Compiling for this machine. It can take half a minute, on the first run only."
    )
