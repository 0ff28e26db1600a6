"""Checks a context, or an arm's features, in the forms that people hold them."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError, quoted
from streambandit.limits import (
    MAX_DESCRIBED_ARMS,
    MAX_FEATURE_VALUES,
    MAX_ID_CHARACTERS,
    MAX_NESTING,
    MAX_NUMBER_KEYS,
    MAX_VECTOR_NUMBERS,
)
from streambandit.model.arguments import as_list, checked_name, checked_text, is_null
from streambandit.model.features.vectors import SKETCH_NUMBERS, is_vector, with_lengths

Value = bool | int | float | str | list[Any]
"""A list holds categories, or else the floats of a vector."""
Features = dict[str, Value]

Text = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_CHARACTERS)]
_Whole = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Finite = Annotated[float, msgspec.Meta(ge=-1e308, le=1e308)]
Plain = Annotated[
    dict[Text, bool | _Whole | _Finite | Text], msgspec.Meta(max_length=MAX_NUMBER_KEYS)
]
_pack = msgspec.msgpack.Encoder().encode
_check_plain = msgspec.msgpack.Decoder(Plain).decode
_PLAIN_TYPES = frozenset([bool, int, float, str])
_last_plain = [b""]


def packed_context(context: Any) -> bytes:
    """A checked context as MessagePack, or nothing if it is None or empty."""
    if type(context) is dict:
        try:
            packed = _pack(context)
            # `learn` is mostly given the context that `choose` was.
            if packed == _last_plain[0]:
                return packed
            if _PLAIN_TYPES.issuperset(map(type, context.values())) and _check_plain(packed):
                _last_plain[0] = packed
                return packed
        except (ValueError, TypeError, OverflowError, RecursionError):
            pass
    checked = checked_features(context)
    return _pack(checked) if checked else b""


def checked_features(features: Any, what: str = "context") -> Features | None:
    """Flat and in Python's own types, with missing values left out. None if none is left.

    >>> checked_features({"geo": {"country": "FR"}, "age": float("nan"), "tags": ("a", "b")})
    {'geo.country': 'FR', 'tags': ['a', 'b']}
    """
    if hasattr(features, "to_dict") and not hasattr(features, "columns"):  # A row of pandas.
        features = features.to_dict()
    if not isinstance(features, Mapping):
        if is_null(features):
            return None
        raise InputError(
            f"The {what} is {quoted(features)}.", 'Give keys with values, as {"device": "phone"}.'
        )
    checked = dict(_flattened(features, "", what, 0))
    count = sum(map(_count_of, checked.values()))
    if count > MAX_FEATURE_VALUES:
        raise InputError(
            f"The {what} has {count:,} values, and the limit is {MAX_FEATURE_VALUES}.",
            "Keep those that matter most.",
        )
    if what == "context" and count > MAX_NUMBER_KEYS:
        kept = ((key, v) for key, v in checked.items() if is_number(v) or is_vector(v))
        numbers = [key for key, value in kept for _ in range(_count_of(value))]
        if len(numbers) > MAX_NUMBER_KEYS:
            raise InputError(
                f"The context's key {quoted(numbers[MAX_NUMBER_KEYS])} would pass the limit of "
                f"{MAX_NUMBER_KEYS} keys that hold numbers.",
                "Leave it out, or give its value as text, which makes it a category.",
                field="context",
            )
    return checked or None


def _count_of(value: Value) -> int:
    if not isinstance(value, list):
        return 1
    return min(len(value), SKETCH_NUMBERS) if is_vector(value) else len(value)


def is_number(value: object) -> bool:
    """Of a checked feature."""
    return type(value) in (int, float)


def label_text(number: Any) -> str:
    """A number that is only a label, as a CSV file would hold it."""
    return str(int(number)) if float(number).is_integer() else str(number)


def checked_arm_features(by_arm: Any) -> dict[str, Features] | None:
    if by_arm is None:
        return None
    if not isinstance(by_arm, Mapping) or len(by_arm) > MAX_DESCRIBED_ARMS:
        raise InputError(
            f"arm_features is {quoted(by_arm)}.",
            f'Give the features of at most {MAX_DESCRIBED_ARMS:,} arms, as {{"sku-1": '
            '{"topic": "sport"}}.',
        )
    checked = {
        checked_name("arm", arm): checked_features(each, f"description of the arm {quoted(arm)}")
        or {}
        for arm, each in by_arm.items()
    }
    with_lengths({}, checked.values())
    return checked or None


def context_rows(contexts: Any) -> list[Any]:
    """The rows of a pandas, polars or Arrow table, or the items of any other iterable."""
    if isinstance(contexts, Mapping):
        raise InputError("context is one dict.", "Give a list with one for each visit, or a table.")
    if hasattr(contexts, "columns"):
        for method in ("to_dicts", "to_pylist"):
            if hasattr(contexts, method):
                return list(getattr(contexts, method)())
        return list(contexts.to_dict("records"))
    return as_list("context", contexts)


def _flattened(
    features: Mapping[Any, Any], prefix: str, what: str, depth: int
) -> Iterator[tuple[str, Value]]:
    for name, value in features.items():
        key = checked_text(f"{what}'s key", prefix + checked_name(f"{what}'s key", name))
        if isinstance(value, Mapping) and depth < MAX_NESTING:
            yield from _flattened(value, f"{key}.", what, depth + 1)
        elif (checked := _checked_value(value, f"{what}'s {quoted(key)}")) is not None:
            yield key, checked


def _checked_value(value: Any, what: str) -> Value | None:
    if isinstance(value, str):
        return checked_text(what, value) if value else None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral) and abs(int(value)) < 2**63:
        return int(value)
    if is_null(value):
        return None
    if isinstance(value, Real | Decimal):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
        raise InputError(f"The {what} is infinite.", "Give a finite number, or leave it out.")
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        if np.iterable(value) and all(isinstance(each, str) for each in value):
            return sorted({checked_text(what, each) for each in value if each}) or None
        return _checked_vector(value, what)
    raise InputError(
        f"The {what} is a {type(value).__name__}.",
        "Give a number, text, true or false, or a list of text or of numbers. Of a time, give "
        "parts such as the hour.",
    )


def _checked_vector(value: Any, what: str) -> list[float]:
    numbers: NDArray[Any] = np.empty(())
    with suppress(ValueError):
        numbers = np.asarray(value)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iuf":
        raise InputError(
            f"The {what} is {quoted(value)}, and a list may hold only text or only numbers.",
            "Write ids as text. Give a vector as one flat list, with no gaps.",
        )
    if len(numbers) > MAX_VECTOR_NUMBERS:
        raise InputError(
            f"The {what} has {len(numbers):,} numbers, and the limit is {MAX_VECTOR_NUMBERS:,}.",
            "Shorten it, with PCA for example.",
        )
    if not np.isfinite(numbers).all():
        raise InputError(
            f"The {what} has a number that is missing or infinite.",
            "Give a whole vector, or leave it out.",
        )
    return numbers.astype(np.float64).tolist()  # type: ignore[no-any-return]
