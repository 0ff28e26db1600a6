"""The examples in each release's docs still run. tests/kafka and tests/web run those that need a
broker or a server."""

import json
import shlex

import pyarrow as pa
import pyarrow.parquet
import pytest

from streambandit import Engine, learning
from streambandit.learning.registry import POLICIES
from streambandit.stream.decoding import decode_event
from tests.cli.conftest import cli  # noqa: F401
from tests.compatibility.released import RELEASES
from tests.test_docs import FENCE, ROOT, examples, run_examples

pytestmark = pytest.mark.slow

SHOP = ROOT / "replay_data" / "shop-table.csv"


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def blocks(request):
    def of_page(page, language):
        found = FENCE.findall((request.param / "examples" / f"{page}.txt").read_text())
        return [block for kind, block in found if kind == language]

    return of_page


@pytest.mark.parametrize(
    "page",
    [
        page
        for release in RELEASES
        for page in sorted(release.glob("examples/*"))
        if page.stem not in ("kafka", "api") and any(examples(page))
    ],
    ids=lambda page: f"{page.parts[-3]}-{page.stem}",
)
def test_programs_and_commands_run(page, cli, tmp_path):  # noqa: F811
    run_examples(page, cli, tmp_path)


@pytest.mark.parametrize("page", ["replay", "simulation", "evaluation"])
def test_commands_on_the_readers_own_files_run(page, blocks, cli, tmp_path):  # noqa: F811
    (tmp_path / "votes.csv").write_text("voter-id,comment-id,vote\n1,7,-1\n2,8,1\n")
    (tmp_path / "ratings.dat").write_text("1::7::5::978300760\n2::8::1::978300761\n")
    (tmp_path / "mailing.csv").write_text("arm,reward\na,1\nb,0\n")
    (tmp_path / "ratings.csv").write_text("user,a,b\nu1,1,5\nu2,4,2\n")
    view = {"country": "fr", "device": "phone", "day": "2025-12-20", "clock": "09:30", "id": 1}
    views = pa.Table.from_pylist([view | {"arm": "a", "reward": 1}] * 2)
    pyarrow.parquet.write_table(views, tmp_path / "views.parquet")
    event = {"_label_cost": -1, "a": [1, 2], "c": {"name": "u1"}, "p": [0.5, 0.5]}
    (tmp_path / "personalizer.json").write_text(json.dumps(event))
    for line in "".join(blocks(page, "sh")).splitlines():
        result = cli(*shlex.split(line)[1:])
        assert result.status == 0, (line, result.err)


def test_the_example_policy_runs_from_its_own_file(blocks, cli, tmp_path, monkeypatch):  # noqa: F811
    (tmp_path / "greedy.py").write_text(*blocks("architecture", "python"))
    monkeypatch.setattr(learning, "__path__", [*learning.__path__, str(tmp_path)])
    monkeypatch.setitem(POLICIES, "greedy", "greedy.Greedy")
    policy = ["--policy", "greedy:head_start=5", "--json"]
    assert cli("replay", SHOP, "--state", "state", *policy).json["decisions"] == 20_000
    assert Engine.load("state").bandit.choose("u1").probability > 0
    assert cli("evaluate", SHOP, *policy).json["results"][0]["verdict"] == "better"


def test_the_example_settings_and_scenario_are_read(blocks, cli, tmp_path):  # noqa: F811
    (tmp_path / "settings.toml").write_text(*blocks("reference", "toml"))
    (tmp_path / "votes.csv").write_text("visitor,arm,vote\nu1,sale,-1\n")
    assert cli("replay", "votes.csv", "--config", "settings.toml", "--json").json["arms"] == 3
    (tmp_path / "scenario.toml").write_text(*blocks("simulation", "toml"))
    quickly = ["--users", 50, "--runs", 1, "--policy", "uniform", "--json"]
    assert cli("simulate", "scenario.toml", *quickly).json["results"][0]["regret"] > 0


def test_the_example_events_are_read_and_records_keep_their_fields(blocks, cli, tmp_path):  # noqa: F811
    events, records = blocks("reference", "json")
    assert all(decode_event(line.encode()) for line in events.splitlines())
    (tmp_path / "events.jsonl").write_text(events + "{}\n")
    flags = ["--out", "decision", "--outcomes", "outcome", "--rejects", "rejected"]
    assert cli("replay", "events.jsonl", *flags).status == 0
    for released in map(json.loads, records.splitlines()):
        written = json.loads((tmp_path / released["type"]).read_text())
        assert released.keys() <= written.keys()


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_flag_is_still_there(release, cli):  # noqa: F811
    for command, flags in json.loads((release / "flags.json").read_text()).items():
        words = set(cli(command, "--help").out.replace(",", " ").split())
        assert {f"--{flag}" for flag in flags} <= words, command
