"""Our estimates against published answers, other packages and plain reference versions."""

import io

import numpy as np
import pytest
from estimators.bandits import ips, snips
from river import bandit as river_bandit
from river import stats

from streambandit import Bandit
from streambandit.evaluation import evaluate
from streambandit.evaluation.estimators import ESTIMATORS, UpdateRule
from streambandit.evaluation.log import coded_log
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.evaluation.rejection import RejectionSampler
from streambandit.evaluation.reward_model import RewardModel
from streambandit.evaluation.validation import ProgressiveValidation
from streambandit.logs.chunks import Chunk, Origin
from tests.evaluation.logs import logged_rows
from tests.visits import table

SKEWED = (0.1, 0.2, 0.7)
POLICY = "soft-kmeans-ucb"


def coded(rows):
    log = CodedLog(io.BytesIO(), (0.0, 1.0))
    users, arms, rewards, probabilities = zip(*(row.values() for row in rows), strict=True)
    batch = table(users, arms, rewards, probabilities=probabilities)
    log.add(
        Chunk(
            origin=Origin("rows"), lines=np.arange(len(rows)), row_bytes=0, batch=batch, times=None
        )
    )
    return log


def probabilities_before_learning(rows, bandit, scale=lambda reward: reward):
    for row in rows:
        yield bandit.probabilities(row["user"])
        bandit.learn(row["user"], row["arm"], scale(row["reward"]))


@pytest.mark.parametrize(
    ("name", "by_ips", "by_snips", "effective_rows"),
    [("random-all", 0.0038, 0.0038, 10_000), ("bts-all", 0.00235964, 0.00233371, 340.38)],
)
def test_known_answers(public_data, name, by_ips, by_snips, effective_rows):
    path = public_data / "open-bandit" / f"{name}.csv.gz"
    first, second = evaluate(path, "uniform", ["ips", "snips"]).results
    assert (first.value, second.value) == pytest.approx((by_ips, by_snips), abs=5e-9)
    assert first.effective_rows == pytest.approx(effective_rows, abs=0.005)
    assert second.low < 0.0038 < second.high


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 1), (1, 5)])
def test_ips_and_snips_agree_with_vw_estimators(low, high):
    rows = logged_rows(shares=SKEWED)
    theirs = [ips.Estimator(), snips.Estimator()]
    bandit = Bandit(["a", "b", "c"], POLICY, explore=0.1)
    for row, probabilities in zip(
        rows, list(probabilities_before_learning(rows, bandit)), strict=True
    ):
        row["reward"] = low + (high - low) * row["reward"]
        for estimator in theirs:
            estimator.add_example(row["probability"], row["reward"], probabilities[row["arm"]])
    ours = evaluate(rows, POLICY, ["ips", "snips"], explore=0.1, reward_range=(low, high))
    assert [result.value for result in ours.results] == pytest.approx([e.get() for e in theirs])


def test_replay_agrees_with_river_on_a_fixed_policy():
    class Always(river_bandit.base.Policy):
        def _pull(self, arm_ids):
            return "b"

    rows = logged_rows()
    history = [(list("abc"), None, row["arm"], row["reward"]) for row in rows]
    mean, used = river_bandit.evaluate_offline(Always(), history, stats.Mean())
    [result] = evaluate(rows, "fixed:b", "replay").results
    assert (result.value, result.effective_rows) == pytest.approx((mean.get(), used))


def test_replay_agrees_with_river_on_a_learning_policy():
    class Ours(river_bandit.base.ContextualPolicy):
        bandit = None

        def _pull(self, arm_ids, context):
            return self.bandit.choose(context).arm

        def update(self, arm_id, context, reward):
            self.bandit.learn(context, arm_id, reward)
            self._n += 1

    def past_its_ties():
        # The two draw different random numbers, so they can agree only where nothing is tied.
        bandit = Bandit(list("abc"), "ucb-pooled")
        bandit.learn_many(["u0"] * 3, list("abc"), [0.31, 0.52, 0.43])
        return bandit

    rows = logged_rows()
    for row, noise in zip(rows, np.random.default_rng(1).random(len(rows)), strict=True):
        row["reward"] = 0.9 * row["reward"] + 0.1 * noise
    policy, log = Ours(), coded(rows)
    policy.bandit = past_its_ties()
    history = [(list("abc"), row["user"], row["arm"], row["reward"]) for row in rows]
    mean, used = river_bandit.evaluate_offline(policy, history, stats.Mean())
    validation = ProgressiveValidation(past_its_ties(), UpdateRule.OWN_CHOICES, log, 1 / 3)
    [block] = log.blocks()
    validation.take(block)
    assert validation.kept_rows == used
    assert np.average(block.rewards, weights=validation.steps.kept) == pytest.approx(mean.get())


def test_doubly_robust_follows_its_formula():
    rows = logged_rows(shares=SKEWED)
    log = coded(rows)
    predictions = RewardModel(60, 3).predict_then_learn(*log.blocks())
    all_chances = probabilities_before_learning(rows, Bandit(list("abc"), POLICY))
    scores = []
    for row, probabilities, predicted in zip(rows, all_chances, predictions, strict=True):
        guess = dict(zip(log.arms, predicted, strict=True))
        error = row["reward"] - guess[row["arm"]]
        direct = sum(probabilities[arm] * guess[arm] for arm in probabilities)
        scores.append(direct + probabilities[row["arm"]] / row["probability"] * error)
    assert evaluate(rows, POLICY, "dr").results[0].value == pytest.approx(np.mean(scores))


def test_the_reward_model_never_sees_the_row_that_it_scores():
    rows = logged_rows(rows=300)
    before = RewardModel(60, 3).predict_then_learn(*coded(rows).blocks())
    rows[200]["reward"] = 1 - rows[200]["reward"]
    after = RewardModel(60, 3).predict_then_learn(*coded(rows).blocks())
    assert (before[:201] == after[:201]).all()
    assert (before[201] != after[201]).all()


@pytest.mark.parametrize("adapts", [False, True])
def test_kept_rows_look_like_the_policys_own_choices(adapts):
    logger, policy = np.array([0.05, 0.15, 0.8]), np.array([0.5, 0.3, 0.2])
    shown = np.random.default_rng(0).choice(3, size=100_000, p=logger)
    sampler = RejectionSampler()
    sampler.start(0, 1 / logger.min(), adapts=adapts)
    kept = [arm for arm in shown if sampler.sample(policy[arm] / logger[arm])]
    assert np.bincount(kept) / len(kept) == pytest.approx(policy, abs=0.02)
    assert len(kept) / len(shown) == pytest.approx(0.1 if adapts else 0.05, rel=0.05)


def test_every_estimator_undoes_a_skewed_logger():
    evaluation = evaluate(logged_rows(30_000, 3000, SKEWED), "fixed:a", list(ESTIMATORS))
    for result in evaluation.results:
        assert evaluation.logged_high < result.low < 0.45 < result.high < 0.5
        assert result.verdict == "better"


def test_results_do_not_depend_on_where_blocks_are_cut(monkeypatch):
    def values():
        results = evaluate(logged_rows(shares=SKEWED), POLICY, list(ESTIMATORS)).results
        return [number for result in results for number in (result.value, result.difference_low)]

    whole = values()
    monkeypatch.setattr(coded_log, "_BLOCK_ROWS", 97)
    assert values() == pytest.approx(whole, rel=1e-9)
