import numpy as np
import pytest

from benchmarks.real_data import Ours, serve_catalogue
from benchmarks.real_data_sets import Catalogue, data_set
from streambandit import Bandit
from streambandit.settings import Settings
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.runner import play
from streambandit.simulation.world import draw_world

WITHOUT = "soft-kmeans-ucb:tastes=false"


def by_degree(users=1200, items=60):
    random = np.random.default_rng(0)
    log_odds = random.normal(size=(users, 3)) @ random.normal(size=(3, items)) - 0.5
    return Catalogue(1.0 * (random.random(log_odds.shape) < 1 / (1 + np.exp(-log_odds))), 20)


def test_users_who_differ_by_degree_earn_more_than_clusters_give_them():
    with_tastes, without = (
        serve_catalogue(by_degree(), Ours(by_degree(), 0, policy), seed=0)
        for policy in ("soft-kmeans-ucb", WITHOUT)
    )
    assert with_tastes > without + 0.02


def test_tastes_switch_off_where_users_are_copies_of_their_types():
    policy = play(draw_world(named_scenario("wide"), 0), Settings()).bandit.policy
    assert policy.combiner.is_off[policy.by_section["tastes"].input]


def test_a_users_taste_is_the_posterior_mean_of_factor_analysis():
    data = by_degree(300, 12)
    learner = Ours(data, 0)
    serve_catalogue(Catalogue(data.rewards, 8), learner, seed=0)
    policy, slot = learner.bandit.policy, learner.bandit.driver.users.ids.slot_of("u7")
    entries = policy.users.entries[policy.users.indices_of(slot)]
    model = policy.by_section["tastes"]
    rows = model.arms.rows_of_arms(entries["arm"].astype(int))
    seen, noises = model.arms.loadings[rows], model.arms.noises[rows]
    covariance = seen[:, 1:] @ seen[:, 1:].T + np.diag(noises)
    taste = seen[:, 1:].T @ np.linalg.solve(covariance, entries["successes"] - seen[:, 0])
    policy.combiner.is_off[model.input] = False
    policy.run_predict(slot)
    assert model.factors == pytest.approx([1, *taste])


def test_partitions_come_to_share_their_directions():
    data, random = by_degree(), np.random.default_rng(1)
    parts = [Bandit(range(60), seed=part) for part in range(4)]
    for _ in range(20):
        for number, part in enumerate(parts):
            users = np.arange(number, 1200, 4)
            items = random.integers(60, size=len(users))
            part.learn_many(users, items, data.rewards[users, items])
            for other in set(range(4)) - {number}:
                parts[other].absorb_sums(str(number), part.export_sums())
    tables = [part.policy.by_section["tastes"].arms for part in (parts[0], parts[3])]
    first, last = (each.loadings[each.rows_of_arms(np.arange(60)), 1:] for each in tables)
    assert np.corrcoef(first.ravel(), last.ravel())[0, 1] > 0.95
    parts[0].predict(0)
    assert parts[0].policy.combiner.weight(parts[0].policy.by_section["tastes"].input, 0) > 0.5


@pytest.mark.parametrize(("name", "least"), [("lastfm", 0.24), ("polis", 0.665)])
def test_real_catalogues_earn_and_raise_no_drift_alarm(public_data, name, least):
    learner = Ours(data_set(name), 0)
    assert serve_catalogue(data_set(name), learner, seed=0) > least
    assert learner.bandit.drift_alarms == 0
