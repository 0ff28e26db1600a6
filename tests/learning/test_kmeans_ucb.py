import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from streambandit import Bandit
from tests.learning import reference
from tests.visits import ARMS, logged_visits, serve


def chances(bandit, user):
    return list(bandit.probabilities(user).values())


@pytest.mark.parametrize("visits", [5, 60, 900])
def test_ucb_kernels_agree_with_the_plain_rule(visits):
    per_user, pooled = Bandit(ARMS, "ucb-per-user"), Bandit(ARMS, "ucb-pooled")
    clustered, waiting = Bandit(ARMS, "kmeans-ucb:threshold=1"), Bandit(ARMS, "kmeans-ucb")
    for bandit in (per_user, pooled, clustered, waiting):
        bandit.learn_many(*logged_visits(visits))
    slots = {name: slot for slot, name in enumerate(per_user.driver.users.ids.names())}
    counts = np.array([reference.counts_of(per_user.policy, slot) for slot in slots.values()])
    labels = clustered.policy.cluster_of[: len(slots)]
    for user, slot in slots.items():
        own = reference.ucb_chances(*counts[slot]).tolist()
        assert chances(per_user, user) == chances(waiting, user) == own
        assert chances(pooled, user) == reference.ucb_chances(*counts.sum(axis=0)).tolist()
        members = counts[labels == labels[slot]].sum(axis=0)
        assert chances(clustered, user) == reference.ucb_chances(*members).tolist()


def test_the_nearest_centre_agrees_with_a_dense_search():
    bandit = Bandit(ARMS, "kmeans-ucb", clusters=4)
    bandit.learn_many(*logged_visits(500, users=100))
    for user in range(bandit.user_count):
        assert bandit.policy.nearest(user) == reference.nearest_centre(bandit.policy, user)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("policy", ["kmeans-ucb:clusters=6", "soft-kmeans-ucb"])
def test_online_clusters_agree_with_scikit_learn_on_well_separated_users(policy, seed):
    arms = list("abcdefgh")
    bandit = Bandit(arms, policy, seed=seed)
    bandit.learn_many(*logged_visits(30_000, users=300, seed=seed, types=6, arms=arms))
    vectors = [reference.mean_vector(bandit.policy, user) for user in range(300)]
    batch = KMeans(6, n_init=10, random_state=0).fit_predict(vectors)
    online = bandit.policy.memberships(np.arange(300)).argmax(axis=1)
    assert adjusted_rand_score(batch, online) >= 0.95


@pytest.mark.slow
def test_the_literal_algorithm_finds_the_online_ones_clusters():
    labels = []
    for clusterer in ("online", "batch"):
        bandit = Bandit(ARMS, f"kmeans-ucb:threshold=12,clusterer={clusterer}", clusters=2)
        bandit.learn_many(*logged_visits(400, users=12, types=2))
        serve(bandit, 20, users=12, types=2)
        labels.append([bandit.choose(f"u{n}").cluster for n in range(12)])
    assert adjusted_rand_score(*labels) == adjusted_rand_score(labels[0], [0, 1] * 6) == 1
