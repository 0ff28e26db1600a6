"""Requests sent together, retries, restarts, kills and leaps of the clock lose nothing."""

import csv
import random
import re
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit import Engine
from streambandit.web.status import status_page
from tests.logs.helpers import rows_of
from tests.web.in_process import DAY, SNAPSHOT_STEPS, Clocks, Running, before_step

pytestmark = pytest.mark.slow

YEAR = 365 * DAY


class Shop:
    """Its visitors order within their windows, and it notes what was acknowledged."""

    def __init__(self, folder, clocks, combine_rewards, seed):
        self.folder, self.clocks, self.luck = folder, clocks, random.Random(seed)
        self.combine_rewards = combine_rewards
        self.arms, self.users, self.ends, self.orders = {}, set(), {}, {}
        self.sent, self.api = [], None
        self.start(600)

    def start(self, window):
        rules = {"reward_window_seconds": window, "combine_rewards": self.combine_rewards}
        self.api, self.window = Running(self.folder, self.clocks, **rules), window
        self.offset_at_start, self.has_leapt = self.clocks.offset, False

    def snapshot(self, step, seconds, count, is_killed):
        """Time passes and requests come in the middle of it."""
        files = {}

        def meanwhile():
            self.clocks.steady += seconds
            self.requests(count)
            files.update(self.api.files())

        with before_step(step, meanwhile):
            self.api.store.snapshot()
        if is_killed:
            self.restart("kill", self.window, files)

    def restart(self, how, window, files=None):
        self.api.kill(files) if how == "kill" else self.api.__exit__()
        if self.has_leapt:  # A start cannot tell a leap from time spent down.
            self.ends, self.sent = {}, []
        self.clocks.steady += 1
        self.start(window)

    def leap(self, seconds, lasting):
        self.clocks.offset += seconds
        for step in (0, lasting, 0):
            self.api.wait(step)
        if lasting < 1:
            self.clocks.offset -= seconds
        self.has_leapt |= lasting >= 1

    def wait(self, seconds):
        self.api.wait(seconds)

    def requests(self, count):
        now, luck, requests = self.clocks.steady, self.luck, []
        still_open = [key for key, end in self.ends.items() if end > now + 1]
        retries = [each for each in self.sent if each[1]["id"] in still_open]
        for number in range(len(self.sent), len(self.sent) + count):
            key = f"{now}-{number}-{luck.random()}"
            if retries and luck.random() < 0.25:
                requests.append(luck.choice(retries))
            elif still_open and luck.random() < 0.6:
                order = {"id": luck.choice(still_open[-3:]), "reward": luck.choice([1, 1, 2])}
                requests.append(("reward", order | luck.choice([{}, {"reward_id": key}])))
            else:
                requests.append(("choose", {"id": key, "user": f"u{luck.randrange(20)}"}))
        for (route, fields), (status, answer) in zip(
            requests, self.api.post(*requests), strict=True
        ):
            assert status == (200 if route == "choose" else 202), answer
            if route == "choose":
                assert self.arms.setdefault(fields["id"], answer["arm"]) == answer["arm"]
                self.ends.setdefault(fields["id"], now + self.window)
                self.users.add(fields["user"])
            else:
                orders = self.orders.setdefault(fields["id"], {})
                orders[fields.get("reward_id", len(orders))] = fields["reward"]
            if route == "choose" or "reward_id" in fields:
                self.sent.append((route, fields))

    def earned(self, key):
        orders = list(self.orders.get(key, {0: 0}).values())
        return sum(orders) if self.combine_rewards == "sum" else orders[0]


STEPS = st.one_of(
    st.tuples(st.just("requests"), st.integers(1, 20)),
    st.tuples(st.just("requests"), st.integers(1, 20)),
    st.tuples(st.just("wait"), st.sampled_from([0.5, 11, 70])),
    st.tuples(st.just("restart"), st.sampled_from(["stop", "kill"]), st.sampled_from([30, 600])),
    st.tuples(
        st.just("snapshot"),
        st.sampled_from(list(SNAPSHOT_STEPS)),
        st.sampled_from([0, 40]),
        st.integers(1, 20),
        st.booleans(),
    ),
    st.tuples(
        st.just("leap"), st.sampled_from([5 * YEAR, 7200, -YEAR]), st.sampled_from([0.5, 61])
    ),
)


@settings(max_examples=30)
@given(
    steps=st.lists(STEPS, min_size=8, max_size=25),
    combine_rewards=st.sampled_from(["sum", "first"]),
    seed=st.integers(0, 1000),
)
def test_every_acknowledged_reward_is_in_the_outcomes_once(steps, combine_rewards, seed):
    with TemporaryDirectory() as place, pytest.MonkeyPatch.context() as patch:
        shop = Shop(Path(place), Clocks(patch), combine_rewards, seed)
        try:
            for name, *arguments in [("requests", 5), *steps, ("requests", 5), ("wait", 601)]:
                getattr(shop, name)(*arguments)
        finally:
            shop.api.__exit__()
        with (shop.folder / "outcomes.csv").open() as file:
            found = Counter(
                (row["id"], row["arm"], float(row["reward"])) for row in csv.DictReader(file)
            )
        bandit = Engine.load(shop.folder / "state").bandit
    assert found == Counter((key, arm, shop.earned(key)) for key, arm in shop.arms.items())
    pulls = sum(sum(bandit.describe_user(user).pulls.values()) for user in shop.users)
    assert pulls == pytest.approx(len(shop.arms), rel=0.1)


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)


def test_rewards_sent_together_all_count_and_a_retry_counts_once(tmp_path, clocks):
    with Running(tmp_path, clocks, combine_rewards="sum") as api:
        api.post(("choose", {"id": "e"}))
        api.post(*[("reward", {"id": "e", "reward": 1})] * 10)
        for _ in range(2):
            api.post(*[("reward", {"id": "e", "reward": 100, "reward_id": "order-1"})] * 2)
            api.wait(1)
        api.wait(3600)
    assert [row["reward"] for row in rows_of(tmp_path / "outcomes.csv")] == [110]


def test_a_retried_reward_is_not_taken_for_a_differing_one(tmp_path, clocks):
    with Running(tmp_path, clocks) as api:
        api.post(("choose", {"id": "e"}))
        for reward, differing in [(1, 0), (1, 0), (2, 1)]:
            api.post(("reward", {"id": "e", "reward": reward}))
            api.wait(1)
            assert api.store.engine.counts.differing_rewards == differing


@pytest.mark.parametrize("lasting", [0.5, 100])
def test_a_leap_of_the_clock_ages_nothing_and_is_reported(tmp_path, clocks, lasting, caplog):
    with Running(tmp_path, clocks) as api:
        api.post(("choose", {"id": "e", "user": "u7"}))
        clocks.offset += 5 * YEAR
        api.wait(0)
        api.wait(lasting)
        clocks.offset -= 5 * YEAR * (lasting < 1)
        [(_, later)] = api.post(("choose", {}))
        api.post(("reward", {"id": "e", "reward": 1000}))
        api.wait(3601)
        assert api.store.engine.bandit.describe_user("u7").successes.popitem()[1] > 0.9
    assert later["time"] == pytest.approx(clocks.offset + lasting, abs=1)
    assert "clock has leapt" in caplog.text


@pytest.mark.parametrize("step", SNAPSHOT_STEPS)
def test_a_stop_during_a_snapshot_saves_what_came_meanwhile(tmp_path, clocks, step):
    api, replies = Running(tmp_path, clocks), []
    api.post(("choose", {"id": "before"}))
    clocks.steady += 11
    with api.store, before_step(step, lambda: replies.extend(api.post(("choose", {"id": "e"})))):
        api.service.run(lambda: bool(replies))
    assert replies[0][0] == 200 and Engine.load(tmp_path / "state").is_open("e")
    assert not list(tmp_path.glob("*journal*"))


@pytest.mark.parametrize("step", list(SNAPSHOT_STEPS)[1:])
def test_a_user_forgotten_during_a_snapshot_is_soon_in_no_file(tmp_path, clocks, step):
    def files_naming_them():
        return [path.name for path, data in api.files().items() if b"Ada Lovelace" in data]

    with Running(tmp_path, clocks) as api:
        for _ in range(10):
            api.post(("choose", {"user": "Ada Lovelace"}))
        with before_step(step, lambda: api.post(("forget", {"user": "Ada Lovelace"}))):
            api.wait(11)
        assert "state" in files_naming_them()
        with before_step("writing", lambda: api.post(("choose", {"user": "another"}))):
            api.wait(1)
        assert not files_naming_them()


def test_after_a_restart_with_a_shorter_window_each_closes_in_its_time(tmp_path, clocks):
    with Running(tmp_path, clocks, reward_window_seconds=3600) as api:
        api.post(("choose", {"id": "long"}))
    with Running(tmp_path, clocks, reward_window_seconds=10, pending_limit=3) as api:
        for visit in range(5):
            assert api.post(("choose", {"id": visit}))[0][0] == 200
            api.wait(11)
        api.post(("reward", {"id": "long", "reward": 1}))
    found = [(row["id"], row["reward"]) for row in rows_of(tmp_path / "outcomes.csv")]
    assert sorted(found) == [*((str(visit), 0) for visit in range(5)), ("long", 1)]


def shown_means(api):
    """That of the page, and that of the metrics."""
    page = re.search(r"Mean reward\W.*?(–|\d\.\d{4})", status_page(api.service), re.DOTALL)[1]
    total, count = (
        sum(map(float, re.findall(rf"streambandit_reward_{name}\S+ (\S+)", api.metrics())))
        for name in ("sum", "count")
    )
    return page, total / count if count else None


@pytest.mark.parametrize("sends_zeros", [False, True])
def test_no_rate_is_shown_from_clicks_whose_silences_are_to_come(tmp_path, clocks, sends_zeros):
    with Running(tmp_path, clocks) as api:
        for start in range(0, 1000, 20):
            rewards = [("reward", {"id": start + n, "reward": n == 0}) for n in range(20)]
            api.post(("choose", {"id": start}), rewards[0])
            api.post(*[("choose", {"id": start + n}) for n in range(1, 20)])
            api.post(*rewards[1:] * sends_zeros)
        assert shown_means(api) == (("0.0500", 0.05) if sends_zeros else ("–", None))
        api.wait(3601)
        assert shown_means(api) == ("0.0500", 0.05)


def test_one_callers_many_keys_refuse_no_one_and_are_counted(tmp_path, clocks):
    with Running(tmp_path, clocks) as api:
        carts = [("choose", {"context": {"cart": {f"sku{n}": 1}}}) for n in range(130)]
        replies = api.post(*carts, *[("choose", {"context": {"age": 30}})] * 20)
        assert {status for status, _ in replies} == {200}
        assert "age" in api.store.engine.bandit.driver.contexts.names()
        assert "streambandit_left_out_numbers_total 11.0" in api.metrics()
