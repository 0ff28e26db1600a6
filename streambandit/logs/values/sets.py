"""Cells that hold several categories: as Python prints a list, or with separators."""

import ast
import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import quoted
from streambandit.model.arguments import checked_name, is_null
from streambandit.stream.parsing import NULLS

_BRACKETS = ("[]", "()", "{}")
_SEPARATORS = "|;,"
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
_PRINTED = re.compile(rf"[\[({{]\s*(?:{_QUOTED}\s*+,?\s*+)*+[\])}}]")
_VECTOR = re.compile(r"\[\s*(?:-?\d++\.?\d*+(?:e[-+]?\d++)?(?:,\s*+|\s++|(?=\])))++\]", re.ASCII)
_LOOKED_AT = 1000
_LEAST_SHARE = 0.1


def as_printed(cell: Any) -> Any:
    """The list that Python or numpy printed, or else the cell itself.

    >>> [as_printed(cell) for cell in ("['a', 'b c']", "['a' 'b']", "[draft]", "[1.  0.5]")]
    [['a', 'b c'], ['a', 'b'], '[draft]', [1.0, 0.5]]
    """
    if isinstance(cell, str) and "." in cell and _VECTOR.fullmatch(cell):
        return [float(each) for each in cell[1:-1].replace(",", " ").split()]
    if not (isinstance(cell, str) and _PRINTED.fullmatch(cell)):
        return cell
    with suppress(msgspec.DecodeError, UnicodeError):
        return msgspec.json.decode(cell, type=list[str])
    # One at a time, since Python would join the items of numpy's list, which has no commas.
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        return [ast.literal_eval(each) for each in re.findall(_QUOTED, cell)]
    return cell


def as_set(name: str, cell: Any) -> list[str] | None:
    """The categories in a cell of a column that `--sets` names.

    >>> [as_set("tags", cell) for cell in ("Drama| Film noir", "a, b", "[1 2]", [3, 4], "NA")]
    [['Drama', 'Film noir'], ['a', 'b'], ['1', '2'], ['3', '4'], None]
    """
    cell = as_printed(cell)
    if isinstance(cell, str):
        return None if cell.lower() in NULLS else _split(cell)
    members = cell if isinstance(cell, list | tuple | set | frozenset | np.ndarray) else [cell]
    kind = f"category of {quoted(name)}"
    return [checked_name(kind, each) for each in members if not (is_null(each) or each == "")]


def _split(text: str) -> list[str]:
    """At the first of the separators that it has. In brackets, spaces will do."""
    is_bracketed = text[:1] + text[-1:] in _BRACKETS
    text = text[1:-1] if is_bracketed else text
    separator = next((each for each in _SEPARATORS if each in text), None)
    parts = text.split(separator) if separator or is_bracketed else [text]
    return list(filter(None, map(str.strip, parts)))


def warn_if_sets(source: str, name: str, values: Sequence[Any]) -> bool:
    """Each such cell would be a category of its own, and teach nothing. Says whether it warned."""
    texts = dict.fromkeys(each for each in values[:_LOOKED_AT] if isinstance(each, str))
    several = {text: parts for text in texts if len(parts := _split(text)) > 1}
    if not several or len(several) < _LEAST_SHARE * len(texts):
        return False
    # Prose and addresses have commas too. But only in sets does one part come both first and last.
    ends: defaultdict[str, set[int]] = defaultdict(set)
    for parts in several.values():
        for end in (0, -1):
            ends[parts[end]].add(end)
    is_reordered = sum(len(each) > 1 for each in ends.values()) >= _LEAST_SHARE * len(ends)
    is_marked = all("|" in text or text.startswith(("[", "{")) for text in several)
    if is_marked or is_reordered:
        logging.getLogger("streambandit").warning(
            f"{source}: {quoted(name)} has cells such as {quoted(next(iter(several)))}, and each "
            "is read as one category. If they list several, name the column with --sets; if not, "
            "with --categories. Write a vector as [0.1, 0.2]."
        )
    return is_marked or is_reordered
