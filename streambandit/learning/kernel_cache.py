"""Compiled kernels on disk: a file for each kernel and signature, replaced in one step.

With no index to keep in step, processes need no lock. A file is a checksum, the fingerprint of the
source, and numba's pickle. Whatever goes wrong here costs a warning and a compilation, and no more.
"""

import functools
import hashlib
import logging
import pickle
import uuid
import zlib
from pathlib import Path
from typing import Any

import numba

from streambandit.learning.fingerprint import TOOLCHAIN, fingerprint
from streambandit.learning.numba_support import CURE, lacks

_MISSING = lacks(
    [
        "numba.core.caching:FunctionCache.cache_path",
        "numba.core.caching:NullCache.load_overload",
        "numba.core.caching:NullCache.save_overload",
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.runtime:rtsys.initialize",
        "numba.core.serialize:dumps",
    ]
)
_OPTIONS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
"""numba's settings that change the machine code."""
_MOVE = "Set NUMBA_CACHE_DIR to a folder that can be written, and has room."
_warned: set[str] = set()


def cache_on_disk(dispatcher: Any) -> None:
    if _MISSING or not hasattr(dispatcher, "_cache"):
        _warn_uncached(_MISSING or f"numba {numba.__version__} has no Dispatcher._cache.", CURE)
    else:
        dispatcher._cache = _KernelCache(dispatcher)


class _KernelCache:
    """Stands in for numba's own cache."""

    cache_path = None
    _has_source_changed = False

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if compiled := self._load(signature, context):
                return compiled
        except MemoryError:
            raise
        except Exception as error:
            _warn_once(
                "load",
                f"Cached code could not be loaded, and is compiled again. {error!r} "
                f"If this recurs, empty {_folder()}, or check numba. {CURE}",
            )
        _warn_once(
            "compile",
            "Compiling for this machine. It can take half a minute, on the first run only.",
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
        expected = fingerprint(self._dispatcher, signature)
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except FileNotFoundError:
            return None
        if content[:4] != _checksum(content[4:]):
            raise ValueError("A file is damaged.")
        if not content.startswith(expected, 4):
            return None
        # numba would load all that it needs to compile, and scipy.linalg. This is all that runs.
        numba.core.runtime.rtsys.initialize(context)
        parts = pickle.loads(content[4 + len(expected) :])
        return numba.core.compiler.CompileResult._rebuild(context, *parts)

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
        content = expected + numba.core.serialize.dumps(compiled._reduce())
        path = self._path(signature, compiled.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_checksum(content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._dispatcher.py_func
        options = [getattr(numba.config, name, None) for name in _OPTIONS]
        key = (function.__module__, str(signature), codegen.magic_tuple(), TOOLCHAIN, options)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return Path(_folder(), f"{function.__qualname__}-{digest[:24]}.kernel")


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


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _warn_uncached(reason: str, cure: str) -> None:
    _warn_once(cure, f"Compiled code is not cached, so each run compiles it. {reason} {cure}")


def _warn_once(topic: str, message: str) -> None:
    if topic not in _warned:
        _warned.add(topic)
        logging.getLogger("streambandit").warning(message)
