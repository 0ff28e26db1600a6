"""Features in logs, and in the commands that read them."""

import json

import msgspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit import Bandit, InputError
from streambandit.evaluation import evaluate
from streambandit.logs.arm_features import read_arm_features
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from streambandit.model.batch import unpacked
from streambandit.river import ClusteredPolicy
from streambandit.stream.bulk_decoding import decode_records
from streambandit.stream.columns import events_of
from streambandit.stream.decoding import decode_event
from tests.cli.conftest import cli  # noqa: F401
from tests.features.traffic import mixed_rows

HILLSTROM = "recency,history_segment,history,mens,womens,zip_code,newbie,channel"


def read(source, field="context", **options):
    with open_log(source, ReadOptions(**options)) as log:
        return [each for chunk in log.chunks() for each in unpacked(chunk.batch.texts(field))]


def written(tmp_path, text, name="log"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_csv_cells_become_numbers_categories_or_nothing(tmp_path):
    log = written(
        tmp_path,
        'user,arm,reward,Age,zip,store,new\nu,a,1,"1.234,5",02134,7,True\nv,a,0,NA,x,,no\n',
    )
    assert read(log) == [None, None]
    assert read(log, context="all", categories="store") == [
        {"Age": 1234.5, "zip": "02134", "store": "7", "new": True},
        {"zip": "x", "new": "no"},
    ]
    assert read(log, context=["age", "store"]) == [{"Age": 1234.5, "store": 7}, None]


@pytest.mark.parametrize(
    ("cell", "context", "words"),
    [
        ("inf", "all", "line 2: The context's 'age' is infinite"),
        ('"1,234"', "all", "line 2: 'age' is '1,234'.*--decimal"),
        ("3", "agee", "no column 'agee' for --context. Did you mean 'age'"),
    ],
)
def test_a_bad_context_in_a_table_names_its_place(tmp_path, cell, context, words):
    with pytest.raises(InputError, match=words):
        read(written(tmp_path, f"user,arm,reward,age\nu,a,1,{cell}\n"), context=context)


def test_numbers_as_spreadsheets_write_them_and_text_among_them(tmp_path, caplog):
    text = (
        "user;arm;reward;spend;visits\nu;a;1;12,5 €;1.200\nv;a;0;1\xa0250,75;#N/A!\nw;a;0;7,5;3\n"
    )
    found = read(written(tmp_path, text), context="all")
    assert [list(each.values()) for each in found] == [[12.5, 1200], [1250.75, "#N/A!"], [7.5, 3]]
    assert "'visits' holds numbers, and also '#N/A!'" in caplog.text


def test_typed_tables_keep_their_types():
    rows = [{"user": "u", "arm": "a", "reward": 1, "zip": "123", "n": 2, "tags": ["x", "y"]}]
    rows.append({"user": "u", "arm": "a", "reward": 1, "n": None, "zip": None, "tags": None})
    for source in (rows, pd.DataFrame(rows)):
        assert read(source, context="all") == [{"zip": "123", "n": 2, "tags": ["x", "y"]}, None]
        assert read(source, context="n", categories="n") == [{"n": "2"}, None]


def test_a_context_that_selects_nothing_is_a_warning(tmp_path, caplog):
    log = written(tmp_path, '{"type": "arrival", "id": "e", "user": "u", "context": {"a": 1}}\n')
    assert read(log, context="b") == [None]
    assert "no context that --context selects" in caplog.text


def test_other_systems_fields_of_the_same_names_keep_their_meaning():
    record = b'{"type": "arrival", "id": "e", "user": "u", "context": [1], "exclude": true}'
    assert decode_event(record) == decode_event(b'{"type": "arrival", "id": "e", "user": "u"}')
    with pytest.raises(InputError, match="Give keys with values"):
        decode_event(record, context=["all"])


_text = st.sampled_from(["a", "b", "a.b", "geo", "", "é", "x y", 'q"', "true"])
_plain = st.none() | st.booleans() | _text | st.integers(-(10**20), 10**20) | st.floats(-1e9, 1e9)
_value = _plain | st.lists(_text, max_size=2) | st.dictionaries(_text, _plain, max_size=2)


@settings(max_examples=300)
@given(
    pairs=st.lists(st.tuples(_text, _plain) | st.tuples(_text, _value), max_size=4),
    others=st.fixed_dictionaries({}, optional={"exclude": _value, "arm_features": _value}),
    wanted=st.sampled_from([(), ("all",), ("a",), ("b", "é")]),
    space=st.sampled_from(["", " "]),
)
def test_the_scanner_reads_features_as_python_does(pairs, others, wanted, space):
    def encoded(value):
        return msgspec.json.encode(value).decode()

    context = f"{space},".join(
        f"{encoded(key)}{space}:{space}{encoded(each)}" for key, each in pairs
    )
    head = encoded({"type": "arrival", "id": "e", "user": "u"} | others)[:-1]
    line = f'{head},"context":{{{context}}}}}'.encode()
    try:
        expected = [decode_event(line, context=wanted)]
    except InputError:
        expected = []
    found = decode_records(
        line + b"\n",
        np.array([len(line)]),
        lambda each: decode_event(each, context=wanted),
        context=wanted,
    )
    assert list(map(encoded, events_of(found.batch))) == list(map(encoded, expected))


def test_a_plain_context_never_reaches_python():
    line = b'{"type":"arrival","id":"e","user":"u","exclude":["a"],"context":{"n":-2,"k":"v"}}'
    found = decode_records(line + b"\n", np.array([len(line)]), pytest.fail, context=["all"])
    [arrival] = events_of(found.batch)
    assert (arrival.context, arrival.exclude) == ({"n": -2, "k": "v"}, ["a"])


@pytest.mark.parametrize("name", ["outcomes.csv", "outcomes.jsonl"])
def test_outcomes_carry_the_context_only_where_it_is_read(cli, tmp_path, name):  # noqa: F811
    rows = mixed_rows(50)
    arrivals = (
        {"type": "arrival", "id": n, "user": user, "shown": arm, "context": context | {"q": '=","'}}
        for n, (user, arm, _, context) in enumerate(rows)
    )
    log = written(tmp_path, "".join(json.dumps(each) + "\n" for each in arrivals))
    cli("replay", log, "--outcomes", tmp_path / name)
    assert "context" not in (tmp_path / name).read_text()
    cli("replay", log, "--outcomes", tmp_path / name, "--context", "all")
    assert read(tmp_path / name, context="all") == read(log, context="all")
    assert read(tmp_path / name, context="device") == [{"device": row[3]["device"]} for row in rows]


def test_vowpal_wabbits_features_are_read_when_asked_for(tmp_path):
    text = "shared |U user=tom age:31 new\n0:-1:0.5 |A id=x price:2\n|A id=y sale\n"
    log, options = written(tmp_path, text), {"columns": {"arm": "id"}}
    assert read(log, "arm_features", **options) == [None]
    assert read(log, context="all", **options) == [{"U.age": 31, "U": ["new"]}]
    assert read(log, context="age", **options) == [{"U.age": 31}]
    assert read(log, "arm_features", context="all", **options) == [
        {"x": {"A.id": "x", "A.price": 2}, "y": {"A.id": "y", "A": ["sale"]}}
    ]


def test_public_logs_features_are_read_when_asked_for(public_data):
    dsjson = {"source": public_data / "vowpal-wabbit/dsjson_cb.json", "columns": {"user": "name"}}
    assert read(**dsjson, context="all")[0].keys() == {"FromUrl.timeofday", "FromUrl.weather"}
    assert read(**dsjson, field="arm_features", context="all")[0]["Latte"]["j.roast"] == "dark"
    keys = read(public_data / "open-bandit/random-men.csv.gz", context="all")[0].keys()
    assert {key.rstrip("0123456789") for key in keys} == {"user_feature_", "user-item_affinity_"}


@pytest.mark.parametrize(
    "text",
    [
        "item,tag,price\n7,rock,2.5\n7,pop,2.5\n\nx,,\n",
        "tag\tArm\tprice\nrock\t7\t2.5\npop\t7\t\n\tx\t\n",
        '{"arm": 7, "tag": ["rock", "pop"], "price": 2.5}\n{"arm": "x"}\n',
    ],
)
def test_a_file_of_arm_features(tmp_path, text):
    found = read_arm_features(written(tmp_path, text), ReadOptions())
    assert found == {"7": {"tag": ["pop", "rock"], "price": 2.5}, "x": {}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arm,price\na,1\na,2\n", "line 3: the arm 'a' has a second number"),
        ("arm,price\na,1,2\n", "line 2: the header has 2 cells"),
        ("arm,x,x\na,1,2\n", "line 1: the header has one name, or repeats one"),
        ('{"topic": "x"}\n', 'line 1: there is no key "arm"'),
        ("arm,price\n", "has no features"),
    ],
)
def test_a_bad_file_of_arm_features(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_arm_features(written(tmp_path, text), ReadOptions())


def test_replay_keeps_features_in_its_state_and_misses_them_later(cli, tmp_path):  # noqa: F811
    log, state = written(tmp_path, "user,arm,reward,age\nu,a,1,30\n"), tmp_path / "state"
    features = written(tmp_path, "arm,topic\na,sport\n", "arms.csv")
    cli(
        "replay",
        log,
        "--state",
        state,
        "--context",
        "age",
        "--arm-features",
        features,
        "--show-once",
    )
    bandit = Bandit.load(state)
    assert (bandit.driver.arms.features, bandit.settings.show_once) == (
        {"a": {"topic": "sport"}},
        True,
    )
    assert "Give --context" in cli("replay", log, "--state", state).err


def test_evaluate_finds_the_worth_of_a_context_and_dr_uses_it():
    rows = [
        {"arm": arm, "reward": reward, "probability": 1 / 3} | context
        for _, arm, reward, context in mixed_rows(6000)
    ]
    blind, seeing = (
        evaluate(rows, ["soft-kmeans-ucb", "fixed:a"], "dr", columns={"user": "none"}, context=keys)
        for keys in ((), "all")
    )
    assert blind.results[0].high < 0.46
    assert seeing.results[0].low < 0.8 < seeing.results[0].high + 0.02
    widths = [found.results[1].high - found.results[1].low for found in (blind, seeing)]
    assert widths[1] < 0.92 * widths[0]
    assert not any("gives the reward away" in each for each in seeing.warnings())


def test_evaluate_names_the_key_that_finds_no_slot(caplog):
    rows = [{"user": 1, "arm": "a", "reward": 1, "probability": 1, f"k{n}": 1} for n in range(130)]
    assert evaluate(rows, "uniform", context="all").rows == 130
    assert "'k128' was left out" in caplog.text


def test_hillstroms_treatments_get_their_means_and_its_later_columns_are_called_out(public_data):
    log = public_data / "hillstrom/emails.csv.gz"
    means = pd.read_csv(log).groupby("segment")["visit"].mean()
    options = {"columns": {"user": "none", "arm": "segment", "reward": "visit"}}
    policies = [f"fixed:{arm}" for arm in means.index]
    found = evaluate(log, policies, assume_uniform=True, context=HILLSTROM, **options)
    assert [each.value for each in found.results] == pytest.approx(means.tolist())
    assert not any("gives the reward away" in each for each in found.warnings())
    leaky = evaluate(log, "uniform", assume_uniform=True, context="all", **options).warnings()
    assert [each.split("'")[2] for each in leaky if "away" in each] == ["conversion", "spend"]


def test_the_river_policy_uses_the_other_keys_when_asked():
    policy, contexts = ClusteredPolicy(None, context="all"), [{0: -1.0}, {0: 1.0}]
    for visit in range(200):
        arm = policy.pull([0, 1], contexts[visit % 2])
        policy.update(arm, contexts[visit % 2], arm == visit % 2)
    assert [policy.pull([0, 1], each) for each in contexts] == [0, 1]
