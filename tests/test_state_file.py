import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, Engine, StateError, StreambanditError
from streambandit.model.storage import state_file
from streambandit.model.storage.files import locked
from tests.samples.write_states import STATE_POLICIES, sample_engine
from tests.visits import ARMS, assert_sums_equal_recount, serve

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(scope="module")
def saved():
    engine = Engine(Bandit(ARMS))
    serve(engine.bandit, 50)
    return engine.to_bytes()


@pytest.mark.parametrize("policy", STATE_POLICIES)
@pytest.mark.parametrize("version", range(1, state_file.VERSION + 1))
def test_a_state_of_any_version_opens_whole_and_goes_on(policy, version):
    engine = Engine.load(SAMPLES / f"v{version}" / f"{policy.partition(':')[0]}.state")
    fresh = sample_engine(policy)
    assert (engine.bandit.settings, engine.rules) == (fresh.bandit.settings, fresh.rules)
    assert engine.bandit.user_count == fresh.bandit.user_count
    assert engine.bandit.describe_user("u3").pulls == fresh.bandit.describe_user("u3").pulls
    assert [outcome.id for outcome in engine.finish()] == ["open"]
    engine.bandit._sharing.withdraw("other")
    serve(engine.bandit, 500)
    assert_sums_equal_recount(engine.bandit)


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
    with pytest.raises(StateError, match=r"state: .*version 3.*Upgrade"):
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
