import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import MonkeyPatch

from streambandit.stream import closed_ids, joiner
from streambandit.stream.closed_ids import closed_row
from streambandit.stream.counts import Counts
from streambandit.stream.shadow import without_repeats
from streambandit.stream.tables import Table


@given(st.lists(st.lists(st.integers(0, 60).map(str), max_size=8), max_size=30))
def test_whole_tables_of_ids_are_remembered_as_single_ids_are(batches):
    with MonkeyPatch.context() as patch:
        patch.setattr(closed_ids, "IDS_KEPT", 6)
        whole, single = joiner.Joiner(), joiner.Joiner()
        for ids in batches:
            fresh = []
            for each in ids:
                if not single.first_with(each):
                    single.closed.add(each, closed_row(Table([each], [each], np.ones(1)), 0))
                    fresh.append(each)
            assert (
                without_repeats(Table(ids, ids, np.ones(len(ids)), ids), whole, Counts()).ids
                == fresh
            )
        assert whole.closed.by_id == single.closed.by_id
