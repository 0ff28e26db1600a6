from collections import Counter

import pytest

from benchmarks.kafka_simulation import MISTAKES, simulate

pytestmark = pytest.mark.slow

STEPS = ["fence", "list", "fetch", "begin", "produce", "offsets", "end", "marker", "acknowledge"]


def test_no_schedule_of_faults_loses_or_repeats_anything():
    runs = {seed: simulate(seed) for seed in range(24)}
    assert {seed: errors for seed, (errors, _) in runs.items() if errors} == {}
    assert simulate(0) == runs[0], "a seed repeats its schedule"
    faults = sum((faults for _, faults in runs.values()), Counter())
    kinds = ("crash", "no answer", "pause")
    assert {(kind, step) for kind in kinds for step in STEPS} <= faults.keys()
    assert faults["rebalance", "turn"] and faults["time-out", "turn"]


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_broken_commit_order_is_caught(mistake):
    assert any(simulate(seed, MISTAKES[mistake])[0] for seed in range(100))
