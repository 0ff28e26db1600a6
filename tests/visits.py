"""Small populations and readable views of a bandit's arrays, for the core's tests."""

import numpy as np

from streambandit.learning.registry import POLICIES
from streambandit.model.batch import Batch, texts_of

ARMS = ["a", "b", "c", "d"]
_OPTIONS = {
    "fixed": ":b",
    "kmeans-ucb": ":threshold=3,clusters=3",
    "pilot-ucb": ":pilots=3,recluster=50",
    "pilot-uniform": ":pilots=3,recluster=50",
}
EVERY_POLICY = [name + _OPTIONS.get(name, "") for name in POLICIES]
RELEASED_POLICIES = [each for each in EVERY_POLICY if each not in ("linucb", "highest-score")]
"""Those of release 0.1."""
CLUSTERING_POLICIES = ["soft-kmeans-ucb", "kmeans-ucb:threshold=3,clusters=3"]


def logged_visits(count, users=30, seed=0, types=3, arms=ARMS):
    """Users, uniformly logged arms and rewards. User n likes arm n % types."""
    random = np.random.default_rng(seed)
    who, shown = random.integers(users, size=count), random.integers(len(arms), size=count)
    rewards = random.random(count) < np.where(shown == who % types, 0.9, 0.1)
    return [f"u{n}" for n in who], [arms[n] for n in shown], rewards.astype(float)


def table(users, arms, rewards, ids=None, times=None, probabilities=None, offered=None):
    """The rows of a table log, as a batch."""
    named = {"user": users, "arm": arms, "id": ids, "arms": offered}
    texts = {name: texts_of(list(cells)) for name, cells in named.items() if cells is not None}
    return Batch.of_columns(
        len(users), reward=rewards, time=times, probability=probabilities, **texts
    )


def serve(bandit, count, users=30, seed=0, types=3):
    """Let the bandit choose for the same kind of population. Returns its decisions."""
    random = np.random.default_rng(seed)
    decisions = []
    for user, luck in zip(random.integers(users, size=count), random.random(count), strict=True):
        decision = bandit.choose(f"u{user}")
        chance = 0.9 if decision.arm == ARMS[user % types] else 0.1
        bandit.learn(f"u{user}", decision.arm, float(luck < chance))
        decisions.append(decision)
    return decisions


def entries_of(counts, user):
    index = counts.first[user]
    while index:
        yield counts.entries[index]
        index = counts.entries[index]["next"]


def recount(bandit):
    """The clusters' pulls, successes and sizes, added up again from the users."""
    model = bandit.policy
    pulls, successes = np.zeros((2, *model.sums.pulls.shape))
    sizes = np.zeros_like(model.sums.sizes)
    is_soft = hasattr(model, "kmeans")
    prefix = "counted_" if is_soft else ""
    for user in bandit.driver.users.ids.slots():
        if is_soft:
            weights = model.kmeans.membership[user].astype(float)
        else:
            weights = model.memberships(np.array([user]))[0] * bool(model.users.first[user])
        left = 2 ** ((model.decay.user_steps[user] - model.decay.steps) / 16)
        sizes += weights
        for entry in entries_of(model.users, user):
            pulls[entry["arm"]] += weights * left * float(entry[prefix + "pulls"])
            successes[entry["arm"]] += weights * left * float(entry[prefix + "successes"])
    return pulls, successes, sizes


def assert_sums_equal_recount(bandit):
    sums = bandit.policy.sums
    for kept, counted in zip(
        (sums.pulls, sums.successes, sums.sizes), recount(bandit), strict=True
    ):
        np.testing.assert_allclose(kept, counted, atol=1e-4)
