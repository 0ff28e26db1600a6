"""Checks the names and columns that a caller passes, in the forms that people hold them."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_ID_CHARACTERS

_SURROGATE = re.compile("[\ud800-\udfff]")
_CURES_FOR_MISSING = {"user": "Give None for an anonymous visitor, or drop the row."}


def checked_name(kind: str, name: object) -> str:
    """A user or an arm as plain text. A whole number stands for its digits."""
    if isinstance(name, Integral) and not isinstance(name, bool):
        return checked_text(kind, str(name))
    # A column of whole numbers becomes floats once it has a blank.
    if isinstance(name, float) and name.is_integer() and abs(name) < 2**53:
        return str(int(name))
    return checked_text(kind, name, "text or a whole number")


def checked_user(user: object) -> str | None:
    """None is an anonymous visitor."""
    return None if user is None else checked_name("user", user)


def checked_text(kind: str, name: object, wanted: str = "text") -> str:
    """`name` as plain text, if it can name a user, an arm or an event."""
    if type(name) is str and name.isascii() and 0 < len(name) <= MAX_ID_CHARACTERS:
        return name
    if is_missing(name):
        cure = _CURES_FOR_MISSING.get(kind) if name is not None else None
        raise InputError(f"The {kind} is missing ({name}). {cure or f'Give {wanted}.'}")
    if not isinstance(name, str):
        raise InputError(f"The {kind} {quoted(name)} is a {type(name).__name__}. Give {wanted}.")
    if not 0 < len(name) <= MAX_ID_CHARACTERS:
        raise InputError(
            f"The {kind} {quoted(name)} has {len(name):,} characters. "
            f"Give 1 to {MAX_ID_CHARACTERS:,}."
        )
    if _SURROGATE.search(name):
        raise InputError(f"The {kind} {quoted(name)} is not valid Unicode. Check its encoding.")
    return str.__str__(name)


def is_missing(value: object) -> bool:
    """None, NaN, or one of pandas's blanks."""
    return not isinstance(value, str | Iterable) and str(value) in ("None", "nan", "<NA>", "NaT")


def as_list(what: str, values: Any) -> list[Any]:
    """The items of any iterable, or the cells of a table or an array that has one column."""
    if type(values) is list:
        return values
    if isinstance(values, str | bytes) or (not np.iterable(values) and not _is_table(values)):
        raise InputError(f"{what} is {quoted(values)}. Give a list, even of one.")
    if _is_table(values):
        if values.shape[1] != 1:
            raise InputError(f"{what} is a table of {values.shape[1]} columns. Give just one.")
        values = _only_column(values)
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(values, method):
            return list(getattr(values, method)())
    return list(values)


def _is_table(values: Any) -> bool:
    return len(getattr(values, "shape", ())) == 2


def _only_column(table: Any) -> Any:
    if hasattr(table, "column_names"):
        return table.column(0)
    return getattr(table, "iloc", table)[:, 0]
