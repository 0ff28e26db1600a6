import errno
import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, Engine, StateError, StreambanditError
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from streambandit.model.batch import unpacked
from streambandit.model.storage import state_file
from streambandit.model.storage.files import locked
from tests.features.traffic import DEVICES, favourite
from tests.history.shop import aisles_shown
from tests.samples.write_states import STATE_POLICIES, sample_engine
from tests.visits import ARMS, RELEASED_POLICIES, assert_sums_equal_recount, serve

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(scope="module")
def saved():
    engine = Engine(Bandit(ARMS))
    serve(engine.bandit, 50)
    return engine.to_bytes()


@pytest.mark.parametrize(
    ("policy", "version"),
    [(each, 1) for each in RELEASED_POLICIES]
    + [(each, 2) for each in (*RELEASED_POLICIES, "linucb")]
    + [(each, 3) for each in STATE_POLICIES],
)
def test_a_state_of_any_version_opens_whole_and_goes_on(policy, version):
    engine = Engine.load(SAMPLES / f"v{version}" / f"{policy.partition(':')[0]}.state")
    fresh = sample_engine(policy)
    assert (engine.bandit.settings, engine.rules) == (fresh.bandit.settings, fresh.rules)
    assert engine.bandit.user_count == fresh.bandit.user_count
    assert engine.bandit.describe_user("u3").pulls == fresh.bandit.describe_user("u3").pulls
    assert [outcome.id for outcome in engine.finish()] == ["open"]
    engine.bandit.sharing.withdraw("other")
    serve(engine.bandit, 500)
    assert_sums_equal_recount(engine.bandit)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_state_with_features_opens_whole(version):
    engine = Engine.from_bytes(
        gzip.decompress((SAMPLES / version / "features.state.gz").read_bytes())
    )
    assert [favourite(engine.bandit, {"device": each}) in "adg" for each in DEVICES] == [1, 0, 0]
    assert len(engine.bandit.probabilities("new")) == 8
    assert engine.finish()[0].context == {"device": "phone"}


def test_a_state_with_a_history_opens_whole():
    engine = Engine.from_bytes(gzip.decompress((SAMPLES / "v3/history.state.gz").read_bytes()))
    assert [aisles_shown(engine.bandit, user, 2) for user in ("u3", "new")] == [{3}, {2}]
    assert engine.bandit.driver.offers.lengths == {"taste": 2}
    assert engine.finish()[0].candidates == {"i5": {"score": 2}, "i6": {}}


def test_a_state_with_a_control_group_opens_whole():
    engine = Engine.from_bytes(gzip.decompress((SAMPLES / "v3/control.state.gz").read_bytes()))
    report, configuration = engine.report(), engine.configuration
    assert report.groups.control.visits + report.groups.treatment.visits == 200
    assert report.lift.low < 0.5 < report.lift.high and engine.finish()[0].control
    assert (configuration.blocked, configuration.settings.half_life) == ({"c"}, 600)
    assert "Blocked 'c'" in configuration.recent[0].text


def test_a_released_state_with_many_arms_gains_tastes_from_the_counts_that_it_holds():
    """Release 0.1 wrote it, after 200 users saw 10 of 12 arms each. Odd users like odd arms."""
    bandit = Bandit.from_bytes(gzip.decompress((SAMPLES / "many-arms-0.1.state.gz").read_bytes()))
    assert sum(bandit.describe_user("7").pulls.values()) == 10
    bandit.learn(0, 0, 1)
    assert bandit.policy.by_section["tastes"].arms.sums[1:13, 0].min() > 100
    for visit in range(600):
        user, context = visit % 200, {"hour": visit % 24}
        arm = bandit.choose(user, context=context).arm
        bandit.learn(user, arm, int(arm) % 2 == user % 2, context)
    assert all(int(bandit.choose(user).arm) % 2 == user % 2 for user in range(200))


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_the_sample_with_rankings_keeps_its_chances_and_its_open_ranking(version):
    engine = Engine.from_bytes(
        gzip.decompress((SAMPLES / version / "rankings.state.gz").read_bytes())
    )
    assert engine.bandit.position_bias == pytest.approx([1.0, 0.5], abs=0.06)
    assert len(engine.decision("open")[0].ranking) == 3
    assert [each.position for each in engine.finish()] == [1, 3]


def test_outcomes_of_version_2_are_read_with_their_contexts():
    with open_log(SAMPLES / "v2" / "outcomes.jsonl", ReadOptions(context="all")) as log:
        [chunk] = log.tables()
    assert unpacked(chunk.batch.texts("context")) == [{"device": "phone", "hour": 21}, None]


@given(data=st.data())
def test_any_changed_or_missing_byte_is_noticed(saved, data):
    position = data.draw(st.integers(0, len(saved) - 1))
    changed = bytearray(saved)
    changed[position] ^= data.draw(st.integers(1, 255))
    for damaged in (bytes(changed), saved[:position]):
        with pytest.raises(StateError):
            Engine.from_bytes(damaged)


def test_a_newer_version_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state_file, "VERSION", state_file.VERSION + 1)
        Bandit(ARMS).save(tmp_path / "state")
    with pytest.raises(StateError, match=r"state: .*version 4.*Upgrade"):
        Bandit.load(tmp_path / "state")


def test_a_missing_file_and_a_missing_folder_are_clear_errors(tmp_path):
    with pytest.raises(StateError, match="Cannot read"):
        Bandit.load(tmp_path / "none")
    with pytest.raises(StateError, match="folder that exists"):
        Bandit(ARMS).save(tmp_path / "none" / "state")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_state_and_no_litter(
    saved, tmp_path, monkeypatch, failure
):
    def fail(descriptor):
        raise failure

    (tmp_path / "state").write_bytes(saved)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((StreambanditError, KeyboardInterrupt)):
        Bandit(ARMS).save(tmp_path / "state")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("state", saved)]


def test_two_processes_cannot_hold_one_state_file(tmp_path):
    code = f"import sys; from {locked.__module__} import locked; locked(sys.argv[1]).__enter__()"
    command = [sys.executable, "-c", code, tmp_path / "state"]
    with locked(tmp_path / "state"):
        assert b"in use by another run" in subprocess.run(command, capture_output=True).stderr
        Bandit(ARMS).save(tmp_path / "state")
    assert subprocess.run(command, capture_output=True).returncode == 0
