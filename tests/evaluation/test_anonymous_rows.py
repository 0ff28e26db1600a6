import pandas as pd
import pytest

from streambandit import Bandit
from streambandit.evaluation import evaluate
from streambandit.evaluation.estimators import ESTIMATORS
from streambandit.report.evaluation_page import evaluation_page
from tests.evaluation.logs import logged_rows, says


@pytest.mark.parametrize("estimator", ["snips", "ips", "replay"])
def test_each_anonymous_row_is_a_unit_of_its_own(estimator):
    rows = logged_rows()
    blank = [row | {"user": None} if n % 2 else row for n, row in enumerate(rows)]
    unique = [row | {"user": n} if n % 2 else row for n, row in enumerate(rows)]
    found = evaluate(blank, "fixed:a", estimator, anonymous=True)
    [result], [expected] = found.results, evaluate(unique, "fixed:a", estimator).results
    assert (found.rows, found.users, found.anonymous_rows) == (3000, 60, 1500)
    assert result.model.users == 60
    for figure in ("value", "low", "high", "difference_low"):
        assert getattr(result, figure) == pytest.approx(getattr(expected, figure))
    assert estimator == "replay" or result.visits_per_user == 25


def test_a_log_with_no_users_at_all(tmp_path):
    Bandit(["a", "b", "c"]).save(state := tmp_path / "state")
    policies = ["soft-kmeans-ucb", "fixed:a"]
    found = evaluate(
        logged_rows(), policies, list(ESTIMATORS), columns={"user": "none"}, state=state
    )
    assert (found.users, found.anonymous_rows) == (0, 3000)
    for result in found.results:
        assert (result.model.users, result.visits_per_user) == (0, 0)
        assert not says(result, "user")
        assert result.policy != "fixed:a" or result.low < 0.45 < result.high
    assert "Anonymous rows" in evaluation_page(found)


def test_a_frames_records_with_blanks_give_what_the_frame_gives():
    frame = pd.DataFrame(logged_rows()).assign(time=pd.Timestamp("2025-12-20"))
    frame.loc[::7, ["user", "probability", "time"]] = None
    found = [
        evaluate(log, "fixed:a", anonymous=True, assume_uniform=True)
        for log in (frame, frame.to_dict("records"), frame.convert_dtypes().to_dict("records"))
    ]
    assert found[0] == found[1] == found[2]
    assert found[0].anonymous_rows == 429


def test_a_file_with_no_header(tmp_path):
    (path := tmp_path / "log.dat").write_text("a::1::0.5\nb::0::0.5\n")
    columns = {"user": "none", "arm": 1, "reward": 2, "probability": 3}
    found = evaluate(path, "uniform", no_header=True, columns=columns)
    assert (found.rows, found.logged_value) == (2, 0.5)
