import numpy as np
import pytest
from scipy.special import digamma

from streambandit import Bandit
from streambandit.learning.clustering.dispersion import table_count
from streambandit.learning.evidence.pending import ANONYMOUS
from tests.learning import reference
from tests.visits import ARMS, logged_visits, serve


@pytest.fixture(params=[1.0, 0.5], ids=["clicks", "ratings"])
def model(request):
    bandit = Bandit(ARMS)
    users, arms, rewards = logged_visits(3000, users=500)
    bandit.learn_many(users, arms, 0.5 + (rewards - 0.5) * request.param)
    bandit.learn_many(users[:40], ["late"] * 40, 0.5 + (rewards[:40] - 1.0) * request.param / 2)
    bandit.policy.kmeans.centres.seed_strength = 0.0
    bandit.policy.refresh()
    assert bandit.policy.kmeans.centres.count > 3
    return bandit.policy


def test_centres_and_scores_agree_with_the_plain_formulas(model):
    count = model.kmeans.centres.count
    np.testing.assert_allclose(
        model.kmeans.centres.means[:, :count], reference.centres(model), atol=1e-5
    )
    for user in range(50):
        model.run_weigh(user)
        np.testing.assert_allclose(model.menu.scores, reference.soft_scores(model, user), atol=2e-3)
        model.run_predict(user)
        expected = reference.soft_predictions(model, user)
        np.testing.assert_allclose(model.menu.scores[: len(ARMS) + 1], expected, atol=1e-3)


def test_a_refit_agrees_with_the_plain_posterior(model):
    for user in range(50):
        model.refresh()
        expected = reference.posterior(model, user)
        model.kmeans.refit(user, -1)
        np.testing.assert_allclose(
            model.kmeans.membership[user, : len(expected)], expected, atol=1e-6
        )


@pytest.mark.parametrize("prior", [0.1, 1.0, 10.0, 1000.0])
@pytest.mark.parametrize("count", [0.0, 1.0, 2.0, 10.0, 1000.0])
def test_table_counts_are_close_to_the_digamma_form(prior, count):
    exact = prior * (digamma(prior + count) - digamma(prior))
    assert table_count(prior, count) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("concentration", [3, 20])
def test_the_spread_of_users_is_recovered(concentration):
    random = np.random.default_rng(0)
    rates = random.beta(0.4 * concentration, 0.6 * concentration, size=(3000, 4))
    users, arms = random.integers(3000, size=60_000), random.integers(4, size=60_000)
    bandit = Bandit(ARMS, clusters=1)
    rewards = random.random(60_000) < rates[users, arms]
    bandit.learn_many(users.astype(str), np.array(ARMS)[arms], rewards)
    assert bandit.policy.kmeans.dispersion.concentration == pytest.approx(concentration, rel=0.25)
    assert bandit.policy.kmeans.noise() == 1


@pytest.mark.parametrize("users", [60, 600])
@pytest.mark.parametrize("types", [1, 2, 4])
def test_it_finds_the_number_of_types_from_its_own_choices(types, users):
    bandit = Bandit(ARMS)
    serve(bandit, 60 * users, users=users, types=types)
    favourites = [cluster.best_arms[0] for cluster in bandit.summary().clusters]
    assert sorted(favourites) == ARMS[:types]


@pytest.mark.parametrize(("rate", "unlucky_pulls"), [(0.002, 3000), (0.02, 300)])
def test_the_best_arm_recovers_from_a_start_with_no_clicks(rate, unlucky_pulls):
    random, bandit = np.random.default_rng(0), Bandit(["best", "other"])
    arms = random.permutation(["best"] * unlucky_pulls + ["other"] * 10 * unlucky_pulls)
    rewards = (arms == "other") & (random.random(len(arms)) < rate / 2)
    bandit.learn_many(np.arange(len(arms)).astype(str), arms, rewards)
    shown = []
    for visit in range(20 * unlucky_pulls):
        shown.append(arm := bandit.choose(f"new{visit}").arm)
        bandit.learn(f"new{visit}", arm, random.random() < (rate if arm == "best" else rate / 2))
    assert shown[-unlucky_pulls:].count("best") > unlucky_pulls / 2


def test_pending_decisions_use_up_a_new_arms_bonus():
    bandit = Bandit(["old"])
    visits = np.arange(20_000)
    bandit.learn_many(visits.astype(str), ["old"] * len(visits), visits % 50 == 0)
    bandit.learn("0", "new", 0.0)
    model, user = bandit.policy, ANONYMOUS
    assert bandit.choose("stranger").arm == "new"
    model.pending.by_arm[1] = 2000.0
    model.run_weigh(user)
    assert model.menu.scores[1] < 1.5 * model.menu.scores[0]


def test_a_given_number_of_clusters_is_never_passed():
    bandit = Bandit(ARMS, clusters=2)
    assert len({decision.cluster for decision in serve(bandit, 8000, users=200, types=4)}) == 2
    assert bandit.policy.kmeans.centres.count == 2


def test_users_keep_their_cluster_when_every_arm_they_saw_is_retired():
    bandit = Bandit(ARMS)
    bandit.learn_many(*logged_visits(6000, users=150))
    bandit.retire(*ARMS)
    bandit.learn_many(*logged_visits(3000, users=75, seed=1, arms=["w", "x", "y", "z"]))
    absent = range(75, 150)
    assert [bandit.choose(f"u{n}").arm for n in absent].count("w") == pytest.approx(25, abs=3)
    assert sum(bandit.choose(f"u{n}").arm == "wxy"[n % 3] for n in absent) >= 70


def test_with_a_half_life_a_sharp_change_is_learned_well_within_it():
    bandit = Bandit(ARMS, half_life=1e6)
    serve(bandit, 20_000, users=200, types=1)
    for visit in range(16_000):
        arm = bandit.choose(f"u{visit % 200}").arm
        bandit.learn(f"u{visit % 200}", arm, arm == "d" and visit % 7 > 0)
    assert bandit.choose("stranger").arm == "d"
