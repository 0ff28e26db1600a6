"""Vowpal Wabbit's plain JSON, and actions that have no names."""

import pytest

from streambandit.errors import InputError
from tests.logs.helpers import as_json_lines, rows_of

X, Y = {"_tag": "x"}, {"_tag": "y"}
LABEL = {"Action": 1, "Cost": -1, "Probability": 0.25}
FLAT = {"_label_Action": 2, "_label_cost": -1, "_label_probability": 0.25}


def saved(tmp_path, examples):
    (tmp_path / "log").write_text(as_json_lines(examples))
    return tmp_path / "log"


@pytest.mark.parametrize(
    ("example", "arms"),
    [
        (FLAT | {"_labelIndex": 1, "_multi": [X, Y]}, {"arm": "y", "arms": ["x", "y"]}),
        ({"_label": LABEL, "_labelIndex": 1, "_multi": [X, Y]}, {"arm": "y", "arms": ["x", "y"]}),
        ({"_multi": [X, Y | {"_label": "0:-1:0.25"}]}, {"arm": "y", "arms": ["x", "y"]}),
        ({"_label": LABEL}, {"arm": "1"}),
        ({"_label": "3:-1:0.25"}, {"arm": "3"}),
        (FLAT, {"arm": "2"}),
    ],
)
def test_plain_json_is_read(tmp_path, example, arms):
    log = saved(tmp_path, [{"User": {"user": "tom"}} | example])
    assert rows_of(log) == [{"user": "tom", "reward": 1, "probability": 0.25} | arms]


def test_an_example_with_no_label_names_the_format(tmp_path):
    with pytest.raises(InputError, match="line 1: this example of Vowpal Wabbit's JSON has 0"):
        rows_of(saved(tmp_path, [{"user": "tom", "_multi": [X, Y]}]))


@pytest.mark.parametrize("orders", [["pq", "qp"], ["pq", "pq"]])
def test_actions_with_no_tag_that_change_places_get_a_warning(tmp_path, caplog, orders):
    contexts = [{"user": "u", "_multi": [{"item": {"id": n}} for n in each]} for each in orders]
    log = saved(tmp_path, [FLAT | {"a": [2, 1], "c": each} for each in contexts])
    named = rows_of(log, columns={"arm": "id"})
    assert ([row["arm"] for row in named], caplog.text) == ([each[1] for each in orders], "")
    rows_of(log)
    is_warned = "--columns arm=FEATURE. They have 'id'" in caplog.text
    assert is_warned == (orders[0] != orders[1])
