"""Reads the annotations of states and kernels, whether or not Python has evaluated them."""

import sys
from typing import Any, get_args

import numpy as np


def evaluated(annotation: Any, module: str) -> Any:
    """The annotation's value. Under `from __future__ import annotations` it starts as text."""
    names: dict[str, Any] = {}
    # The array aliases may have been imported for the type checker alone.
    for source in ("streambandit.learning.state", module):
        names |= getattr(sys.modules.get(source), "__dict__", {})
    while isinstance(annotation, str):
        annotation = eval(annotation, names)
    return annotation


def element_type(annotation: Any) -> type[np.generic] | None:
    """The numpy scalar type inside an array's annotation, however deep numpy nests it.

    >>> element_type(np.typing.NDArray[np.int32]), element_type(tuple[int, float])
    (<class 'numpy.int32'>, None)
    """
    if isinstance(annotation, type) and issubclass(annotation, np.generic):
        return annotation
    parts = get_args(annotation) or filter(None, [getattr(annotation, "__value__", None)])
    return next(filter(None, map(element_type, parts)), None)
