"""The table of fields, and what must agree with it."""

import msgspec
import numpy as np
import pytest

from streambandit.model.batch import EVENT, Row
from streambandit.model.fields import FIELDS, FIELDS_OF
from streambandit.stream.bulk_decoding import decode_records
from streambandit.stream.columns import batch_of, events_of
from streambandit.stream.decoding import decode_event
from streambandit.stream.events import STRUCTS, Arrival, Forget, Outcome, Reward

OUTCOMES_OWN = {"arm", "reward", "version", "fallback", "control"}


@pytest.mark.parametrize("kind", STRUCTS)
def test_each_event_has_the_fields_of_the_table(kind):
    assert set(STRUCTS[kind].__struct_fields__) == {field.name for field in FIELDS_OF[kind]}


def test_an_outcome_has_the_fields_that_the_table_keeps():
    kept = {field.name for field in FIELDS if field.in_outcome}
    assert set(Outcome.__struct_fields__) == kept | OUTCOMES_OWN


def test_kernels_are_told_of_every_column():
    assert set(Row.__annotations__) == set(EVENT.names) - {"padding"}
    assert EVENT.itemsize % 8 == 0


def test_every_field_comes_back_from_a_batch():
    events = [
        Arrival("e", "u", 5.5, ["a", "b"], "a", 0.25, {"k": 1}, ["b"], {"a": {"n": 2}}, 100, 3),
        Arrival("f", None),
        Reward(id="e", user="u", time=-1.0, reward=-2.0, arm="b", reward_id="r"),
        Forget("u", 7.0),
    ]
    assert list(events_of(batch_of(events))) == events


@pytest.mark.parametrize("key", ["contour", "tile", "uses", "idx", "a_long_key_of_probability"])
def test_a_key_that_is_like_a_field_is_not_taken_for_it(key):
    fields = {"type": "arrival", "id": "e", "user": "u", key: {"k": "v"}}
    line = msgspec.json.encode(fields) + b"\n"
    scanned = decode_records(line, np.array([len(line) - 1]), decode_event, context=["all"])
    for batch in (batch_of([fields]), scanned.batch):
        assert list(events_of(batch)) == [Arrival("e", "u")]
