"""What is said of clusters and arms is beyond chance. The traffic is simulated."""

import numpy as np
import pytest

from streambandit import Bandit
from streambandit.report.cluster_notes import descriptions
from streambandit.report.model_page import model_page
from tests.cli.conftest import cli  # noqa: F401


def summary_of(seed, rate, *, arms, countries=40, users=None, visits=10_000, **settings):
    """`rate` is given each visit's user, arm and country. A user keeps their context."""
    random = np.random.default_rng(seed)
    activity = 1 / np.arange(1, (users or visits) + 1)
    who = random.choice(users, visits, p=activity / activity.sum()) if users else np.arange(visits)
    shown, country = (
        random.integers(arms, size=visits),
        random.integers(countries, size=visits)[who],
    )
    orders = (random.random(visits) < 0.03)[who]
    contexts = [
        {"country": f"c{each}", "past_orders": int(count)}
        for each, count in zip(country.tolist(), orders.tolist(), strict=True)
    ]
    bandit = Bandit(range(arms), **settings)
    bandit.learn_many(who, shown, random.random(visits) < rate(who, shown, country), contexts)
    return bandit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "options"),
    [
        (0.005, {"arms": 30}),
        (0.2, {"arms": 100, "countries": 100, "visits": 5000}),
        (0.2, {"arms": 5, "users": 200, "visits": 5000, "policy": "kmeans-ucb", "clusters": 3}),
    ],
    ids=["rare clicks", "many arms and categories", "forced clusters"],
)
def test_pure_noise_seldom_gives_a_finding(rate, options):
    summaries = (summary_of(seed, lambda *_: rate, **options) for seed in range(20))
    assert sum(any(descriptions(each)) for each in summaries) <= 1


def test_the_context_of_a_few_keen_users_is_no_trait():
    def rate(user, arm, _):
        return np.where(user % 3 == arm, 0.6, 0.1)

    found = [summary_of(seed, rate, arms=3, users=300, visits=5000) for seed in range(20)]
    sentences = [" ".join(descriptions(each)) for each in found]
    assert sum("'country'" in each or "'past_orders'" in each for each in sentences) <= 1
    assert all("more than others do" in each for each in sentences)


def test_a_real_effect_is_found_among_noise():
    summary = summary_of(
        0, lambda _, arm, at: np.where((arm == 7) & (at == 3), 0.9, 0.005), arms=30
    )
    [sentence] = descriptions(summary)
    assert sentence.startswith("'7' earns its rewards with 'country' = 'c3' (")
    assert model_page(summary, title="Model").count("earns its rewards") == 1


def test_open_bandits_few_clicks_give_no_finding(cli, public_data):  # noqa: F811
    run = cli("replay", public_data / "open-bandit/random-men.csv.gz", "--context", "all")
    assert "Mean reward  0.0046" in run.out and "earns its rewards" not in run.out
