"""A hash of all that goes into a kernel's machine code.

numba looks only at a kernel's own file. This follows what the kernel uses, wherever it is defined:
the kernels that it calls, the constants that they read, and its States' fields and methods. It
reads live objects, so an edit made since the import cannot be mistaken for the code that runs.
"""

import dis
import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from streambandit.learning.jit import binding
from streambandit.learning.jit.progress import PROGRESS

_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]
_LIBRARIES = ("numba", "numpy")
"""Their versions stand for their code."""
TOOLCHAIN = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
_BINDING = b"".join(
    Path(__file__).with_name(f"{name}.py").read_bytes()
    for name in ("binding", "callees", "calls", "pipeline", "raw")
)


def fingerprint(dispatcher: Any, argument_types: Any, *, afresh: bool = False) -> bytes:
    """Each kernel and State is read once in a process or, if `afresh`, once in a compilation."""
    read = _reader(PROGRESS.waits) if afresh else _read
    digest = hashlib.sha256(_BINDING)
    text, nodes = _split(_parts((dispatcher, *argument_types)))
    digest.update(text)
    seen = set(nodes)
    for node in nodes:  # It grows as we go.
        text, used = read(node)
        digest.update(text)
        nodes += [each for each in used if each not in seen]
        seen.update(used)
    return digest.digest()


@functools.lru_cache(maxsize=1)
def _reader(wait: int) -> Callable[[Any], tuple[bytes, list[Any]]]:
    """No constant is assigned to while Python waits for a kernel and its callees."""
    return functools.cache(_read.__wrapped__)


@functools.cache
def _read(node: Any) -> tuple[bytes, list[Any]]:
    """What a kernel, a function or a State class is by itself, and the others that it uses."""
    if isinstance(node, FunctionType):
        cells = tuple(cell.cell_contents for cell in node.__closure__ or ())
        code = _code_parts(node.__code__, node.__globals__)
        return _split([*code, *_parts((node.__defaults__, cells), node.__code__.co_names)])
    if hasattr(node, "py_func"):
        return _split([repr((node.targetoptions, node.locals)), node.py_func])
    members = {name: each for base in node.__mro__[::-1] for name, each in vars(base).items()}
    kernels = [(name, each) for name, each in members.items() if hasattr(each, "py_func")]
    declared = [
        (name, each.declared) for name, each in members.items() if hasattr(each, "declared")
    ]
    layout = repr((node._specs, sorted(node._unsaved), node.former_names, declared))
    return _split(_parts((*node._kinds.items(), layout, *kernels)))


def _split(parts: Any) -> tuple[bytes, list[Any]]:
    """Parts are text, or else nodes to follow. A node stands in the text as its number."""
    nodes: dict[Any, int] = {}
    words = [part if type(part) is str else nodes.setdefault(part, len(nodes)) for part in parts]
    return repr(words).encode(), list(nodes)


def _code_parts(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    yield repr((code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable))
    for constant in code.co_consts:
        is_code = isinstance(constant, CodeType)
        yield from _code_parts(constant, namespace) if is_code else _parts(constant)
    for name in _global_names(code):
        if name in namespace:
            yield from _parts((name, namespace[name]), code.co_names)


def _global_names(code: CodeType) -> list[str]:
    """`dis.get_instructions` would take longer than loading the compiled code does."""
    if len(code.co_names) > 128:  # The index no longer fits in one instruction.
        return list(code.co_names)
    instructions = zip(code.co_code[::2], code.co_code[1::2], strict=True)
    return [code.co_names[index >> 1] for op, index in instructions if op == _LOAD_GLOBAL]


def _parts(value: Any, attributes: tuple[str, ...] = ()) -> Iterator[Any]:
    """`attributes` are the names that may be looked up in a module."""
    if value is None or isinstance(value, str | bytes | int | float | complex | enum.Enum):
        yield repr(value)
    elif isinstance(value, tuple):
        yield f"{getattr(value, '_fields', '')}{len(value)}"
        for each in value:
            yield from _parts(each, attributes)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, binding.StateType):
        yield value.python_class
    elif isinstance(value, numba.types.BaseTuple):
        yield from _parts((getattr(value, "instance_class", None), *value))
    elif isinstance(value, numba.types.Type | np.dtype | slice):
        yield str(value)
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, ModuleType):
        yield value.__name__
        for name in attributes if not _is_library(value.__name__) else ():
            if name in vars(value):
                rest = tuple(other for other in attributes if other != name)
                yield from _parts(vars(value)[name], rest)
    else:
        yield from _callable_parts(value)


def _callable_parts(value: Any) -> Iterator[Any]:
    module = getattr(value, "__module__", None) or ""
    yield f"{module}.{getattr(value, '__name__', type(value).__name__)}"
    if _is_library(module):
        return
    if hasattr(value, "py_func") or (isinstance(value, type) and hasattr(value, "_numba_type_")):
        yield value
    elif isinstance(value, type):  # An enum or a named tuple.
        yield repr((getattr(value, "__members__", None), getattr(value, "_fields", None)))
    elif isinstance(function := inspect.unwrap(value), FunctionType):
        # It is jitable or an intrinsic, or else its overload is most likely in the same file.
        source = Path(function.__code__.co_filename)
        yield function
        yield hashlib.sha256(source.read_bytes()).hexdigest() if source.is_file() else ""


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
