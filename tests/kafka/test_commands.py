"""`serve`, `produce` and `inspect` as an operator runs them."""

import json
import re
import shutil
import socket
import subprocess
from pathlib import Path

import msgspec
import pytest

from broker.__main__ import live_worker
from broker.launcher import free_ports
from broker.rig import wait_for
from streambandit.cli.kafka_options import Cluster
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Reward
from tests.compatibility.released import RELEASED
from tests.kafka.conftest import get
from tests.kafka.events import new_engine, users_in_clusters, visits

ROOT = Path(__file__).parents[2]
SHOP_EVENTS = ROOT / "replay_data" / "shop-events.jsonl"
SHOP_ARMS = "clearance,new-in,kids-shoes,free-delivery,gift-cards"
STICKY = "partition.assignment.strategy=cooperative-sticky"
ALERTS = ROOT / "docker" / "alerts.yaml"
NOWHERE = ["--bootstrap", "127.0.0.1:0"]


def write_log(path, events):
    path.write_bytes(msgspec.json.Encoder().encode_lines(events))
    return path


def test_one_partition_decides_as_replay_does(rig, cli, tmp_path):
    flags = ["--reward-window", "120", "--half-life", "1h", "--user-limit", "150", "--seed", "3"]
    flags += [
        "--user-idle",
        "10m",
        "--arms",
        SHOP_ARMS,
    ]
    assert cli("replay", SHOP_EVENTS, "--out", "decisions.jsonl", *flags).status == 0
    expected = list(map(json.loads, (tmp_path / "decisions.jsonl").read_text().splitlines()))
    rig.create_topics(1)
    assert cli("produce", SHOP_EVENTS, *rig.flags, "--json").json["events"] > len(expected)
    worker = rig.start_worker(*flags)
    assert rig.read(rig.topics.decisions, len(expected)) == expected
    worker.drain()
    assert f"Stopped after {len(expected):,} decisions" in worker.log

    conflict = cli("serve", *rig.flags, "--seed", "4")
    assert conflict.status == 2 and "was made with --seed 3" in conflict.err


def test_a_replayed_model_goes_live_and_comes_back(quick_rig, cli, tmp_path):
    rig, state = quick_rig, tmp_path / "model.state"
    *early, last_reward = visits(300)
    log = write_log(tmp_path / "log.jsonl", early)
    assert cli("replay", log, "--arms", "a,b,c", "--state", state).status == 0
    worker = rig.start_worker("--state", state, "--partitions", 3)
    last_reward.user = None
    log = write_log(log, [early[-1], last_reward, *visits(100, first=300)])
    assert cli("produce", log, *rig.flags).out.startswith("Sent 202 events")
    rig.read(rig.topics.outcomes, 101)
    live = cli("inspect", *rig.flags, "--export", "live.state", "--json").json
    assert (live["users"], live["counts"]["rewards"]) == (40, 400)
    assert users_in_clusters(Engine.load(tmp_path / "live.state")) == 40
    worker.drain()


def test_a_table_log_is_sent_as_shadow_traffic(quick_rig, cli, tmp_path):
    rig, log = quick_rig, tmp_path / "votes.csv"
    log.write_text("who,arm,reward,probability\nann,x,1,0.5\nbo,y,0,\n")
    with rig.serving():
        assert cli("produce", log, "--columns", "user=who", "--rate", 50, *rig.flags).status == 0
        outcomes = rig.read(rig.topics.outcomes, 2)
    found = {(each["user"], each["arm"], each["reward"], each["probability"]) for each in outcomes}
    assert found == {("ann", "x", 1, 0.5), ("bo", "y", 0, None)}


@pytest.mark.parametrize("feedback", ["", "[feedback]\nmean_delay = 5\nwindow = 50"])
def test_live_users_answer_and_the_reward_climbs(quick_rig, cli, tmp_path, feedback):
    scenario = tmp_path / "two.toml"
    scenario.write_text(f"users = 100\nvisits = 40\ntypes = [[0.9, 0.1], [0.1, 0.9]]\n{feedback}")
    with quick_rig.serving(new_engine(arms=[]), partitions=2):
        result = cli("produce", scenario, *quick_rig.flags, "--json")
        clicks = round(result.json["mean_reward"] * 4000)
        outcomes = quick_rig.read(quick_rig.topics.outcomes, clicks if feedback else 4000)
    assert sum(each["reward"] for each in outcomes) == clicks
    assert len(outcomes) == (clicks if feedback else 4000)
    if not feedback:
        means = [float(mean) for mean in re.findall(r"(0\.\d+)  [#.]", result.err)]
        assert means[0] < 0.65 and means[-1] > 0.8 and result.json["regret"] < 600


def test_the_routes_report_on_a_worker(quick_rig, open_page):
    rig, hostile = quick_rig, '<script>alert("x")</script>\n'
    rig.create_topics(2)
    user = "a"  # Of partition 0, whose view the page shows.
    shown = [Arrival("x", user, shown=hostile), Reward(id="x", user=user, reward=1)]
    rig.send(visits(60))

    with rig.serving(http=True):
        url = rig.url
        # Or the slower partition could learn of the new arm, and choose it for those visits.
        wait_for(lambda: rig.metrics()["events_total",] == 120, "the visits")
        rig.send([*shown, Reward(id="y", user="u", reward=9), Arrival("z", "u")])
        wait_for(lambda: rig.metrics()["events_total",] == 124, "the events")
        assert get(f"{url}healthz") == get(f"{url}readyz") == (200, "ok\n")
        assert get(f"{url}nothing")[0] == 404
        found = rig.metrics()
        page = open_page(url)
        assert page.locator(".heat tbody tr").count() >= 1
        assert hostile.strip() in page.inner_text(".heat")
        assert re.search(r"Decisions\s+62", page.inner_text("body"), re.IGNORECASE)
        page.close()
    assert (found["decisions_total",], found["latency_seconds_count",]) == (62, 62)
    assert (found["rejected_total", "invalid"], found["reward_sum", hostile]) == (1, 1)
    assert found["pending", "0"] + found["pending", "1"] == 1
    names = {name for name, *_ in found}
    assert {"lag", "cluster_size", "drift_alarms_total"} <= names
    assert set(re.findall(r"streambandit_(\w+)", ALERTS.read_text())) <= names | {"fallbacks_total"}


def test_the_alerts_fire_when_they_should():
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed. Debian has it in the package prometheus")
    for check in (["check", "rules", ALERTS], ["test", "rules", ALERTS.with_stem("alerts.test")]):
        done = subprocess.run(["promtool", *check], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_the_applications_in_the_docs_run_beside_make_live(quick_rig, monkeypatch):
    rig = quick_rig
    plan = subprocess.check_output(["make", "--dry-run", "live"], cwd=ROOT, text=True)
    (port,) = re.findall(r"-m broker --port (\d+) .*--live", plan)
    released = [RELEASED.with_name(name) / "examples/kafka.txt" for name in ("v0_1", "v0_2")]
    monkeypatch.setenv("STREAMBANDIT_NAME", rig.name)
    with live_worker(rig.connection.bootstrap, *free_ports(1)):
        for page in (ROOT / "docs/kafka.md", *released):
            (example,) = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
            assert set(re.findall(r"localhost:(\d+)", example)) == {port}
            example = example.replace(f"localhost:{port}", rig.connection.bootstrap)
            exec(example.replace('"streambandit.', f'"{rig.name}.'), {})
        outcomes = rig.read(rig.topics.outcomes, 3)
    assert [(each["user"], each["reward"]) for each in outcomes] == [("u7", 1)] * 3


def test_anonymous_visits_with_several_rewards_go_live(quick_rig, cli, tmp_path):
    rig = quick_rig
    events = [Arrival(f"e{n}", None) for n in range(20)]
    events += [Reward(id=f"e{n}", reward=reward) for reward in (0.25, 0.5) for n in range(20)]
    flags = ["--anonymous", "--combine-rewards", "sum", "--reward-window", "3", "--arms", "a,b"]
    rig.create_topics(3)
    assert (
        cli("produce", write_log(tmp_path / "log", events), "--anonymous", *rig.flags).status == 0
    )
    worker = rig.start_worker(*flags)
    outcomes = rig.read(rig.topics.outcomes, 20)
    worker.drain()
    assert [(each["user"], each["reward"]) for each in outcomes] == [(None, 0.75)] * 20
    assert (rig.state().bandit.user_count, rig.read(rig.topics.rejected)) == (0, [])


def test_commands_say_when_there_is_no_deployment(quick_rig, cli):
    for command, words in [("inspect", "has no state in"), ("recover", "Check --name")]:
        result = cli(command, *quick_rig.flags)
        assert result.status == 2 and words in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve"], "--bootstrap HOST:PORT"),
        (["serve", "--bootstrap", "localhost"], "Give HOST:PORT"),
        (["serve", *NOWHERE, "--name", "my shop"], "cannot name a topic"),
        (["serve", *NOWHERE, "--topics", "event=clicks"], "Did you mean 'events'"),
        (["serve", *NOWHERE, "--topics", "events=x,state=x"], "two roles"),
        (["serve", *NOWHERE, "--client", "confluant"], "Did you mean 'confluent'"),
        (["serve", *NOWHERE, "--client-setting", "acks=0"], "sets the client setting acks itself"),
        (["serve", *NOWHERE, "--client-setting", "group.protocol=consumer"], "only the classic"),
        (["serve", *NOWHERE, "--client-setting", STICKY], "give range or roundrobin"),
        (["serve", *NOWHERE, "--client-setting", "key.serializer=str"], "takes a Python object"),
        (["serve", *NOWHERE, "--client", "confluent", "--client-setting", "error_cb=x"], "refuses"),
        (["serve", *NOWHERE, "--sasl-mechanism", "oauthbearer"], "needs --sasl-token-file"),
        (["serve", *NOWHERE, "--sasl-token-file", "none"], "Check --sasl-token-file"),
        (["serve", *NOWHERE, "--sasl-token-command", "false"], "ended with status 1"),
        (["serve", *NOWHERE, "--sasl-token-command", "./none"], "could not be run"),
        (["serve", *NOWHERE, "--sasl-token-command", "echo Bearer x"], "the token alone"),
        (["serve", *NOWHERE, "--max-clock-skew", "-1"], "--max-clock-skew is '-1'"),
        (["recover", *NOWHERE, "--state", "x", "--from-outcomes"], "Give one"),
        (["recover", *NOWHERE, "--state", "none.state"], "none.state"),
        (["recover", *NOWHERE, "--resume-at", "latest"], "Give start or end"),
        (["serve", *NOWHERE, "--sasl-user", "me"], "STREAMBANDIT_SASL_PASSWORD"),
        (["serve", *NOWHERE, "--sasl-password-file", "none"], "Check --sasl-password-file"),
        (["serve", *NOWHERE, "--tls-ca", "none.pem"], "no such file"),
        (["serve", *NOWHERE, "--partitions", "0"], "--partitions is 0"),
        (["serve", *NOWHERE, "--arms", "a,b", "--retire", "b"], "in both"),
        (["serve", *NOWHERE, "--policy", "kmeans"], "kmeans-ucb"),
        (["serve", *NOWHERE, "--policy", "kmeans-ucb:clusterer=KMeans"], "cannot be saved"),
        (["produce", *NOWHERE], "Give one thing to send"),
        (["produce", "wid", *NOWHERE], "Did you mean 'wide'"),
        (["produce", "none.csv", *NOWHERE], "none.csv"),
        (["produce", "wide", *NOWHERE, "--rate", "0"], "--rate is 0"),
    ],
)
def test_bad_usage_is_explained_before_kafka_is_asked(cli, arguments, words):
    result = cli(*arguments)
    assert result.status == 2 and words in result.err


def test_a_port_in_use_is_explained(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli("serve", *NOWHERE, "--http", taken.getsockname()[1])
    assert result.status == 2 and "in use" in result.err


def test_the_password_comes_from_the_environment_or_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMBANDIT_SASL_PASSWORD", "from the environment")
    (tmp_path / "password").write_text("from a file\r\n")
    for path, password in [(None, "from the environment"), (tmp_path / "password", "from a file")]:
        cluster = Cluster(bootstrap="127.0.0.1:0", sasl_user="me", sasl_password_file=path)
        assert cluster.connection().sasl_password == password
