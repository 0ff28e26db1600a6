"""The policy meets the log as it would meet live traffic, and no sooner."""

import msgspec
import numpy as np
import pyarrow as pa
import pytest

from streambandit import Bandit
from streambandit.evaluation import evaluate
from streambandit.evaluation.estimators import ESTIMATORS
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.world import draw_world
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Outcome, Reward
from tests.evaluation.logs import logged_rows, says


def own_outcomes(bandit, *, menu_at=lambda visit: None, timed=False):
    random, engine, rows = np.random.default_rng(0), Engine(bandit), []
    for visit, user in enumerate(random.integers(50, size=2000).tolist()):
        time = 1.7e9 + 7 * visit if timed else None
        [decision] = engine.handle(Arrival(f"e{visit}", f"u{user}", time, menu_at(visit)))
        reward = float(random.random() < (0.7 if decision.arm == "ab"[user % 2] else 0.2))
        outputs = engine.handle(Reward(id=f"e{visit}", time=time, reward=reward))
        rows += [msgspec.structs.asdict(each) for each in outputs if isinstance(each, Outcome)]
    return rows


def assert_mirrors(rows, policy, **options):
    for result in evaluate(rows, policy, list(ESTIMATORS), **options).results:
        assert (result.mean_weight, result.largest_weight) == (1, 1)
        assert result.effective_rows == len(rows)
        assert result.value == np.mean([row["reward"] for row in rows])
        assert (result.difference_low, result.difference_high, result.verdict) == (0, 0, "same")


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "ucb-pooled", "ucb-per-user"])
def test_the_policy_that_wrote_a_log_has_weights_of_one(policy):
    rows = own_outcomes(Bandit(list("cab"), policy, explore=0.05, seed=3))
    assert_mirrors(rows, policy, explore=0.05, seed=3, arms=list("cab"))


def test_it_need_not_be_told_the_arms():
    rows = own_outcomes(Bandit(list("abc"), explore=0.05))
    assert_mirrors(rows, "soft-kmeans-ucb", explore=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"half_life": 600}, {"user_limit": 20}, {"user_idle_seconds": 40, "arm_idle_seconds": 900}],
)
@pytest.mark.parametrize("timed", [False, True])
def test_and_with_forgetting_and_arms_that_come_and_go(settings, timed):
    def menu_at(visit):
        return None if visit % 5 == 4 else ["a", "b", f"new-{visit // 300}"][visit % 2 :]

    rows = own_outcomes(Bandit(explore=0.1, **settings), menu_at=menu_at, timed=timed)
    assert_mirrors(rows, "soft-kmeans-ucb", explore=0.1, **settings)
    assert evaluate(rows, explore=0.1).results[0].largest_weight > 1


def test_a_rows_own_arm_does_not_give_itself_away():
    # UCB takes any untried arm, so it would match every row whose arm it met just in time.
    rows = [
        {"user": row, "arm": f"arm-{row}", "reward": 1, "probability": 1 / 200}
        for row in range(200)
    ]
    [told_one] = evaluate(rows, "ucb-pooled", arms=["spare"]).results
    assert told_one.value is None
    assert says(told_one, "--arms leaves out")
    [told_none] = evaluate(rows, "ucb-pooled").results
    assert told_none.mean_weight == pytest.approx(sum(1 / left for left in range(1, 201)))


def test_offered_arms_limit_the_choice():
    rows = [
        {"user": row, "arm": menu[row % 2], "reward": row % 2, "probability": 0.5, "arms": menu}
        for menu in (["a", "b"], ["c", "d"])
        for row in range(200)
    ]
    uniform, fixed = evaluate(rows, ["uniform", "fixed:b"]).results
    assert uniform.verdict == "same"
    assert (fixed.value, fixed.mean_weight) == (0.75, 1)


def test_own_choices_cut_each_users_history():
    own, every = evaluate(logged_rows(), "ucb-per-user", ["replay", "snips"]).results
    assert every.visits_per_user == 50
    assert own.visits_per_user == pytest.approx(50 / 3, rel=0.1)
    assert says(own, "understates")
    assert not says(every, "understates")
    assert own.question != every.question


def test_a_frozen_model_learns_nothing(tmp_path):
    path, bandit = tmp_path / "model.state", Bandit(list("abc"), "ucb-pooled", user_limit=5)
    bandit.learn_many(["u0"] * 300, list("abc") * 100, [0, 0, 1] * 100)
    bandit.save(path)
    saved = path.read_bytes()
    results = evaluate(logged_rows(), "fixed:c", list(ESTIMATORS), state=path).results
    for fixed, frozen in zip(results[::2], results[1::2], strict=True):
        assert frozen.value == fixed.value
        assert frozen.model == bandit.summary()
        assert says(frozen, "make sure that these are new")
    assert path.read_bytes() == saved


@pytest.mark.parametrize(("saved_at", "verdict"), [(1.6e9, "unclear"), (1.8e9, "unreliable")])
def test_a_frozen_model_must_be_older_than_the_log(tmp_path, saved_at, verdict):
    bandit = Bandit(list("ab"), "uniform")
    bandit.advance(saved_at)
    bandit.save(tmp_path / "model.state")
    rows = [row | {"time": 1.7e9 + visit} for visit, row in enumerate(logged_rows(rows=400))]
    assert evaluate(rows, state=tmp_path / "model.state").results[0].verdict == verdict


@pytest.mark.slow
def test_the_default_beats_both_ucbs_on_a_uniform_log_of_paper_mixed():
    world = draw_world(named_scenario("paper-mixed"), seed=0)
    shown = np.random.default_rng(1).integers(4, size=len(world))
    columns = {"user": world.visitors, "arm": shown, "reward": world.rewards(shown)}
    policies = ["ucb-pooled", "soft-kmeans-ucb", "ucb-per-user"]
    comparisons = evaluate(pa.table(columns), policies, assume_uniform=True).comparisons
    assert [(pair.policy, pair.low > 0) for pair in comparisons] == [("soft-kmeans-ucb", True)] * 2
