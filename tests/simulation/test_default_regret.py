"""Fails if the default policy gets clearly worse. benchmarks/regret.py has the exact targets."""

import pytest
from msgspec.structs import replace

from streambandit.settings import Settings
from streambandit.simulation.catalogue import SCENARIOS
from streambandit.simulation.comparison import compare
from streambandit.simulation.runner import play
from streambandit.simulation.world import draw_world

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("scenario", "most"),
    [("paper", 1.12), ("paper-mixed", 1.12), ("wide", 1.2), ("clicks", 1.12), ("uneven", 1.2)],
)
def test_the_default_stays_near_the_floor(scenario, most):
    policies = [Settings(), Settings(policy="known-parameters")]
    ours, floor = compare(SCENARIOS[scenario], policies, runs=2, workers=1)
    assert ours.regret < most * floor.regret


def test_the_default_pays_little_for_clusters_that_are_not_there():
    (ours,) = compare(SCENARIOS["one-type"], [Settings()], runs=3, workers=1)
    assert ours.regret < 300


@pytest.mark.parametrize(
    ("scenario", "users", "most"),
    [("one-per-mille", 18_000, 90), ("one-percent", 6000, 100), ("rare-failures", 6000, 400)],
)
def test_the_default_does_not_stay_on_a_worse_arm_when_events_are_rare(scenario, users, most):
    shorter = replace(SCENARIOS[scenario], users=users)
    (ours,) = compare(shorter, [Settings()], runs=12, workers=1)
    assert ours.regrets.max() < most


def test_a_change_raises_an_alarm_even_if_decay_mends_it_before_adwin_sees_it(monkeypatch):
    monkeypatch.setattr("river.drift.ADWIN.update", lambda self, error: None)
    world = draw_world(SCENARIOS["drift"], seed=8)
    [alarm] = play(world, Settings(seed=8, half_life=1e5)).alarms
    assert 0 < alarm - world.phases[-1].start < 3000
