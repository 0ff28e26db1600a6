"""The compiled code's text: the id index and MessagePack, against a dict and msgspec."""

import math
from itertools import count

import msgspec
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streambandit.learning.jit.calls import bytes_of
from streambandit.model.batch import texts_of, unpacked
from streambandit.model.text.id_index import IdIndex
from streambandit.model.text.packing import end_of, read_item

names = st.text(min_size=1, max_size=300)
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=20) | st.dictionaries(st.text(), inner, max_size=20),
)


@given(st.lists(names, min_size=1, max_size=60, unique=True), st.integers(0, 999))
def test_the_index_agrees_with_a_dict_and_gives_the_lowest_free_slot(pool, seed):
    index, slots, random = IdIndex(), {}, np.random.default_rng(seed)
    for step, pick in enumerate(random.integers(len(pool), size=400)):
        name = pool[pick]
        assert index.slot_of(name) == slots.get(name)
        if name in slots:
            index.remove(slots.pop(name))
        else:
            slots[name] = next(slot for slot in count() if slot not in slots.values())
            assert index.add(bytes_of(name.encode())) == slots[name]
        if step % 97 == 0:
            packed, index = index.packed(), IdIndex()
            index.unpack(packed)
    assert {name: slot for slot, name in enumerate(index.names()) if name} == slots


@given(values)
def test_any_packed_value_is_read_to_its_end(value):
    data = bytes_of(msgspec.msgpack.encode(value))
    assert end_of(np.append(data, data), 0) == len(data)
    if isinstance(value, int | float) and not math.isnan(value):
        assert read_item(data, 0).number == float(value)


@given(st.lists(st.none() | names), st.lists(st.none() | st.lists(names, min_size=1)))
def test_columns_give_back_what_was_put_in(cells, lists):
    assert texts_of(cells).to_list() == cells
    assert unpacked(texts_of(lists)) == lists
