"""Packed features, one value at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.arm_priors import ArmFeatures
from streambandit.learning.state import Bytes, Floats
from streambandit.limits import MAX_FEATURE_VALUES
from streambandit.model.features.checks import Features
from streambandit.model.features.vectors import sketched
from streambandit.model.text.packing import LIST, NUMBER, end_of, read_item
from streambandit.model.text.spans import hash_of, text_at

VECTOR = -3
_FALSE_TAG, _TRUE_TAG = 0xC2, 0xC3
_TRUTH = np.frombuffer(b"falsetrue", np.uint8)
LARGEST = 1e140
"""Its square, summed over any stream, is finite."""


class Feature(NamedTuple):
    key: Bytes
    key_code: int
    text: int
    """The span of a category, or else -1 for false, -2 for true and VECTOR."""
    code: int
    number: float
    """NaN for a category."""


@kernel
def features_in(packed: Bytes) -> Iterator[Feature]:
    """Those of a checked map in MessagePack. Hashes are the same in every process."""
    at = read_item(packed, 0).end
    while at < len(packed):
        name = read_item(packed, at)
        key, value, tag = text_at(packed, name.span), read_item(packed, name.end), packed[name.end]
        key_code, at = hash_of(key, 0), value.end
        if tag in (_FALSE_TAG, _TRUE_TAG):
            code = hash_of(_TRUTH[5:] if tag == _TRUE_TAG else _TRUTH[:5], key_code)
            yield Feature(key, key_code, -2 if tag == _TRUE_TAG else -1, code, math.nan)
        elif value.kind == NUMBER:
            yield Feature(key, key_code, 0, key_code, min(max(value.number, -LARGEST), LARGEST))
        elif value.kind == LIST and read_item(packed, at).kind == NUMBER:
            at = end_of(packed, name.end)
            yield Feature(key, key_code, VECTOR, key_code, 0.0)
        else:
            at = value.end if value.kind == LIST else name.end
            for _ in range(int(value.number) if value.kind == LIST else 1):
                item = read_item(packed, at)
                at, code = item.end, hash_of(text_at(packed, item.span), key_code)
                yield Feature(key, key_code, item.span, code, math.nan)


def hashed(features: Features) -> ArmFeatures:
    table = np.empty((MAX_FEATURE_VALUES, 3))
    count = _fill(bytes_of(msgspec.msgpack.encode(sketched(features))), table)
    return table[:count]


@kernel
def _fill(packed: Bytes, table: Floats) -> int:
    row = 0
    for feature in features_in(packed):
        table[row, 0], table[row, 1] = 1 + feature.key_code, feature.code
        table[row, 2] = feature.number
        row += 1
    return row
