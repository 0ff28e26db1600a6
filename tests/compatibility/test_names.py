"""Every name in the docs of each release is still where they say, and takes the same arguments."""

import inspect
import json
import pkgutil

import pytest

from streambandit.learning.registry import split_policy
from streambandit.simulation.catalogue import SCENARIOS
from tests.compatibility.released import RELEASED_0_2

# An argument before the * must keep its position.
CALLS = {
    "Bandit": "arms policy clusters explore seed * half_life user_limit user_idle_seconds "
    "arm_idle_seconds clusterer",
    "Bandit.choose": "self user arms",
    "Bandit.learn": "self user arm reward",
    "Bandit.choose_many": "self users arms",
    "Bandit.learn_many": "self users arms rewards",
    "Bandit.probabilities": "self user arms",
    "Bandit.advance": "self time",
    "Bandit.add_arms": "self arms",
    "Bandit.retire": "self arms",
    "Bandit.forget": "self user",
    "Bandit.summary": "self",
    "Bandit.describe_user": "self user",
    "Bandit.save": "self path",
    "Bandit.load": "path",
    "Decision": "arm probability cluster",
    "Decisions": "arms probabilities clusters",
    "Engine": "bandit rules",
    "Engine.handle": "self event",
    "Engine.advance": "self time",
    "Engine.finish": "self",
    "Engine.save": "self path",
    "Engine.load": "path",
    "JoinRules": "* reward_window_seconds missing_reward reward_range pending_limit",
    "stream.events.Arrival": "id user time arms shown probability",
    "stream.events.Reward": "* id user time reward arm",
    "stream.events.Forget": "user time",
    "stream.events.DecisionEvent": "id user time arm probability cluster version",
    "stream.events.Outcome": "id user time arm reward probability arms version",
    "stream.events.DroppedReward": "reason event",
    "river.ClusteredPolicy": "user_key policy clusters explore seed",
    "river.OnlineKMeans": "n_clusters memory seed",
    "river.SoftKMeans": "max_clusters memory seed",
    "evaluation.evaluate": "log policies estimator * arms state reward_range assume_uniform "
    "estimate_probabilities",
    "evaluation.Evaluation": "* verdict rows users arms probabilities reward_range logged_value "
    "logged_low logged_high logged_curve results comparisons",
    "evaluation.Result": "* policy estimator question caveat value low high difference "
    "difference_low difference_high verdict effective_rows visits_per_user mean_weight "
    "largest_weight warnings curve model",
    "evaluation.Comparison": "* policy other estimator difference low high verdict",
    "report.evaluation_page.evaluation_page": "evaluation title",
    "learning.parameter_set.confusable_types": "parameters true_type delta",
    "learning.parameter_set.separation": "parameters",
    "learning.parameter_set.elite_arms": "parameters",
    "learning.parameter_set.exploration_shares": "parameters true_type",
    "learning.bounds.lower_bound": "parameters true_type",
    "learning.bounds.settling_time": "epsilon",
    "learning.bounds.ucb_kt_bound": "parameters true_type visits delta",
    "learning.bounds.clustering_error": "parameters * delta pilots visits trials seed",
    "learning.bounds.pilot_bound": "parameters * delta pilots visits users error regret_per_user",
}
OTHER_NAMES = (
    "Bandit.arms Bandit.user_count Bandit.drift_alarms Bandit.can_save InputError StateError"
)
POLICY_NAMES = """soft-kmeans-ucb kmeans-ucb thompson-pooled ucb-pooled thompson-per-user
    ucb-per-user uniform fixed pilot-uniform pilot-ucb ucb-kt agrawal ucb-on-types
    known-parameters linucb"""
SCENARIO_NAMES = """paper paper-mixed wide clicks one-type jester known-types clicks-late slow-arm
    drift news uneven heavy-users many-types loose-types ratings rare-clicks brief-visits niches
    one-percent one-per-mille rare-failures news-topics first-visits wide-clues wide-noise
    wide-ranked"""
NAMES_0_2 = json.loads((RELEASED_0_2 / "names.json").read_text())


@pytest.mark.parametrize("calls", [CALLS, NAMES_0_2], ids=["v0_1", "v0_2"])
def test_each_call_takes_the_same_arguments(calls):
    for name, arguments in calls.items():
        found = pkgutil.resolve_name(f"streambandit.{name}")
        if arguments:
            now = inspect.signature(found).parameters
            by_position, _, by_name = (part.split() for part in arguments.partition("*"))
            assert list(now)[: len(by_position)] == by_position, name
            assert set(by_name) <= set(now), name


def test_other_names_policies_and_scenarios_are_still_there():
    assert all(pkgutil.resolve_name(f"streambandit.{name}") for name in OTHER_NAMES.split())
    assert [split_policy(name)[0] for name in POLICY_NAMES.split()] == POLICY_NAMES.split()
    assert set(SCENARIO_NAMES.split()) <= set(SCENARIOS)
