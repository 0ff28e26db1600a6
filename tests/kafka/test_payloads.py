import random

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit.errors import StateError
from streambandit.kafka.changelog.payloads import CHUNK_BYTES, FORMAT_VERSION, pack
from tests.kafka.bench import assemble

LARGE = random.Random(0).randbytes(3 * CHUNK_BYTES)


def test_a_large_entry_is_cut_small_and_may_interleave_with_others():
    first, *rest = pack("snapshot", 7, LARGE)
    assert max(len(value) for _, value in rest) < 600_000
    found = assemble([first, *pack("journal", 8, b"steps"), *rest])
    assert found == [("journal", 8, b"steps", 1), ("snapshot", 7, LARGE, 0)]


def test_an_entry_that_lacks_its_start_or_end_is_dropped():
    records = pack("snapshot", 1, LARGE)
    found = assemble([*records[1:], *records[:2], *pack("snapshot", 1, b"again")])
    assert [payload.body for payload in found] == [b"again"]


@pytest.mark.parametrize(
    ("change", "words"),
    [({"version": FORMAT_VERSION + 1}, "Upgrade"), ({"data": b"other"}, "offset 0.*damaged")],
)
def test_a_newer_or_damaged_record_is_an_error(change, words):
    ((key, value),) = pack("sums", 1, b"body")
    with pytest.raises(StateError, match=words):
        assemble([(key, msgspec.msgpack.encode(msgspec.msgpack.decode(value) | change))])


@given(st.none() | st.binary())
def test_a_foreign_record_is_an_error(value):
    with pytest.raises(StateError, match="state, offset 0"):
        assemble([(None, value)])
