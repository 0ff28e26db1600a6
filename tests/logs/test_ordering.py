import numpy as np
import pytest

from streambandit.logs import ordering
from streambandit.logs.reading import open_log
from tests.logs.helpers import as_json_lines, events_of, rows_of


def _log(times):
    return "user,arm,reward,time\n" + "".join(f"{n},a,1,{time}\n" for n, time in enumerate(times))


@pytest.fixture
def small_window(monkeypatch, tiny_blocks):
    monkeypatch.setattr(ordering, "WINDOW_ROWS", 100)


def test_rows_are_sorted_stably_and_keep_their_lines(saved, tiny_blocks):
    times = np.random.default_rng(0).integers(0, 20, 200)
    with open_log(saved(_log(times))) as log:
        found = [
            (user, chunk.place(row).split()[-1])
            for chunk in log.tables()
            for row, user in enumerate(chunk.batch.texts("user").to_list())
        ]
    assert found == [(str(row), str(row + 2)) for row in np.argsort(times, kind="stable")]


def test_a_large_log_that_is_nearly_in_order_is_sorted(saved, small_window, caplog):
    times = np.arange(1000) + np.random.default_rng(0).integers(0, 48, 1000)
    times[5] = 10**9
    assert [row["time"] for row in rows_of(saved(_log(times)))] == sorted(times)
    assert not caplog.text


def test_a_large_log_that_is_far_out_of_order_says_so(saved, small_window, caplog):
    assert len(rows_of(saved(_log([*range(10, 500), 1, 2])))) == 492
    assert "too large to sort in memory, so 2 of its rows" in caplog.text
    assert "line 492" in caplog.text


def test_little_is_read_ahead(saved, small_window):
    with open_log(saved(_log(range(5000)))) as log:
        next(log.tables())
        assert log.position < log.size / 20


def test_an_event_with_no_time_stays_behind_the_one_before(saved):
    events = [{"type": "forget", "user": n, "time": t} for n, t in enumerate([9, None, 3, None])]
    assert [event.user for event in events_of(saved(as_json_lines(events)))] == list("2301")
