import subprocess
import sys

import numpy as np
import pytest
from river import drift

from streambandit.learning.evidence.drift import DriftDetector


def alarm_blocks(errors):
    """How many blocks one cluster had given when each alarm was raised."""
    watch, found = DriftDetector(), []
    for number, queue in enumerate(errors.reshape(-1, len(watch.queued_errors)), 1):
        watch.queued_errors[:], watch.queued = queue, len(queue)
        watch.check()
        found += [number * len(queue)] * (watch.alarms - len(found))
    return found


def noise(blocks, seed=0):
    return np.random.default_rng(seed).normal(size=blocks)


@pytest.mark.parametrize("shift", [-8, -2, 2, 8])
def test_a_shift_is_found_by_rivers_public_adwin(shift, monkeypatch):
    errors = noise(2048) + shift * (np.arange(2048) >= 2000)
    [found] = alarm_blocks(errors)
    assert 2000 < found <= 2048
    monkeypatch.setattr(drift.ADWIN, "update", lambda self, error: None)
    assert alarm_blocks(errors) == []


@pytest.mark.parametrize("seed", range(5))
def test_a_shift_that_is_too_small_when_first_detected_is_not_lost(seed):
    shift = np.concatenate([np.zeros(400), np.full(100, 1.15), np.full(300, 1.6)])
    assert len(alarm_blocks(shift + 0.2 * noise(800, seed))) == 1


def test_a_small_shift_raises_no_alarm():
    assert alarm_blocks(noise(4096) + 0.5 * (np.arange(4096) >= 2000)) == []


def test_steady_traffic_does_not_import_river():
    code = """
import sys
from streambandit import Bandit
from tests.visits import ARMS, logged_visits
Bandit(ARMS).learn_many(*logged_visits(100_000, users=600))
print("river" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
