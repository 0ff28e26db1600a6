"""Histories, candidates and vectors in files and services."""

import json

import pyarrow as pa
import pyarrow.parquet
import pytest

from broker.api import ApiProcess, Caller
from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival, Interaction, Reward
from tests.cli.conftest import cli  # noqa: F401
from tests.history.shop import aisle_of, aisles_shown, fitted, purchases
from tests.kafka.bench import TOPICS, Bench
from tests.kafka.events import START

OFFER = {"a": {"score": 1, "v": [0.5, 1.0]}, "b": {"score": 2}}


def write_history(path):
    path.write_text("user,arm\n" + "".join(f"{u},{a}\n" for u, a in zip(*purchases(), strict=True)))
    return path


def test_fit_reports_and_inspect_shows_what_each_group_buys(cli, tmp_path):  # noqa: F811
    out = cli("fit", write_history(tmp_path / "h.csv"), "--state", "s").out
    assert "times as well" in out and "Typically buys" in out
    _, out, err = cli("inspect", "s", "--user", "u1", "--report", "page.html")
    assert not err
    assert out.count("%), i") == 16 and "History: i" in out
    assert " buys " in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("Orders\n\nWho;What\nu;a\n# note\n;b\nWho;What\nv;b\nTotal;\n", "user=who,arm=what"),
        ("user,arm\nu,a\nUSER,ARM\nv,b\n,c\n", "time=none"),
        ("u,a,1\nv,b,2\nv,c,-1\n,c,1\n", "user=1,arm=2,reward=3 --no-header"),
        (
            '{"type":"interaction","user":"u","arm":"a"}\n{"user":"v","arm":"b"}\n{"arm":"c"}\n',
            "id=none",
        ),
    ],
)
def test_an_untidy_history_is_read(cli, tmp_path, text, flags):  # noqa: F811
    (tmp_path / "h").write_text(text)
    assert cli("fit", "h", "--state", "s", "--json", "--columns", *flags.split()).json["pairs"] == 2
    assert Bandit.load(tmp_path / "s").arms == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("customer,sku\nu,a\n", "--columns user=customer,arm=sku"),
        ("1,10\n2,20\n", "--no-header --columns user=1,arm=2"),
        ("user,arm\nu,a\nv,\n", "line 3"),
        ("user,arm\n,a\n", "no row with a user"),
    ],
)
def test_a_bad_history_saves_nothing(cli, tmp_path, text, complaint):  # noqa: F811
    (tmp_path / "h").write_text(text)
    result = cli("fit", "h", "--state", "s")
    assert result.status == 2 and complaint in result.err and not (tmp_path / "s").exists()


def test_fit_keeps_a_states_open_windows(cli, tmp_path):  # noqa: F811
    (engine := Engine(Bandit(["a"]))).handle(Arrival("open", "u0"))
    engine.save(tmp_path / "s")
    assert cli("fit", write_history(tmp_path / "h.csv"), "--state", "s").status == 0
    assert Engine.load(tmp_path / "s").handle(Reward(id="open", reward=1))[0].arm == "a"


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_candidates_are_read_only_when_asked_for_and_reach_the_outcomes(cli, tmp_path, name):  # noqa: F811
    events = [{"type": "arrival", "id": "e", "user": "u", "time": 1, "candidates": OFFER}]
    events.append({"type": "interaction", "user": "u", "arm": "z"})
    (tmp_path / "e.jsonl").write_text("\n".join(map(json.dumps, events)))
    plain = cli("replay", "e.jsonl", "--arms", "x", "--outcomes", "-").out
    assert json.loads(plain)["arm"] == "x" and "candidates" not in plain
    cli("replay", "e.jsonl", "--candidates", "--explore", 0, "--outcomes", name)
    again = json.loads(cli("replay", name, "--context", "all", "--outcomes", "-").out)
    assert (again["arm"], again["candidates"], again["context"]) == ("b", OFFER, None)


def test_another_systems_column_of_that_name_is_still_a_context(cli, tmp_path):  # noqa: F811
    (tmp_path / "t.csv").write_text("user,arm,reward,candidates\nu,a,1,12\n")
    out = cli("replay", "t.csv", "--context", "all", "--outcomes", "-").out
    assert json.loads(out)["context"] == {"candidates": 12}


def test_vowpal_wabbits_actions_are_candidates(cli, tmp_path):  # noqa: F811
    (tmp_path / "vw").write_text("shared |U user=u\n0:-1:0.5 |A id=a score:1\n|A id=b score:2\n")
    out = cli("replay", "vw", "--candidates", "--columns", "arm=id", "--outcomes", "-").out
    assert json.loads(out)["candidates"]["b"] == {"A.id": "b", "score": 2}


@pytest.mark.parametrize("cell", ['"[0.5, 2]"', "[0.5 2. ]", None])
def test_vectors_are_read_from_tables(cli, tmp_path, cell):  # noqa: F811
    (path := tmp_path / "t").write_text(f"user,arm,reward,v\nu,a,1,{cell}\n")
    if cell is None:
        vectors = pa.array([[0.5, 2]], pa.list_(pa.float32(), 2))
        pa.parquet.write_table(
            pa.table({"user": ["u"], "arm": ["a"], "reward": [1], "v": vectors}), path
        )
    (tmp_path / "arms.csv").write_text('arm,v\na,"[1, 2, 3]"\n')
    out = cli("replay", "t", "--context", "v", "--outcomes", "-").out
    assert json.loads(out)["context"] == {"v": [0.5, 2.0]}
    err = cli("replay", "t", "--context", "v", "--arm-features", "arms.csv").err
    assert "'v' has 2 numbers" in err and ("line 2" in err or "row 1" in err)


@pytest.mark.slow
@pytest.mark.parametrize("line", ["history = 60", "score_noise = 0.5", "coordinates = 4"])
def test_each_head_start_pays_in_a_simulation(cli, tmp_path, line):  # noqa: F811
    def regret(extra):
        scenario = (
            f"users = 500\nvisits = 6\nruns = 2\n{extra}\n[random_types]\ncount = 4\narms = 20"
        )
        (tmp_path / "s.toml").write_text(scenario)
        flags = ["--policy", "soft-kmeans-ucb", "--workers", 1, "--write-log", "log.csv", "--json"]
        return cli("simulate", "s.toml", *flags).json["results"][0]["regret"]

    assert regret(line) < 0.8 * regret("")


def test_the_api_serves_a_fit_and_takes_a_new_one(cli, tmp_path):  # noqa: F811
    def aisles(user):
        ranking = caller.post("choose", user=user, count=5)[1]["ranking"]
        return {aisle_of(each["arm"]) for each in ranking}

    for start in range(2):
        flags = ["--state", "s", "--explore", 0, "--show-once"]
        assert cli("fit", write_history(tmp_path / "h.csv"), *flags).status == 0
        with ApiProcess(tmp_path, "--state", tmp_path / "s") as api, Caller(api.port) as caller:
            for arm in ("i3", "i7", "i11")[: 3 * (not start)]:
                assert caller.post("interaction", user="new", arm=arm)[0] == 202
            assert (aisles("u1"), aisles("new")) == ({1}, {3})
            assert caller.post("choose", candidates=OFFER)[1]["arm"] == "b"
            status, problem = caller.post("choose", context={"v": [1]})
            assert (status, problem["field"]) == (422, "context")
            api.drain()


def test_a_partition_keeps_interactions_and_candidates_through_a_crash():
    bench = Bench(Engine(fitted(show_once=True)), candidates=True)
    bench.feed([Interaction("new", arm, START) for arm in ("i2", "i6", "i10")])
    bench.feed([Arrival("e", "u1", START, candidates=OFFER)])
    bench.crash()
    bench.feed([Reward(id="e", user="u1", time=START, reward=1)])
    [outcome] = bench.read(TOPICS.outcomes)
    assert (outcome["arm"], outcome["candidates"]) == ("b", OFFER)
    bench.engine.bandit.retire(*OFFER)
    assert aisles_shown(bench.engine.bandit, "new") == {2}
