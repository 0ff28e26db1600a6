from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pytest
from numpy.typing import NDArray

from streambandit import Bandit
from streambandit.learning import registry
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policies import baselines
from streambandit.learning.rng import Rng
from streambandit.learning.state import State, array

if TYPE_CHECKING:
    from streambandit.learning.state import Ints


class Postponed(State):
    label: ClassVar[str] = "not a field"
    total: float = 1.5
    rng: Rng
    whole: Ints = array(3)
    short: NDArray[np.float32] = array(2)
    spelled_out: np.ndarray[tuple[int], np.dtype[np.bool_]] = array(1)

    @kernel
    def tail(self) -> Ints:
        return self.whole[1:]

    @kernel
    def add_up(self) -> float:
        return self.total + self.tail().sum()


class Biased(baselines.Uniform):
    def __init__(self, setup, bias: float = 0.0):
        super().__init__(setup)
        self.bias = bias


def test_a_state_works_with_postponed_annotations_in_any_spelling():
    state = Postponed()
    state.whole[:] = 2
    assert [values.dtype for *_, values in state.arrays()] == [np.int64, np.float32, np.bool_]
    assert (state.add_up(), state.label) == (5.5, "not a field")


def test_a_policys_options_get_their_types_from_postponed_annotations(monkeypatch):
    monkeypatch.setattr(baselines, "Biased", Biased, raising=False)
    monkeypatch.setitem(registry.POLICIES, "biased", "policies.baselines.Biased")
    assert Bandit(["a"], "biased:bias=2").policy.bias == 2.0


def test_an_array_with_no_element_type_is_refused():
    with pytest.raises(TypeError, match=r"Vague\.values has no element type"):

        class Vague(State):
            values: np.ndarray = array(1)
