"""Lists of numbers, in contexts, arm features and candidates."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.state import Floats, Ints, ShortFloats
from streambandit.limits import MAX_VECTOR_KEYS

SKETCH_NUMBERS = 16
_SAMPLED_ARMS = 256
_LARGEST = 1e15
"""A product of two, summed over a vector, fits 32 bits."""
_PACKED = re.compile(rb"(?:[\x91-\x9f]|\xdc..)\xcb", re.DOTALL)


def is_vector(value: object) -> bool:
    """Of a checked feature."""
    return type(value) is list and type(value[0]) is float


def may_hold_vectors(packed: bytes | memoryview) -> bool:
    """Of MessagePack: whether a list's header may be followed by a float."""
    return _PACKED.search(packed) is not None


def sketched(features: Mapping[str, Any]) -> dict[str, Any]:
    """With a few numbers in place of each vector. A long one is folded, as in a count sketch.

    >>> sketched({"a": "b", "v": [0.5, 2.0]})
    {'a': 'b', 'v[0]': 0.5, 'v[1]': 2.0}
    """
    found = {}
    for key, value in features.items():
        if not is_vector(value):
            found[key] = value
            continue
        if len(value) > SKETCH_NUMBERS:
            places = np.arange(len(value))
            signs = (places * places * 0x9E3779B1 >> 20 & 2) - 1
            value = np.bincount(places % SKETCH_NUMBERS, signs * as_array(value)).tolist()
        found |= {f"{key}[{place}]": number for place, number in enumerate(value)}
    return found


def as_array(numbers: Any) -> ShortFloats:
    return np.array(numbers).clip(-_LARGEST, _LARGEST).astype(np.float32)


def standardised(values: Floats, among: Floats) -> Floats:
    """In the standard deviations of `among`, with the tails drawn in."""
    mean = among.sum() / len(among)
    spread = np.sqrt((among - mean) @ (among - mean) / len(among))
    return np.arcsinh((values - mean) / spread) if spread > 1e-7 * abs(mean) else 0.0 * values


def with_lengths(lengths: dict[str, int], maps: Iterable[Mapping[str, Any] | None]) -> None:
    """Add the lengths of these features' vectors to `lengths`, and refuse any that disagree."""
    for features in filter(None, maps):
        for key, value in features.items():
            if is_vector(value) and lengths.setdefault(key, len(value)) != len(value):
                raise InputError(
                    f"The vector {quoted(key)} has {len(value):,} numbers, and others under that "
                    f"key have {lengths[key]:,}.",
                    "Give another kind of vector a key of its own. Write a list of ids as text.",
                )
            if len(lengths) > MAX_VECTOR_KEYS:
                raise InputError(
                    f"The vector {quoted(key)} would pass the limit of {MAX_VECTOR_KEYS} keys that "
                    "hold vectors.",
                    "Leave it out, or join it to another.",
                )


class ArmVectors:
    """Those of one key, by the arms' slots."""

    def __init__(self, length: int) -> None:
        self._rows = np.zeros((0, length), np.float32)
        self._is_given = np.zeros(0, np.bool_)
        self._sample: ShortFloats | None = None

    def put(self, arm: int, vector: list[float] | None) -> None:
        """One of another length, which only another partition can have let in, counts as none."""
        is_given = vector is not None and len(vector) == self._rows.shape[1]
        if is_given or arm < len(self._rows):
            self._make_room(arm + 1)
            self._rows[arm], self._is_given[arm] = as_array(vector) if is_given else 0.0, is_given
            self._sample = None

    def similarities(self, arms: Ints, query: ShortFloats) -> tuple[Floats, Floats] | None:
        """Each arm's dot product and its standing; and the products of a sample of all arms.

        An arm with no vector is an average one."""
        if self._sample is None:
            given = np.flatnonzero(self._is_given)
            self._sample = self._rows[given[:: len(given) // _SAMPLED_ARMS + 1]]
        if not len(self._sample) or len(query) != self._rows.shape[1]:
            return None
        self._make_room(int(arms[-1]) + 1)
        is_most = 4 * len(arms) > arms[-1]
        products = (
            (self._rows[: arms[-1] + 1] @ query)[arms] if is_most else self._rows[arms] @ query
        )
        among = (self._sample @ query).astype(np.float64)
        values = np.where(self._is_given[arms], products, among.mean()).astype(np.float64)
        return np.array([values, standardised(values, among)]).T, among

    def _make_room(self, arms: int) -> None:
        if arms > len(self._rows):
            more = arms * 9 // 8 - len(self._rows)
            self._rows = np.pad(self._rows, [(0, more), (0, 0)])
            self._is_given = np.pad(self._is_given, (0, more))
