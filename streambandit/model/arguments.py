"""Checks the names and columns that a caller passes, in the forms that people hold them."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from streambandit.errors import Code, InputError, quoted
from streambandit.limits import MAX_BLOCKED_ARMS, MAX_ID_CHARACTERS, MAX_POSITIONS

_SURROGATE = re.compile("[\ud800-\udfff]")
_NULLS = ("None", "nan", "NaN", "sNaN", "<NA>", "NaT")
_CURES_FOR_MISSING = {"user": "Give None for an anonymous visitor, or drop the row."}


def checked_name(kind: str, name: object) -> str:
    """A user or an arm as plain text. A whole number stands for its digits."""
    if not isinstance(name, str) and isinstance(name, Integral) and not isinstance(name, bool):
        return checked_text(kind, str(name))
    # A column of whole numbers becomes floats once it has a blank.
    if isinstance(name, float | np.floating) and name.is_integer() and abs(float(name)) < 2**53:
        return str(int(name))
    return checked_text(kind, name, "text or a whole number")


def checked_user(user: object) -> str | None:
    """None is an anonymous visitor."""
    return None if user is None else checked_name("user", user)


def checked_text(kind: str, name: object, wanted: str = "text") -> str:
    """`name` as plain text, if it can name a user, an arm or an event."""
    if type(name) is str and name.isascii() and 0 < len(name) <= MAX_ID_CHARACTERS:
        return name
    if is_null(name):
        cure = _CURES_FOR_MISSING.get(kind) if name is not None else None
        raise InputError(f"The {kind} is missing ({name}).", cure or f"Give {wanted}.")
    if not isinstance(name, str):
        raise InputError(
            f"The {kind} {quoted(name)} is a {type(name).__name__}.", f"Give {wanted}."
        )
    if not name:
        raise InputError(f"The {kind} is empty.", f"Give 1 to {MAX_ID_CHARACTERS:,} characters.")
    if len(name) > MAX_ID_CHARACTERS:
        raise InputError(
            f"The {kind} {quoted(name)} has {len(name):,} characters, and the limit is "
            f"{MAX_ID_CHARACTERS:,}.",
            "Shorten or hash it.",
        )
    if _SURROGATE.search(name):
        raise InputError(
            f"The {kind} {quoted(name)} is not valid Unicode.",
            "Check its encoding.",
            code=Code.NOT_UTF8,
        )
    return str.__str__(name)


def checked_offer(arms: Iterable[Any]) -> list[str]:
    if names := [checked_name("arm", arm) for arm in as_list("arms", arms)]:
        return names
    raise InputError("The list of arms is empty.", "Name one, or leave it out to allow all.")


def checked_exclusion(arms: Iterable[Any] | None) -> list[str] | None:
    names = [] if arms is None else as_list("exclude", arms)
    return [checked_name("arm", arm) for arm in names] or None


def checked_blocks(blocked: set[str]) -> set[str]:
    if len(blocked) > MAX_BLOCKED_ARMS:
        raise InputError(
            f"{len(blocked):,} arms would be blocked, and the limit is {MAX_BLOCKED_ARMS:,}.",
            "Add some again, and leave those out of the requests.",
            field="block",
        )
    return blocked


def checked_reward(reward: Any, reward_range: tuple[float, float]) -> float:
    low, high = reward_range
    with suppress(TypeError, ValueError, ArithmeticError):
        if low <= reward <= high:
            return float(reward)
    if is_null(reward):
        raise InputError(
            f"The reward is missing ({reward}).",
            "If the visit earned nothing, give 0; if its reward is unknown, leave the visit out.",
        )
    raise InputError(
        f"The reward {quoted(reward)} is not a number from {low:g} to {high:g}.",
        "For other units, make the Bandit with reward_range=(lowest, highest).",
    )


def checked_position(kind: str, number: object, most: int = MAX_POSITIONS) -> int:
    """A ranking's length, or a place in it."""
    if isinstance(number, Real) and not isinstance(number, bool) and number in range(1, most + 1):
        return int(float(number))
    raise InputError(f"{kind} is {quoted(number)}.", f"Give a whole number from 1 to {most}.")


def checked_time(time: Any) -> float:
    if not ((type(time) is float or isinstance(time, Real)) and math.isfinite(time)):
        raise InputError(f"The time {quoted(time)} is not a finite number.", "Give epoch seconds.")
    return float(time)


def plain(number: Any) -> Any:
    """Python's own, for one of numpy's."""
    return number.item() if isinstance(number, np.generic) else number


def is_null(value: object) -> bool:
    """None, NaN, or one of pandas's blanks."""
    return not isinstance(value, str | Iterable) and str(value) in _NULLS


def as_list(what: str, values: Any) -> list[Any]:
    """The items of any iterable, or the cells of a table or an array that has one column."""
    if type(values) is list:
        return values
    if isinstance(values, str | bytes) or (not np.iterable(values) and not _is_table(values)):
        raise InputError(f"{what} is {quoted(values)}.", "Give a list, even of one.")
    if _is_table(values):
        if values.shape[1] != 1:
            raise InputError(f"{what} is a table of {values.shape[1]} columns.", "Give just one.")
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
