"""Errors are data: a code, a field, a cause and a cure."""

import ast
import copy
import re

import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.limits import MAX_ARMS
from streambandit.stream.events import Arrival, Reward
from tests.test_layers import PACKAGE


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


def test_no_error_has_its_cure_in_its_cause():
    cure = re.compile(r"\. (Give|Use|Leave|Check|Name|Remove|Raise|Run|Set|Add) ")
    joined = [
        f"{path.name}:{call.lineno}"
        for path in PACKAGE.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text()))
        if isinstance(call, ast.Call)
        and getattr(call.func, "id", "") in ("InputError", "StateError")
        if len(call.args) == 1 and cure.search(ast.unparse(call.args[0]))
    ]
    assert not joined


def test_an_arm_beyond_the_limit_is_the_fault_of_arms():
    engine = Engine(Bandit(range(MAX_ARMS), "uniform"))
    with pytest.raises(InputError, match="200,000 arms") as caught:
        engine.handle(Arrival("e", "u", arms=["one more"]))
    assert (caught.value.code, caught.value.field) == ("invalid", "arms")


def test_a_copy_of_an_error_keeps_its_data():
    with pytest.raises(InputError) as caught:
        Bandit(["a"]).choose_many(["u", "v"], exclude=[[], ["a"]])
    error = copy.copy(caught.value)
    assert (error.row, error.field, str(error)) == (1, "exclude", str(caught.value))
