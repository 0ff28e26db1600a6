import numpy as np
import pytest
from msgspec.structs import replace

from streambandit import Bandit
from streambandit.settings import Settings
from streambandit.simulation.catalogue import SCENARIOS
from streambandit.simulation.comparison import compare
from streambandit.simulation.runner import play
from streambandit.simulation.scenario import Feedback
from streambandit.simulation.world import draw_world


def small(name, users=60, visits=20, **changes):
    return replace(SCENARIOS[name], users=users, visits=visits, **changes)


@pytest.mark.parametrize("name", ["paper-mixed", "news", "drift", "ratings"])
def test_a_run_decides_as_the_public_bandit_does(name):
    world = draw_world(small(name), seed=3)
    settings = Settings(seed=3, explore=0.1, half_life=500.0)
    run = play(world, settings)
    bandit = Bandit.from_settings(settings, () if name == "news" else world.arms)
    rewards = world.rewards(run.shown)
    for phase in world.phases:
        for visit in range(phase.start, phase.stop):
            user = world.user_names[world.visitors[visit]]
            decision = bandit.choose(user, world.offered(phase))
            assert decision.arm == world.arms[run.shown[visit]]
            assert decision.probability == run.probabilities[visit]
            bandit.learn(user, decision.arm, rewards[visit])


def test_a_click_is_not_learned_before_it_comes():
    def regret(delay):
        feedback = Feedback(mean_delay=delay, window=50)
        world = draw_world(small("one-type", types=[[0.9, 0.1]], feedback=feedback), seed=0)
        return world.regrets(play(world, Settings(policy="ucb-pooled")).shown).sum()

    assert regret(1) < 50
    assert regret(1e9) == pytest.approx(1200 * 0.4, rel=0.1)


def test_a_user_limit_holds_in_a_simulation():
    world = draw_world(small("paper"), seed=0)
    assert play(world, Settings(policy="ucb-per-user", user_limit=10)).bandit.user_count <= 10


@pytest.mark.slow
def test_workers_change_no_result():
    policies = [Settings(policy="uniform"), Settings(policy="ucb-pooled")]
    alone, together = (compare(small("paper"), policies, 3, workers=count) for count in (1, 2))
    assert [each.regrets.tolist() for each in alone] == [each.regrets.tolist() for each in together]
    assert len(set(alone[0].regrets)) == 3
    assert alone[0].regret_stderr == pytest.approx(np.std(alone[0].regrets, ddof=1) / 3**0.5)


def test_clusters_are_judged_against_the_true_types():
    policies = [Settings(policy=name) for name in ("ucb-on-types", "ucb-pooled")]
    told, pooled = compare(small("wide"), policies, 1)
    assert (told.mean("clusters"), told.mean("cluster_match")) == (8, 1)
    assert pooled.mean("cluster_match") is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "low", "high"),
    [
        ("ucb-per-user", 13_400, 13_900),
        ("ucb-on-types", 800, 1_300),
        ("known-parameters", 4_900, 5_400),
        ("kmeans-ucb", 5_132, 9_500),
        ("ucb-kt", 14_700, 15_000),
        ("ucb-kt:match=likeliest", 4_900, 5_400),
        ("pilot-uniform:match=likeliest,pilots=200,recluster=50", 5_132, 7_000),
    ],
)
def test_regret_on_the_scenario_of_figure_2(policy, low, high):
    (result,) = compare(SCENARIOS["paper"], [Settings(policy=policy)], 3, workers=1)
    assert low < result.regret < high
