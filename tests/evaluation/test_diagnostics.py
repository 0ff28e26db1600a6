import pandas as pd
import polars as pl
import pytest

from streambandit.errors import InputError
from streambandit.evaluation import evaluate
from streambandit.evaluation.estimators import ESTIMATORS
from tests.evaluation.logs import logged_rows, says, without


def only(rows, policy="uniform", **options):
    [result] = evaluate(rows, policy, **options).results
    return result


def test_a_sound_log_has_no_warnings():
    assert only(logged_rows(6000), "fixed:a").warnings == []


def test_few_effective_rows_give_no_verdict():
    result = only(logged_rows(200), "fixed:a")
    assert says(result, "Few effective rows")
    assert result.verdict == "unreliable"


def test_one_huge_weight():
    rows = logged_rows()
    rows[7]["probability"] = 0.001
    assert says(only(rows), "counts 333 times")


@pytest.mark.parametrize("scale", [0.5, 2])
def test_wrong_probabilities_show_in_the_mean_weight(scale):
    result = only([row | {"probability": scale / 3} for row in logged_rows()])
    assert says(result, f"The mean weight is {1 / scale:g}")
    assert result.verdict == "unreliable"


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_arm_never_shown_may_have_earned_anything(estimator):
    result = only(logged_rows(), arms=list("abcd"), estimator=estimator)
    assert says(result, "never showed the arm 'd', where the policy puts 25%")
    known = 0.75 * (0.45 + 0.4 + 0.3) / 3
    assert result.low < known < known + 0.25 < result.high
    assert result.difference_low < -0.09 < 0.15 < result.difference_high


def test_a_mistyped_fixed_arm_is_not_scored_as_something_else():
    result = only(logged_rows(), "fixed:z")
    assert (result.value, result.low, result.high, result.verdict) == (None, 0, 1, "unreliable")
    limited = only([row | {"arms": list("abc")} for row in logged_rows()], "fixed:z")
    assert says(limited, "No row has the arm 'z'")
    assert limited.verdict == "unreliable"


def test_a_deterministic_logger_proves_no_gain():
    # Keen users always get "a", so "a" looks far better than it is.
    rows = [
        {"user": row, "arm": "ab"[row % 2], "reward": 1 - row % 2, "probability": 1}
        for row in range(4000)
    ]
    result = only(rows, "fixed:a")
    assert says(result, "deterministic")
    assert result.low <= 0.5
    assert result.verdict == "unreliable"


def test_one_user_or_a_few():
    assert says(only(logged_rows(users=1)), "treat rows as independent")
    assert says(only(logged_rows(users=5)), "Few users")


def test_repeated_ids_count_once():
    rows = [row | {"id": f"e{visit}"} for visit, row in enumerate(logged_rows())]
    doubled = only([row for row in rows for _ in range(2)], "ucb-per-user")
    assert doubled.value == pytest.approx(only(rows, "ucb-per-user").value)
    assert says(doubled, "were left out: 3,000")


def test_no_probabilities_is_refused_with_the_cures():
    with pytest.raises(InputError, match=r"--assume-uniform.*--estimate-probabilities"):
        evaluate(without("probability", logged_rows()))


@pytest.mark.parametrize("probability", [None, 0, 1.5, -0.1])
def test_a_bad_probability_names_its_row(probability):
    rows = logged_rows(rows=20)
    rows[11]["probability"] = probability
    with pytest.raises(InputError, match=r"row 12: .*probability"):
        evaluate(rows)


def test_uniform_can_be_assumed_only_where_the_counts_fit():
    rows = logged_rows()
    assumed = only(without("probability", rows), "fixed:a", assume_uniform=True, estimator="ips")
    assert assumed.value == only(rows, "fixed:a", estimator="ips").value
    assert says(assumed, "assumed uniform")
    skewed = without("probability", logged_rows(shares=(0.3, 0.3, 0.4)))
    with pytest.raises(InputError, match="does not fit this log: the arm 'c'"):
        evaluate(skewed, assume_uniform=True)


def test_estimated_probabilities_are_marked_and_follow_the_offered_arms():
    rows = [row | {"arms": list("abc")} for row in logged_rows(9000, shares=(0.1, 0.3, 0.6))]
    rows += [row | {"arms": list("ab")} for row in logged_rows(9000, shares=(0.25, 0.75, 0))]
    evaluation = evaluate(without("probability", rows), "fixed:a", estimate_probabilities=True)
    [result] = evaluation.results
    assert result.largest_weight == pytest.approx(10, rel=0.05)
    assert says(result, "were estimated")
    assert "estimated" in evaluation.verdict


def test_logged_probabilities_outrank_supplied_ones():
    rows = logged_rows(shares=(0.1, 0.3, 0.6))
    assert evaluate(rows, "uniform", assume_uniform=True) == evaluate(rows, "uniform")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("probability", [1, 0.5, 5e-324])
def test_one_row_gives_a_wide_interval(estimator, probability):
    row = {"user": "u", "arm": "a", "reward": 1, "probability": probability}
    result = only([row], estimator=estimator)
    assert result.high - result.low > 0.9


def test_frames_paths_and_rows_agree(tmp_path):
    rows = logged_rows()
    pd.DataFrame(rows).to_csv(tmp_path / "log.csv", index=False)
    for source in (tmp_path / "log.csv", pd.DataFrame(rows), pl.DataFrame(rows), iter(rows)):
        assert only(source, "fixed:a").value == pytest.approx(only(rows, "fixed:a").value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "snip"}, "Did you mean 'snips'"),
        ({"policies": "ucb-pool"}, "Did you mean 'ucb-pooled'"),
        ({"explor": 0.1}, "Did you mean 'explore'"),
        ({"assume_uniform": True, "estimate_probabilities": True}, "Give one"),
        ({"arms": "abc"}, "Give a list"),
    ],
)
def test_mistakes_are_caught_before_the_log_is_read(options, message):
    with pytest.raises(InputError, match=message):
        evaluate("no-such-file.csv", **options)


def test_a_repeat_is_found_in_a_later_chunk():
    ids = [*range(120_000), *range(30_000, 120_000)]
    frame = pl.DataFrame({"id": ids, "user": "u", "arm": "a", "reward": 1, "probability": 1})
    assert evaluate(frame, "uniform").rows == 120_000


def test_drift_is_reported_with_the_policy(caplog):
    rows = [row | {"reward": visit < 10_000} for visit, row in enumerate(logged_rows(20_000))]
    assert says(only(rows, "ucb-pooled"), "Drift")
    assert "Drift" not in caplog.text


@pytest.mark.parametrize("open_rows", [0, 2000])
def test_a_log_that_ends_in_open_windows_is_not_trusted(open_rows):
    rows = [
        {"user": n, "time": n, "arm": "ab"[n % 2], "reward": n % 7 == 0, "probability": 0.5}
        for n in range(6000)
        if n % 7 == 0 or n < 6000 - open_rows
    ]
    [result] = evaluate(rows, "fixed:a").results
    assert (result.verdict == "unreliable") == bool(open_rows)
    assert any("after the time 3999" in each for each in result.warnings) == bool(open_rows)
