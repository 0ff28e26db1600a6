"""Logs with no probabilities, whose logger may have chosen by a column."""

import numpy as np
import pandas as pd
import pytest

from streambandit.errors import InputError
from streambandit.evaluation import evaluate
from tests.cli.conftest import cli  # noqa: F401
from tests.evaluation.logs import says

FIXED = ["fixed:a", "fixed:b"]


def by_device(rows=10_000, share=0.9, seed=0):
    """Desks click more, and mostly get a. Always a earns 0.16, and always b 0.20."""
    random = np.random.default_rng(seed)
    is_desk = random.random(rows) < 0.5
    is_a = random.random(rows) < np.where(is_desk, share, 1 - share)
    rewards = random.random(rows) < np.where(is_desk, 0.3, 0.02) + 0.04 * ~is_a
    columns = {"user": range(rows), "arm": np.where(is_a, "a", "b"), "reward": rewards.astype(int)}
    return pd.DataFrame(columns | {"device": np.where(is_desk, "desk", "phone")})


def values(log, **options):
    results = evaluate(log, FIXED, estimate_probabilities=True, **options).results
    assert "unreliable" not in [each.verdict for each in results]
    return [each.value for each in results]


@pytest.mark.slow
def test_probabilities_are_estimated_from_the_context():
    assert values(by_device(40_000), context="device") == pytest.approx([0.16, 0.2], abs=0.012)


def test_probabilities_are_estimated_from_the_time():
    log = by_device(40_000).sort_values("device", kind="stable").assign(time=range(40_000))
    assert values(log.drop(columns="device")) == pytest.approx([0.16, 0.2], abs=0.012)


@pytest.mark.slow
def test_probabilities_follow_a_sum_of_small_effects():
    random = np.random.default_rng(0)
    numbers = random.normal(size=(20_000, 6))
    score = numbers.sum(axis=1) / 6**0.5
    is_a = random.random(len(score)) < 1 / (1 + np.exp(-1.2 * score))
    log = pd.DataFrame(numbers).assign(user=range(len(score)), arm=np.where(is_a, "a", "b"))
    log["reward"] = random.random(len(score)) < 0.4 / (1 + np.exp(-2 * score)) + 0.04 * ~is_a
    assert values(log, context="all") == pytest.approx([0.2, 0.24], abs=0.015)


def test_an_estimate_that_leaves_the_column_out_gives_no_verdict():
    result, _ = evaluate(by_device(), FIXED, estimate_probabilities=True).results
    assert result.verdict == "unreliable"
    assert says(result, "depends on 'device'") and says(result, "Name it with --context")


@pytest.mark.parametrize("form", ["frame", "named", "rows", "csv", "parquet", "nested", "a set"])
def test_a_log_whose_arms_depend_on_a_column_is_not_taken_for_uniform(tmp_path, form):
    log = source = by_device(2000).assign(note="1,234", size=np.inf)
    if form in ("csv", "parquet"):
        getattr(log, f"to_{form}")(source := tmp_path / "log")
    elif form == "nested":
        source = log.assign(context=[{"device": each, "n": 1} for each in log.pop("device")])
    elif form == "a set":
        source = log.assign(device=[[each, f"tag-{n}"] for n, each in enumerate(log["device"])])
    elif form == "rows":
        source = log.to_dict("records")
    context = {"named": "device", "nested": "n"}.get(form, ())
    with pytest.raises(InputError, match="depends on 'device'"):
        evaluate(source, FIXED, assume_uniform=True, context=context)


def test_the_end_of_a_long_log_is_tested_too():
    log = pd.concat([by_device(90_000, share=0.5), by_device(10_000)]).assign(user=range(100_000))
    with pytest.raises(InputError, match="depends on 'device'"):
        evaluate(log, "uniform", assume_uniform=True)


def test_a_column_filled_in_after_the_choice_can_be_named(cli):  # noqa: F811
    log = by_device(share=0.5).assign(took_ms=lambda log: log.index % 7 + 5 * (log["arm"] == "a"))
    log.to_csv("log.csv", index=False)
    words = ["evaluate", "log.csv", "--policy", "uniform", "--assume-uniform", "--json"]
    assert "depends on 'took_ms'" in cli(*words).err
    assert cli(*words, "--after-choice", "took_ms").json["rows"] == 10_000


def test_a_column_with_one_value_for_each_arm_gets_a_warning():
    result, _ = evaluate(by_device(share=1.0), FIXED, assume_uniform=True).results
    assert says(result, "just one value of 'device'")


@pytest.mark.parametrize("seed", range(5))
def test_a_trial_that_draws_once_for_each_user_is_uniform(seed):
    random = np.random.default_rng(seed)
    users = pd.DataFrame(random.integers(8, size=(200, 10))).astype(str)
    log = users.assign(user=range(200), arm=list("ab") * 100, reward=0).loc[list(range(200)) * 20]
    assert evaluate(log, "uniform", assume_uniform=True).probabilities == "assumed uniform"


def test_real_trials_raise_no_alarm(public_data):
    columns = {"user": "none", "arm": "segment", "reward": "conversion"}
    for name, options in [
        ("hillstrom/emails.csv.gz", columns),
        ("open-bandit/random-men.csv.gz", {"probability": "none"}),
    ]:
        found = evaluate(public_data / name, "uniform", assume_uniform=True, columns=options)
        assert [each for each in found.warnings() if "assumed uniform" not in each] == []
