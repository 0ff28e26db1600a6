"""What the embedded API has acknowledged outlasts a kill, a full disk and a wrong clock.

`python -m tests.web.test_durability` writes a sample of the journal's present version.
"""

import random
import resource
import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from benchmarks import api_kills
from broker.api import ApiProcess, Caller
from broker.rig import wait_for
from streambandit import Bandit, Engine, JoinRules, StateError
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.web.embedded import journal, outcomes, store
from streambandit.web.embedded.store import Store
from tests.logs.helpers import rows_of
from tests.web.in_process import SNAPSHOT_STEPS, before_step

pytestmark = pytest.mark.slow

SAMPLES = Path(__file__).with_name("samples")
NOW = 1_800_000_000.0


def test_kills_under_load_lose_and_repeat_nothing(tmp_path):
    visitors, faults, _ = api_kills.run(tmp_path, kills=2)
    assert not any(faults.values()) and visitors.rewards, faults
    assert "from its journal" in (tmp_path / "api-1.log").read_text()
    assert not list(tmp_path.glob("*journal*"))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux")
def test_a_full_disk_gives_503_and_loses_nothing(tmp_path):
    state, log, visitors = tmp_path / "state", tmp_path / "outcomes.jsonl", api_kills.Visitors()
    flags, luck = ["--arms", "a,b,c", "--state", state, "--outcomes", log], random.Random(0)
    with ApiProcess(tmp_path, *flags) as api, Caller(api.port) as caller:
        _, most = resource.prlimit(api.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(api.pid, resource.RLIMIT_FSIZE, (200_000, most))
        with pytest.raises(RuntimeError, match=r"503.*not stored"):
            for _ in range(1000):
                visitors.visit(caller, luck)
        assert visitors.rankings and caller.post("choose", user="turned away")[0] == 503
        assert [caller.request("GET", path)[0] for path in ("/readyz", "/healthz")] == [503, 200]
        resource.prlimit(api.pid, resource.RLIMIT_FSIZE, (most, most))
        wait_for(lambda: caller.request("GET", "/readyz")[0] == 200, "the API to go on")
        for _ in range(10):
            visitors.visit(caller, luck)
        api.drain()
    assert not any(api_kills.audit(visitors, state, log).values())


def test_too_many_windows_give_429_until_a_restart_raises_the_limit(tmp_path):
    for limit in (1, 2):
        flags = ["--arms", "a", "--state", tmp_path / "state", "--pending-limit", limit]
        with ApiProcess(tmp_path, *flags) as api, Caller(api.port) as caller:
            assert [caller.post("choose")[0] for _ in range(2)] == [200, 429]


def open_store(folder, name="outcomes.csv"):
    opened = Store(folder / "state", folder / name)
    rules = JoinRules(reward_window_seconds=60)
    try:
        opened.start(
            lambda: (
                Engine.load(opened.state)
                if opened.state.exists()
                else Engine(Bandit(list("abc"), explore=0.5), rules)
            )
        )
    except StateError:
        opened.__exit__()
        raise
    return opened


def serve(opened, first):
    """A click, a silence that closes, an open window, and a forgotten user."""
    ids = [f"e{first + n}" for n in range(3)]
    opened.commit([Arrival(ids[0], "u", count=2), Arrival(ids[1], "gone")], NOW + 100 * first)
    opened.commit(
        [Reward(id=ids[0], reward=1.0, reward_id="r"), Forget("gone")], NOW + 100 * first + 1
    )
    opened.commit([Arrival(ids[2], None, context={"k": 1})], NOW + 100 * first + 70)


def held(opened, folder):
    engine = opened.engine
    return engine.counts, engine.bandit.summary(), (folder / "outcomes.csv").read_text()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (outcomes.OutcomeLog, "mark"),
        (outcomes.OutcomeLog, "sync"),
        (store, "write_sections"),
        (journal.Journal, "append"),
        (store, "replacing"),
        (journal.Journal, "trim"),
    ],
)
def test_a_crash_at_any_step_of_a_snapshot_loses_nothing(tmp_path, owner, name, monkeypatch):
    folder = tmp_path / "running"
    folder.mkdir()
    with open_store(folder) as opened:
        serve(opened, 0)
        opened.snapshot()
        serve(opened, 3)
        expected = held(opened, folder)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(owner, name, lambda *_: 1 / 0)
            opened.snapshot()
        crashed = Path(shutil.copytree(folder, tmp_path / "crashed"))
    with (crashed / "outcomes.csv").open("a") as file:
        file.write("a row of a commit that never ended,")
    (crashed / ".state.0123abcd.part").touch()
    with open_store(crashed) as opened:
        assert held(opened, crashed) == expected
    assert sorted(path.name for path in crashed.iterdir()) == ["outcomes.csv", "state"]


def rotate_outcomes(opened):
    (opened.state.parent / "outcomes.csv").replace(opened.state.parent.parent / "old.csv")


def leap(opened):
    """The half minute before it is in no group."""
    opened.commit([], NOW + 100)
    opened.skip_to(NOW + 280)


@pytest.mark.parametrize("step", SNAPSHOT_STEPS)
@pytest.mark.parametrize("upset", [lambda _: None, rotate_outcomes, leap])
def test_what_is_committed_during_a_snapshot_outlasts_a_crash_then_or_later(tmp_path, step, upset):
    def meanwhile():
        assert not opened.lock.locked()
        upset(opened)
        serve(opened, 3)
        shutil.copytree(folder, tmp_path / "then")

    (folder := tmp_path / "running").mkdir()
    with open_store(folder) as opened:
        serve(opened, 0)
        with before_step(step, meanwhile):
            opened.snapshot()
        expected, elapsed = held(opened, folder), opened.engine.bandit.elapsed
        shutil.copytree(folder, tmp_path / "later")
    for crashed in (tmp_path / "then", tmp_path / "later"):
        with (crashed / "outcomes.csv").open("a") as file:
            file.write("a row of a commit that never ended,")
        with open_store(crashed) as opened:
            assert (held(opened, crashed), opened.engine.bandit.elapsed) == (expected, elapsed)
        assert sorted(path.name for path in crashed.iterdir()) == ["outcomes.csv", "state"]
    logs = [*tmp_path.glob("old.csv"), folder / "outcomes.csv"]
    assert [row["id"] for log in logs for row in rows_of(log)] == ["e0", "e0", "e2", "e3", "e3"]


@pytest.mark.parametrize("step", SNAPSHOT_STEPS)
def test_a_commit_that_fails_during_a_snapshot_is_in_no_state(tmp_path, step, monkeypatch):
    def fail():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(journal.Journal, "append", lambda *_: 1 / 0)
            opened.commit([Arrival("refused", "u")], NOW + 200)

    with open_store(tmp_path) as opened:
        serve(opened, 0)
        expected = held(opened, tmp_path)
        with before_step(step, fail):
            opened.snapshot()
        assert not Engine.load(opened.state).is_open("refused")
        opened.restore()
        assert held(opened, tmp_path) == expected


def test_trimming_leaves_no_trace_of_an_entry(tmp_path):
    """SQLite overwrites the rows that it deletes, but not the copies that it made of them."""
    luck = random.Random(0)

    def add(age, counts):
        for _ in range(luck.choice(counts)):
            log.append(
                journal.Rotation(outcomes.Mark(f"<AGE{age:03}>" * luck.randint(1, 300), 0, 0))
            )

    log = journal.Journal(tmp_path / "state")
    log._database.execute("PRAGMA synchronous = OFF")
    for age in range(40):
        add(age, [1, 10, 100, 1200])
        serial = log.cut()
        add(age + 1, [0, 0, 3, 30])
        log.append(journal.Snapshot(b"x" * 32, None, serial))
        while log.trim():
            add(age + 1, [0, 0, 2])
        assert not any(
            f"<AGE{age:03}>".encode() in path.read_bytes() for path in tmp_path.iterdir()
        )
    log.close(is_needed=False)


def test_an_older_state_is_refused_once_its_entries_have_begun_to_go(tmp_path):
    (folder := tmp_path / "running").mkdir()
    with open_store(folder) as opened:
        with before_step("writing", lambda: serve(opened, 0)):
            opened.snapshot()
        older = opened.state.read_bytes()
        with before_step("trimming further", lambda: shutil.copytree(folder, tmp_path / "crashed")):
            opened.snapshot()
    (tmp_path / "crashed" / "state").write_bytes(older)
    with pytest.raises(StateError, match="followed another"):
        open_store(tmp_path / "crashed")


def test_the_journal_has_the_last_word_on_what_was_decided(tmp_path, monkeypatch):
    with open_store(tmp_path) as opened:
        opened.commit([Arrival(str(n), "u", count=n % 3 or None) for n in range(30)], NOW)
        expected = [opened.engine.decision(str(n)) for n in range(30)]
    load = Engine.load
    monkeypatch.setattr(Engine, "load", lambda path: load(path, seed=99))
    with open_store(tmp_path) as opened:
        assert [opened.engine.decision(str(n)) for n in range(30)] == expected


def test_no_other_program_overwrites_a_state_that_lacks_its_journal(tmp_path):
    with open_store(tmp_path) as opened:
        serve(opened, 0)
    with pytest.raises(StateError, match="in its journal"):
        Bandit(["x"]).save(tmp_path / "state")
    (tmp_path / "state").write_bytes(Bandit(["x"]).to_bytes())
    with pytest.raises(StateError, match="followed another"):
        open_store(tmp_path)
    assert (tmp_path / "state.journal").exists()


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA user_version = 3", "version 3.*Upgrade"),
        ("PRAGMA application_id = 7", "not our journal"),
        ("UPDATE {table} SET body = x'c1'", "is damaged"),
    ],
)
def test_a_journal_that_cannot_be_read_is_explained_and_kept(tmp_path, statement, words):
    with open_store(tmp_path) as opened:
        serve(opened, 0)
    with closing(sqlite3.connect(tmp_path / "state.journal", isolation_level=None)) as database:
        [(table,)] = database.execute("SELECT name FROM sqlite_master")
        database.execute(statement.format(table=table))
    (tmp_path / "state.journal-wal").touch()
    with pytest.raises(StateError, match=words):
        open_store(tmp_path)
    assert (tmp_path / "state.journal").exists()


@pytest.mark.parametrize("name", ["outcomes.csv", "outcomes.jsonl"])
@pytest.mark.parametrize("how", ["rename", "copy and truncate", "rename after a crash"])
def test_a_rotation_loses_and_repeats_no_outcome(tmp_path, name, how):
    def rotate():
        (shutil.copy if how == "copy and truncate" else shutil.move)(
            tmp_path / name, tmp_path / f"old-{name}"
        )
        if how != "rename":
            (tmp_path / name).write_text("")

    with open_store(tmp_path, name) as opened:
        serve(opened, 0)
        if how != "rename after a crash":
            rotate()
            serve(opened, 3)
    if how == "rename after a crash":
        rotate()
    with open_store(tmp_path, name) as opened:
        if how == "rename after a crash":
            serve(opened, 3)
    found = [[row["id"] for row in rows_of(tmp_path / each)] for each in (f"old-{name}", name)]
    assert found == [["e0", "e0"], ["e2", "e3", "e3"]]


@pytest.mark.parametrize("how", ["rename", "copy and truncate"])
@pytest.mark.parametrize("step", range(4))
def test_a_crash_just_after_a_first_rotation_repeats_no_outcome(tmp_path, how, step, monkeypatch):
    """At the last snapshot the file held only its header, just as the new one does."""
    folder, crashed, steps = tmp_path / "running", tmp_path / "crashed", count()

    def or_crash(call):
        def watched(*arguments):
            if next(steps) == step:
                shutil.copytree(folder, crashed)
            return call(*arguments)

        return watched

    folder.mkdir()
    with open_store(folder) as opened:
        serve(opened, 0)
        shutil.copy(folder / "outcomes.csv", tmp_path / "old.csv")
        if how == "rename":
            (folder / "outcomes.csv").unlink()
        else:
            (folder / "outcomes.csv").write_text("")
        monkeypatch.setattr(journal.Journal, "append", or_crash(journal.Journal.append))
        monkeypatch.setattr(store, "replacing", or_crash(store.replacing))
        opened.snapshot()
    with open_store(crashed) as opened:
        assert opened.engine.counts.decisions == 3
    assert len(rows_of(tmp_path / "old.csv")) == 2
    assert len((crashed / "outcomes.csv").read_text().splitlines()) == 1


def test_a_journal_that_was_moved_without_its_wal_file_is_refused(tmp_path):
    (tmp_path / "running").mkdir()
    with open_store(tmp_path / "running") as opened:
        serve(opened, 0)
        moved = Path(shutil.copytree(tmp_path / "running", tmp_path / "moved"))
    (moved / "state.journal-wal").rename(tmp_path / "left behind")
    for _ in range(2):
        with pytest.raises(StateError, match=r"journal-wal is missing.*Put it back"):
            open_store(moved)
    (tmp_path / "left behind").rename(moved / "state.journal-wal")
    with open_store(moved) as opened:
        assert opened.engine.counts.decisions == 3


def test_a_file_that_is_moved_over_the_state_is_kept_and_named(tmp_path):
    state, retrained = tmp_path / "state", Bandit(["x"]).to_bytes()
    with ApiProcess(tmp_path, "--arms", "a", "--state", state) as api, Caller(api.port) as caller:
        caller.post("choose", user="u7")
        (tmp_path / "new").write_bytes(retrained)
        (tmp_path / "new").replace(state)
        api.drain()
    assert (tmp_path / "state.foreign-1").read_bytes() == retrained
    assert "state.foreign-1" in api.log and Bandit.load(state).user_count == 1


def test_a_state_from_an_old_log_is_carried_over_and_a_misspelt_arm_is_named(tmp_path):
    bandit = Bandit(["sale", "gifts"], half_life=7 * 86_400, user_idle_seconds=30 * 86_400)
    for second in range(300):
        bandit.advance(second)
        bandit.learn(second % 30, "sale", 1)
    bandit.save(state := tmp_path / "state")
    with ApiProcess(tmp_path, "--state", state, "--retire", "gift") as api:
        with Caller(api.port) as caller:
            caller.post("choose")
        api.drain()
    assert "carried over" in api.log and "Did you mean 'gifts'?" in api.log
    assert Bandit.load(state).describe_user(7).pulls == {"sale": pytest.approx(10, rel=0.01)}


def test_windows_go_on_closing_after_the_wall_clock_is_set_back(tmp_path):
    with open_store(tmp_path) as opened:
        opened.commit([], NOW + 10**8)
        opened.commit([Arrival("e", "u")], NOW)
        assert not len(opened.commit([], NOW + 59)[0].outcomes)
        assert len(opened.commit([], NOW + 61)[0].outcomes) == 1


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_sample_of_each_version_is_restored(tmp_path, version):
    folder = Path(shutil.copytree(SAMPLES / version, tmp_path / "copy"))
    expected = (folder / "outcomes.csv").read_text()
    (folder / "outcomes.csv").write_text(expected.splitlines(keepends=True)[0])
    with open_store(folder) as opened:
        assert opened.engine.counts.decisions == 3 and opened.engine.is_open("e2")
    assert (folder / "outcomes.csv").read_text() == expected
    assert [row["reward"] for row in rows_of(folder / "outcomes.csv")] == [1.0, 0.0]


if __name__ == "__main__":
    with TemporaryDirectory() as place:
        with open_store(Path(place)) as sample, before_step("writing", lambda: serve(sample, 0)):
            sample.snapshot()
        shutil.copytree(place, SAMPLES / f"v{journal.VERSION}", dirs_exist_ok=True)
