"""Candidates: the arms on offer, each with its features for this visit."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streambandit.errors import Code, InputError, quoted
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_CANDIDATES, MAX_LINE_BYTES
from streambandit.model.arguments import checked_name, is_null
from streambandit.model.features.checks import Features, Plain, Text, checked_features, is_number
from streambandit.model.features.reading import LARGEST
from streambandit.model.features.vectors import is_vector, sketched, standardised, with_lengths

Candidates = dict[str, Features]

_BINS_PER_DOUBLING = 2
_pack = msgspec.msgpack.Encoder().encode


def checked_candidates(given: Any) -> Candidates | None:
    """
    >>> checked_candidates({7: {"score": np.float32(0.5), "stock": None}, "b": None})
    {'7': {'score': 0.5}, 'b': {}}
    """
    if is_null(given):
        return None
    if not (isinstance(given, Mapping) and given):
        raise InputError(
            f"candidates is {quoted(given)}.",
            'Give each arm with its features, as {"sku-1": {"score": 3.2}}, or list them in arms.',
            field="candidates",
        )
    if len(given) > MAX_CANDIDATES:
        raise _too_large(f"There are {len(given):,} candidates", f"{MAX_CANDIDATES:,}")
    candidates: Any = None
    with suppress(msgspec.ValidationError, UnicodeError):
        candidates = msgspec.convert(given, dict[Text, Plain])
        size = len(_pack(candidates))
    if candidates is None or not "".join(candidates).isascii():
        candidates = {
            checked_name("arm", arm): checked_features(each, f"candidate {quoted(arm)}") or {}
            for arm, each in given.items()
        }
        with_lengths({}, candidates.values())
        size = len(_pack(candidates))
    if size > MAX_LINE_BYTES:
        raise _too_large(f"The candidates take {size:,} bytes", f"{MAX_LINE_BYTES:,}")
    for arm, features in candidates.items():
        if not is_number(score := features.get("score", 0)):
            raise InputError(
                f"The score of the candidate {quoted(arm)} is {quoted(score)}.",
                "Give a number, higher being better, or call the feature something else.",
                field="candidates",
            )
    return candidates  # type: ignore[no-any-return]


def _too_large(cause: str, limit: str) -> InputError:
    return InputError(
        f"{cause}, and the limit is {limit}.",
        "Send the best of them. Features that do not change belong in the arms' features.",
        code=Code.TOO_LARGE,
        field="candidates",
    )


class Described(NamedTuple):
    """Candidates as `Signals` holds them, by their places."""

    scores: Floats | None
    """The value and the standing of each."""
    spans: Ints
    codes: Ints
    values: Floats


def described(candidates: Candidates, compared: Mapping[str, Any]) -> Described:
    """A number is its standing in the offer, and a category for its size. So nothing is kept of
    its scale, and every partition reads it alike. Vectors that are `compared` are left out."""
    terms: list[tuple[int, int, float]] = []
    numbers: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    for place, features in enumerate(candidates.values()):
        if list in map(type, features.values()):
            own = {k: v for k, v in features.items() if not (k in compared and is_vector(v))}
            features = sketched(own)
        for key, value in features.items():
            if is_number(value):
                numbers[key].append((place, value))  # type: ignore[arg-type]
            else:
                names = value if isinstance(value, list) else [value]
                terms += [(place, _code(key, name), 1.0) for name in names]
    scores = _scores(numbers.pop("score"), len(candidates)) if "score" in numbers else None
    for key, cells in numbers.items():
        column, code = np.array([value for _, value in cells], float), _code(key, None)
        column = column.clip(-LARGEST, LARGEST)
        standings = standardised(column, column).tolist()
        for (place, value), standing in zip(cells, standings, strict=True):
            size = value and math.floor(_BINS_PER_DOUBLING * math.log2(abs(value)))
            terms += [
                (place, code, standing),
                (place, _code(key, (value > 0, value < 0, size)), 1.0),
            ]
    terms.sort()
    places, codes, values = np.array(terms, float).reshape(-1, 3).T
    edges = places.searchsorted(np.arange(len(candidates) + 1))
    return Described(scores, np.array([edges[:-1], edges[1:]]).T, codes.astype(np.int64), values)


def _scores(cells: list[tuple[int, float]], count: int) -> Floats:
    """A candidate with no score comes last. The highest has the standing 0."""
    places, given = np.array(cells, float).clip(-LARGEST, LARGEST).T
    gaps = given - given.max()
    standings = standardised(gaps, gaps)
    standings -= standings.max()
    found = np.full((count, 2), [given.min(), standings.min() - 1.0])
    found[places.astype(np.int64)] = np.array([given, standings]).T
    return found


@lru_cache(1 << 16, typed=True)
def _code(key: str, value: object) -> int:
    return zlib.crc32(_pack([key, value])) >> 1
