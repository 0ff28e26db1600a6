"""DSJSON whose logger dropped most of the events that earned nothing."""

import json

import numpy as np
import pytest

from streambandit.errors import InputError
from streambandit.evaluation import evaluate
from streambandit.evaluation.estimators import ESTIMATORS
from tests.evaluation.logs import says, write_dsjson

CHANCES = np.array([0.05, 0.2])


def sampled_visits(seed, visits):
    random = np.random.default_rng(seed)
    arms = random.integers(2, size=visits)
    clicks = random.random(visits) < CHANCES[arms]
    kept = clicks | (random.random(visits) < 0.1)
    return [
        (arm, click, 0 if click else 0.9)
        for arm, click in zip(arms[kept].tolist(), clicks[kept].tolist(), strict=True)
    ]


def test_every_estimator_allows_for_the_dropped_events(tmp_path):
    path = write_dsjson(tmp_path, sampled_visits(0, 40_000))
    found = evaluate(path, ["uniform", "fixed:b", "ucb-pooled"], list(ESTIMATORS))
    assert found.logged_low < CHANCES.mean() < found.logged_high < 0.135
    for result in found.results:
        assert result.value == pytest.approx(
            0.125 if result.policy == "uniform" else 0.2, abs=0.015
        )
        assert result.mean_weight == pytest.approx(1, abs=0.05)
        assert result.verdict == ("same" if result.policy == "uniform" else "better")
        assert says(result, "pdrop") and not says(result, "mean weight")
        assert says(result, "unweighted") == (result.policy == "ucb-pooled")


@pytest.mark.slow
def test_the_intervals_cover(tmp_path):
    hits = []
    for seed in range(100):
        found = evaluate(write_dsjson(tmp_path, sampled_visits(seed, 1500)), "fixed:b")
        [result] = found.results
        hits.append(
            [
                found.logged_low < 0.125 < found.logged_high,
                result.low < 0.2 < result.high,
                result.difference_low < 0.075 < result.difference_high,
            ]
        )
    assert np.mean(hits, axis=0).min() >= 0.9


@pytest.mark.parametrize("pdrop", [1, -0.1, "often"])
def test_a_bad_pdrop_is_a_bad_row(tmp_path, pdrop):
    with pytest.raises(InputError, match="line 2: pdrop is"):
        evaluate(write_dsjson(tmp_path, [(0, 1, 0), (0, 0, pdrop)]), "uniform")


def test_a_sample_cannot_have_its_probabilities_estimated(tmp_path):
    path = write_dsjson(tmp_path, [(0, 0, 0.9)])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"p": None}))
    with pytest.raises(InputError, match="pdrop"):
        evaluate(path, "uniform", estimate_probabilities=True)
