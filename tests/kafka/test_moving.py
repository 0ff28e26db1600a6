"""From one deployment to another, as the docs say to do for more partitions."""

import time

import pytest
from confluent_kafka.admin import NewPartitions

from broker.rig import wait_for
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Reward
from tests.kafka.conftest import ThreadRig, settle


def test_an_export_says_what_is_unread_and_the_next_deployment_gets_it(rig, cli, tmp_path):
    rig.create_topics(2)
    rig.send([Arrival(f"e{n}", f"u{n}") for n in range(8)])
    with rig.serving():
        rig.read(rig.topics.decisions, 8)
    clean = cli("inspect", *rig.flags, "--export", "clean.state", "--json")
    with rig.api("--deadline", "10ms", "--arms", "house-ad") as caller:
        replies = [caller.post("reward", id=f"e{n}", user=f"u{n}", reward=1) for n in range(3)]
        replies += [caller.post("reward", id=f"e{n}", reward=1) for n in range(3, 6)]
        replies += [caller.post("forget", user="u7")]
        assert caller.post("choose", id="late", user="u0")[1]["fallback"]
        replies += [caller.post("reward", id="late", user="u0", reward=1)]
    assert replies == [(202, {})] * 8
    # Workers cannot run on this topic any more, so nothing but the move will read it.
    settle(rig.admin.create_partitions([NewPartitions(rig.topics.events, 3)]))
    wait_for(lambda: len(rig.places(rig.topics.events)) == 3, "the partition")
    rig.write([Arrival("undated", "u1"), Reward(id="undated", user="u1", reward=1)], partition=2)
    written_by = time.time()

    export = cli("inspect", *rig.flags, "--export", "old.state", "--json")
    assert "lacks 12 events" in export.err and f"produce --unread-of {rig.name}" in export.err
    assert (clean.json["unread"], clean.err, export.json["unread"]) == (0, "", 12)
    assert "already in" in cli("produce", "--unread-of", rig.name, *rig.flags).err
    with (
        ThreadRig(rig.connection.bootstrap, tmp_path, rig.connection.client) as new,
        new.serving(Engine.load("old.state"), partitions=3),
    ):
        assert cli("produce", "--unread-of", rig.name, *new.flags, "--json").json["events"] == 12
        outcomes = {each["id"]: each for each in new.read(new.topics.outcomes, 8)}
        wait_for(lambda: not new.state().bandit.knows("u7"), "the forget")
        assert new.read(new.topics.rejected) == []
    assert outcomes.keys() == {"e0", "e1", "e2", "e3", "e4", "e5", "late", "undated"}
    assert all(each["reward"] == 1 for each in outcomes.values())
    assert outcomes["late"]["arm"] == "house-ad" and outcomes["undated"]["time"] <= written_by


def test_a_state_file_that_is_not_read_is_named(quick_rig, cli):
    quick_rig.start_and_stop(partitions=1)
    # The other seed ends the worker, just after it has found the deployment.
    result = cli("serve", *quick_rig.flags, "--state", "new.state", "--seed", 9)
    assert "new.state is not read" in result.err


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        (["produce", "none.csv", "--seed", 3], "--seed"),
        (["produce", "none.toml", "--format", "csv"], "--format"),
        (["api", "--categories", "store", "--listen", "0"], "--categories"),
        (["inspect", "none.state"], "--bootstrap"),
    ],
)
def test_a_flag_that_is_not_used_is_named(cli, arguments, flag):
    assert f"{flag} is not used" in cli(*arguments, "--bootstrap", "127.0.0.1:0").err
