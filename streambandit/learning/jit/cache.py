"""Compiled kernels on disk, in numba's own files: a pair for each kernel and signature.

With no shared index to keep in step, processes need no lock. Whatever goes wrong here costs a
warning and a compilation, and no more.
"""

import functools
import hashlib
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from streambandit.errors import StreambanditError
from streambandit.learning.jit.fingerprint import TOOLCHAIN, fingerprint
from streambandit.learning.jit.numba_support import CURE, lacks

_MISSING = lacks(
    [
        "numba.core.caching:FunctionCache.cache_path",
        "numba.core.caching:NullCache.load_overload",
        "numba.core.caching:NullCache.save_overload",
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.runtime:rtsys.initialize",
        "numba.core.caching:IndexDataCacheFile.flush",
    ]
)
_OPTIONS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
"""numba's settings that change the machine code."""
_MOVE = "Set NUMBA_CACHE_DIR to a folder that can be written, and has room."
_warned: set[str] = set()


def cache_on_disk(dispatcher: Any, rebuild: Callable[..., Any] | None = None) -> None:
    """`rebuild` takes the place of `CompileResult._rebuild`."""
    if _MISSING or not hasattr(dispatcher, "_cache"):
        _warn_uncached(_MISSING or f"numba {numba.__version__} has no Dispatcher._cache.", CURE)
    else:
        dispatcher._cache = _KernelCache(
            dispatcher, rebuild or numba.core.compiler.CompileResult._rebuild
        )


def require_folder() -> str:
    """Where compiled code is kept. Compiling in advance is of no use without one."""
    if _MISSING or not _folder():
        raise StreambanditError(f"Compiled code cannot be kept. {CURE if _MISSING else _MOVE}")
    return _folder()


class _KernelCache:
    """Stands in for numba's own cache."""

    cache_path = None
    _has_source_changed = False

    def __init__(self, dispatcher: Any, rebuild: Callable[..., Any]) -> None:
        self._dispatcher, self._rebuild = dispatcher, rebuild

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load(signature, context)
        except MemoryError:
            raise
        except Exception as error:
            _warn_once(
                "load",
                f"Cached code could not be loaded, and is compiled again. {error!r} "
                f"If this recurs, empty {_folder()}, or check numba. {CURE}",
            )
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._save(signature, compiled)
        except MemoryError:
            raise
        except OSError as error:
            _warn_uncached(f"{_folder()}: {error.strerror}.", _MOVE)
        except Exception as error:
            _warn_uncached(f"{error!r}", CURE)

    def _load(self, signature: Any, context: Any) -> Any:
        if not _folder():
            return None
        # With the fingerprint as the key, code of an earlier source is never even read.
        expected = fingerprint(self._dispatcher, signature)
        try:
            saved = self._file(signature, context.codegen()).load(expected)
        except (MemoryError, OSError):
            raise
        except Exception as error:
            raise ValueError("A file is damaged.") from error
        # Two processes with different sources can leave one's index and the other's code.
        if saved is None or saved[0] != expected:
            return None
        _, checksum, parts = saved
        if checksum != _checksum(parts):
            raise ValueError("A file is damaged.")
        # numba would load all that it needs to compile, and scipy.linalg. This is all that runs.
        numba.core.runtime.rtsys.initialize(context)
        return self._rebuild(context, *parts)

    def _save(self, signature: Any, compiled: Any) -> None:
        if not _folder():
            return
        expected = fingerprint(self._dispatcher, signature)
        # Once a constant has been assigned to, compiled code may hold either value, or both.
        if expected != fingerprint(self._dispatcher, signature, afresh=True):
            _KernelCache._has_source_changed = True
        if self._has_source_changed:
            _warn_uncached("A kernel's constant changed.", "Set it before any kernel runs.")
            return
        if compiled.lifted or compiled.library.has_dynamic_globals or " at 0x" in str(signature):
            reason = f"{self._dispatcher.__qualname__} uses a function pointer or a large global."
            _warn_uncached(reason, "Pass arrays as arguments, and call kernels by name.")
            return
        parts, file = compiled._reduce(), self._file(signature, compiled.codegen)
        Path(_folder()).mkdir(parents=True, exist_ok=True)
        file.flush()
        file.save(expected, (expected, _checksum(parts), parts))

    def _file(self, signature: Any, codegen: Any) -> Any:
        function = self._dispatcher.py_func
        options = [getattr(numba.config, name, None) for name in _OPTIONS]
        options.append(self._dispatcher.targetoptions)
        key = (function.__module__, str(signature), codegen.magic_tuple(), TOOLCHAIN, options)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        name = f"{function.__qualname__}-{digest[:24]}"
        return numba.core.caching.IndexDataCacheFile(_folder(), name, source_stamp=0)


@functools.cache
def _folder() -> str:
    """NUMBA_CACHE_DIR, this package, or the user's cache: the first that can be written, or ""."""
    try:
        folder = str(numba.core.caching.FunctionCache(cache_on_disk).cache_path)
    except RuntimeError:
        _warn_uncached("No folder for it can be written.", _MOVE)
        return ""
    except Exception as error:
        _warn_uncached(f"{error!r}", CURE)
        return ""
    if not folder.startswith(numba.config.CACHE_DIR):
        _warn_once("moved", f"NUMBA_CACHE_DIR cannot be written, so {folder} is used.")
    return folder


def _checksum(parts: Any) -> int:
    """Of the machine code and the bitcode. Running damaged code would crash."""
    _, _, (machine_code, bitcode) = parts[0]
    return zlib.crc32(bitcode, zlib.crc32(machine_code))


def _warn_uncached(reason: str, cure: str) -> None:
    _warn_once(cure, f"Compiled code is not cached, so each run compiles it. {reason} {cure}")


def _warn_once(topic: str, message: str) -> None:
    if topic not in _warned:
        _warned.add(topic)
        logging.getLogger("streambandit").warning(message)
