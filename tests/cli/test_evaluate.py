import csv
import json
from pathlib import Path

import pytest

from tests.evaluation.logs import logged_rows

SCRIPT = "<script>"


def write_log(rows, name="log.csv"):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return name


def test_json_has_a_result_for_each_setting(cli):
    policies = ["ucb-pooled", "ucb-pooled:explore=0.5"]
    log = write_log(logged_rows())
    found = cli("evaluate", log, "--policy", policies[0], "--policy", policies[1], "--json").json
    assert found["rows"] == 3000
    assert [result["policy"] for result in found["results"]] == policies
    for result in found["results"]:
        assert {"estimator", "warnings"} < result.keys()
        assert result["low"] < result["value"] < result["high"]
    assert found["results"][0]["effective_rows"] < found["results"][1]["effective_rows"]


def test_the_text_gives_the_verdict_and_names_both_questions(cli):
    log = write_log(logged_rows(6000))
    run = cli("evaluate", log, "--estimator", "snips", "--estimator", "replay")
    verdict = run.out.splitlines()[-1]
    assert verdict.startswith("soft-kmeans-ucb would have earned more than the logging policy")
    assert "Live, it would have only its own choices" in verdict
    assert "If it learns from every logged row" in run.out
    assert "If it learns only from its own choices" in run.out
    assert "Warning: soft-kmeans-ucb: The policy learned from" in run.err


def test_a_bad_probability_names_its_line_or_is_set_aside(cli):
    rows = logged_rows(rows=20)
    rows[4]["probability"], rows[9]["probability"] = 1.2, None
    run = cli("evaluate", write_log(rows), "--policy", "uniform")
    assert (run.status, run.out) == (2, "")
    assert "log.csv, line 6" in run.err
    found = cli(
        "evaluate", "log.csv", "--policy", "uniform", "--rejects", "bad.jsonl", "--json"
    ).json
    assert (found["rows"], found["rejected"]) == (18, 2)


def test_the_report_may_not_replace_the_log(cli):
    before = Path(write_log(logged_rows(rows=20))).read_bytes()
    assert cli("evaluate", "log.csv", "--report", "log.csv").status == 2
    assert Path("log.csv").read_bytes() == before


@pytest.mark.parametrize("outcomes", ["outcomes.csv", "outcomes.jsonl"])
def test_the_outcomes_of_replay_have_weights_of_one(cli, outcomes):
    with Path("events.jsonl").open("w") as file:
        for visit, row in enumerate(logged_rows()):
            event = {"id": f"e{visit}", "user": row["user"], "time": 1.7e9 + visit}
            print(json.dumps(event | {"type": "arrival"}), file=file)
            print(json.dumps(event | {"type": "reward", "reward": row["reward"]}), file=file)
    replayed = cli(
        "replay", "events.jsonl", "--arms", "a,b,c", "--outcomes", outcomes, "--json"
    ).json
    [result] = cli("evaluate", outcomes, "--explore", "0.02", "--json").json["results"]
    assert (result["mean_weight"], result["largest_weight"]) == (1, 1)
    assert result["value"] == pytest.approx(replayed["mean_reward"], abs=1e-6)


def test_the_report_in_a_browser(cli, open_page):
    log = write_log(logged_rows(6000, arms=[SCRIPT, "b\x1b[2J", "c"]))
    policies = ["soft-kmeans-ucb", f"fixed:{SCRIPT}", "fixed:b\x1b[2J", "fixed:<img src=x>"]
    flags = [word for policy in policies for word in ("--policy", policy)]
    run = cli("evaluate", log, *flags, "--report", "report.html")
    assert run.status == 0
    assert "\x1b" not in run.out + run.err
    page = open_page(Path("report.html"), viewport={"width": 390, "height": 800})
    sections = page.eval_on_selector_all("section", "all => all.map(each => each.id)")
    assert sections == ["verdict", "intervals", "curves", "heat-map", "warnings"]
    assert page.locator(".verdict").inner_text() == run.out.splitlines()[-1]
    assert page.locator("script, img").count() == 0
    assert page.locator(".policy").nth(1).inner_text() == f"fixed:{SCRIPT}"
    assert SCRIPT in page.locator(".heat tbody th:visible").all_inner_texts()
    assert "never showed the arm '<img src=x>'" in page.locator("#warnings").inner_text()
    assert page.locator(".curves .c0").bounding_box()["width"] > 200
    places = [dot.bounding_box()["x"] for dot in page.locator(".whisker circle").all()]
    assert places[0] > places[1] > places[-1]
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize("width", [320, 390, 860, 1024])
def test_every_verdict_shows_without_scrolling_sideways(cli, open_page, width):
    policies = ["--policy", "fixed:a", "--policy", "uniform:explore=0.25"]
    cli("evaluate", write_log(logged_rows()), *policies, "--report", "report.html")
    page = open_page(Path("report.html"), viewport={"width": width, "height": 800})
    boxes = [cell.bounding_box() for cell in page.locator("td.unclear, td.same").all()]
    assert len(boxes) == 2
    for box in boxes:
        assert 0 <= box["x"] < box["x"] + box["width"] <= width
    assert page.eval_on_selector("#intervals .scroll", "e => e.scrollWidth <= e.clientWidth")


@pytest.mark.parametrize(("estimator", "reward"), [("dr", 0), ("dr-ns", 0), ("ips", 1)])
def test_an_estimate_out_of_range_gives_no_verdict(cli, estimator, reward):
    usual = {"user": "u", "arm": "a", "reward": 1, "probability": 0.9}
    rows = [usual] * 5 + [usual | {"reward": reward, "probability": 0.02}, usual | {"arm": "b"}]
    words = ["evaluate", write_log(rows), "--policy", "fixed:a", "--estimator", estimator]
    [result] = cli(*words, "--json").json["results"]
    assert not 0 <= result["value"] <= 1
    assert -1 <= result["difference_low"] < result["difference_high"] <= 1
    assert result["warnings"][0].startswith(f"Out of range: {estimator} gives")
    assert "Out of range" in cli(*words, "--report", "report.html").err
    assert "Out of range" in Path("report.html").read_text()


def test_out_of_range_overrules_even_with_many_rows(cli):
    # Each arm is shown 52% or 48% of the time, which is within chance of its probability.
    rows = [
        {"user": n, "arm": "ab"[n % 25 >= 13], "reward": int(n % 25 < 13), "probability": 0.5}
        for n in range(3000)
    ]
    words = ["--policy", "fixed:a", "--policy", "fixed:b", "--estimator", "ips", "--json"]
    found = cli("evaluate", write_log(rows), *words).json
    assert (found["results"][0]["value"], found["results"][0]["verdict"]) == (1.04, "unreliable")
    assert found["comparisons"] == []
