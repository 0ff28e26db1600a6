"""Errors are data: a code, a field, a cause and a cure."""

import copy

import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.events import Arrival, Reward


@pytest.mark.parametrize(
    ("event", "code", "field"),
    [
        (Arrival("e", "other"), "id-in-use", "id"),
        (Arrival("f", "u"), "too-many-windows", None),
        (Reward(id="e", reward=2), "invalid", "reward"),
    ],
)
def test_the_engines_refusals_say_what_they_are(event, code, field):
    engine = Engine(Bandit(["a"]), JoinRules(pending_limit=1))
    engine.handle(Arrival("e", "u"))
    with pytest.raises(InputError) as caught:
        engine.handle(event)
    error = caught.value.at("line 3")
    assert (error.code, error.field) == (code, field)
    assert error.cure and str(error) == f"line 3: {caught.value.cause} {error.cure}"


def test_a_copy_of_an_error_keeps_its_data():
    with pytest.raises(InputError) as caught:
        Bandit(["a"]).choose_many(["u", "v"], exclude=[[], ["a"]])
    error = copy.copy(caught.value)
    assert (error.row, error.field, str(error)) == (1, "exclude", str(caught.value))
