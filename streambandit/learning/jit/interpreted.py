"""Runs kernels as Python, under `NUMBA_DISABLE_JIT=1`, with the arithmetic of compiled code.

Inside a kernel, numbers are numpy's. So integers wrap, a division by zero gives infinity, and a
float32 times a constant is a float64. The code keeps its file and lines, for a debugger.
"""

import functools
import math
from collections.abc import Callable
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel as Python calls it. Kernels call each other without this wrapper."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        named = {name: _inward(value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):
            return _outward(_body(function)(*map(_inward, arguments), **named))

    vars(call)["py_func"] = function
    return call


@functools.cache
def _body(function: Any) -> Callable[..., Any]:
    """A copy of the function. As in numba, it sees the globals as they were at its first call."""
    code = function.__code__
    constants = tuple(np.float64(each) if type(each) is float else each for each in code.co_consts)
    names = {"float": np.float64} | function.__globals__
    names |= {name: _global(names[name]) for name in code.co_names if name in names}
    code = code.replace(co_consts=constants)
    return FunctionType(code, names, None, function.__defaults__, function.__closure__)


def _global(value: Any) -> Any:
    if value is math:
        return SimpleNamespace(**{name: _global(each) for name, each in vars(math).items()})
    if callable(value) and getattr(value, "__module__", None) == "math":
        return functools.partial(_math_call, value)
    if hasattr(value, "py_func"):
        return lambda *arguments, **keywords: _body(value.py_func)(*arguments, **keywords)
    return _inward(value)


def _math_call(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return _inward(function(*arguments))
    except (ValueError, OverflowError):  # Compiled code gives NaN or infinity, as numpy does.
        return getattr(np, function.__name__, function)(*arguments)


def _inward(value: Any) -> Any:
    if type(value) in (int, float):
        return np.int64(value) if type(value) is int else np.float64(value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((np.record, value.dtype))
    return _StateView(value) if hasattr(type(value), "_numba_type_") else value


def _outward(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_outward, value))
    return value.item() if isinstance(value, np.number | np.bool_) else value


class _StateView:
    """A State as a kernel sees it."""

    def __init__(self, state: Any) -> None:
        vars(self)["__wrapped__"] = state

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__wrapped__, name)
        if hasattr(value, "py_func"):
            return MethodType(_body(value.py_func), self)
        return _inward(value)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, _outward(value))
