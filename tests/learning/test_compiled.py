import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from streambandit import InputError
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import direct_call, kernel
from streambandit.learning.jit.raw import clear_slot
from streambandit.learning.state import Floats, State, array


class Inner(State):
    calls: int

    @kernel
    def count(self):
        self.calls += 1


class Outer(State):
    inner: Inner
    is_done: bool
    scale: float = 2.0
    grid: Floats = array("row", "column", fill=1.0)

    @kernel
    def stretch(self, row):
        for column in range(self.grid.shape[1]):
            self.grid[row, column] *= self.scale
            self.inner.count()
        self.is_done = True


def test_a_kernel_sees_what_python_wrote_and_follows_arrays_as_they_grow():
    state = Outer()
    state.resize("row", 1)
    state.resize("column", 2)
    stretch = direct_call(Outer.stretch, state, 0)
    stretch(0)
    state.resize("row", 2)
    state.resize("column", 3)
    state.scale = 5.0
    stretch(0)
    np.testing.assert_array_equal(state.grid, [[10, 10, 5], [1, 1, 1]])
    assert (state.inner.calls, state.is_done) == (5, True)


class Growing(State):
    former_names = {"length": "count"}  # noqa: RUF012
    count: int
    cells: Floats = array("cell")

    @callback
    def grow(self, length: int) -> None:
        if length > 3:
            raise InputError("no room")
        self.resize("cell", length)

    @kernel
    def append(self, value):
        self.grow(self.length + 1)
        self.cells[self.length] = value
        self.length += 1


def test_a_callback_may_replace_arrays_or_raise_and_a_former_name_still_works():
    state = Growing()
    with pytest.raises(InputError, match="no room"):
        for value in range(1, 9):
            state.append(float(value))
    assert (state.cells.tolist(), state.count, state.length) == ([1, 2, 3], 3, 3)


def test_growing_leaves_a_view_that_someone_holds_whole():
    counts = SparseCounts()
    counts.resize("user", 1000)
    counts.first[:] = 7
    view = counts.first[:3]
    counts.resize("user", 1_000_000)
    assert view.tolist() == [7, 7, 7]
    assert counts.first.sum() == 7000


def test_a_field_cannot_be_given_the_wrong_layout():
    with pytest.raises(TypeError, match="2 axes"):
        Outer().grid = np.zeros(3)
    with pytest.raises(TypeError, match="exactly"):
        Outer().inner = Outer()


@pytest.mark.slow
def test_a_partly_warm_cache_works_and_a_warm_one_is_silent(tmp_path):
    def run(call):
        code = (
            "import logging, numpy; logging.basicConfig(level=logging.INFO); "
            "from streambandit.learning.evidence.sparse_counts import SparseCounts; "
            f"counts = SparseCounts(); counts.resize('user', 1); counts.{call}"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", code]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stderr

    assert b"Compiling" in run("decay(0, 0.5)")
    assert b"Compiling" in run("count_entries(numpy.arange(1))")
    assert run("decay(0, 0.5)") == b""


def test_a_state_that_is_defined_again_gets_its_own_code():
    @kernel
    def last_of(state):
        return state.last

    for names in (["first", "last"], ["last", "first"]):
        state = type("Again", (State,), {"__annotations__": dict.fromkeys(names, int)})()
        state.last = 7
        assert last_of(state) == 7


def test_constants_and_short_integers_add_no_signature(monkeypatch):
    # From the cache, a second run would compile nothing.
    monkeypatch.setattr("streambandit.learning.jit.cache._folder", lambda: "")

    @kernel
    def twice(number):
        return 2 * number

    @kernel
    def total(short):
        return twice(1) + twice(2) + twice(short[0])

    assert (total(np.array([4], np.int32)), twice(5)) == (14, 10)
    assert len(twice.callee.overloads) == 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float32, np.float64, np.bool_])
@pytest.mark.parametrize("number", [3, math.nan])
def test_indexing_and_builtins_give_what_numba_gives(dtype, number):
    def mixed(grid, row, number):
        grid[row, -1] = grid[0, 1] + 2
        grid[-2][row] = 7 // grid[1, 0]
        cell = grid[row, 2]
        return min(cell, number), max(number, cell, 1), int(cell * 1.5), int(row), cell / 3 % 1

    ours, theirs = (np.arange(6).reshape(2, 3).astype(dtype) for _ in range(2))
    np.testing.assert_equal(kernel(mixed)(ours, -1, number), numba.njit(mixed)(theirs, -1, number))
    np.testing.assert_array_equal(ours, theirs)


class PerUser(State):
    rows: Floats = array("user", 2, fill=1.0)

    @kernel
    def forget(self, user):
        clear_slot(self, user)


def test_clearing_a_slot_counts_a_negative_one_from_the_end():
    state = PerUser()
    state.rows = np.zeros((3, 2))
    state.forget(0)
    state.forget(-1)
    assert state.rows.tolist() == [[1, 1], [0, 0], [1, 1]]


def test_a_callee_can_print_and_raise(capsys):
    @kernel
    def inner(number):
        print("got", number)
        raise ValueError("refused")

    @kernel
    def outer(number):
        inner(number)

    with pytest.raises(ValueError, match="refused"):
        outer(3)
    assert capsys.readouterr().out == "got 3\n"
