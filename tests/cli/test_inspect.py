from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def state(cli):
    Path("log.csv").write_text("user,arm,reward\n" + "ann,<script>,5\nbob,plain,1\n" * 4)
    cli("replay", "log.csv", "--reward-range=1:5", "--policy", "ucb-pooled", "--state", "s")


def test_clusters_and_arms_are_in_the_logs_units(cli):
    lines = [line.split() for line in cli("inspect", "s").out.splitlines()]
    assert ["Users", "2"] in lines
    assert ["all", "2", "<script>", "(5.000),", "plain", "(1.000)"] in lines
    assert ["plain", "4", "1.000"] in lines


def test_one_user(cli):
    cli("replay", "log.csv", "--reward-range=1:5", "--state", "clustered")
    user = cli("inspect", "clustered", "--user", "ann", "--json").json["user"]
    assert user["pulls"] == {"<script>": 4}
    assert sum(user["membership"].values()) == pytest.approx(1)
    assert "in the only cluster" in cli("inspect", "clustered", "--user", "ann").out
    assert cli("inspect", "clustered", "--user", "nobody").status == 2


def test_the_report(cli, open_page):
    assert cli("inspect", "s", "--report", "page.html").status == 0
    assert "<script>" in open_page(Path("page.html").resolve()).locator(".heat").inner_text()


def test_an_export_holds_the_same_model(cli):
    original = cli("inspect", "s", "--export", "copy", "--json").json
    assert cli("inspect", "copy", "--json").json == original


@pytest.mark.parametrize("words", [[], ["log.csv"], ["absent"], ["s", "--report", "s"]])
def test_bad_usage(cli, words):
    result = cli("inspect", *words)
    assert (result.status, result.out, result.err[:7]) == (2, "", "Error: ")


def test_discounted_counts_are_not_called_pulls(cli):
    Path("log.csv").write_text("user,arm,reward\n" + "ann,a,1\nann,a,0\n" * 500)
    assert "weighted mean reward" in cli("replay", "log.csv", "--state", "default").out
    out = cli("inspect", "default", "--report", "page.html").out
    for text in (out, Path("page.html").read_text()):
        assert "Pulls" not in text
        assert "discounts a user's repeats" in text.replace("&#39;", "'")
    assert ["a", "1,000", "0.500"] in map(
        str.split, cli("inspect", "default", "--user", "ann").out.splitlines()
    )
