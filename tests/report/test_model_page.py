import numpy as np
import pytest
from msgspec.structs import replace

from streambandit.cli.model_text import show_clusters
from streambandit.report.heat_map import heat_map
from streambandit.report.model_page import model_page
from streambandit.summary import ClusterSummary, ModelSummary, UserSummary

SCRIPT = "<script>alert(1)</script>"
QUOTE = '"><img src=x onerror=alert(2)>'


def summary_of(arms, clusters):
    means = np.random.default_rng(0).uniform(0.02, 0.3, (clusters, len(arms)))
    return ModelSummary(
        policy="soft-kmeans-ucb",
        users=100 * clusters,
        arms=arms,
        clusters=[
            ClusterSummary(
                number=number,
                size=100.0,
                pulls=[50.0 + arm for arm in range(len(arms))],
                means=row.tolist(),
                best_arms=[arms[arm] for arm in np.argsort(-row)[:3]],
            )
            for number, row in enumerate(means)
        ],
    )


def saved(tmp_path, html):
    path = tmp_path / "page.html"
    path.write_text(html, encoding="utf-8")
    return path


def test_names_stay_text(open_page, tmp_path):
    arms = [SCRIPT, QUOTE, "bell\x07\u202e\ud800", "{{ 7 * 7 }}"]
    user = UserSummary(SCRIPT, {0: 0.25, 1: 0.75}, {QUOTE: 4.0}, {QUOTE: 1.0})
    html = model_page(
        summary_of(arms, 2), title=SCRIPT, facts={QUOTE: SCRIPT}, warnings=[QUOTE], user=user
    )
    page = open_page(saved(tmp_path, html))
    assert page.locator("script, img").count() == 0
    assert page.locator("h1").inner_text() == SCRIPT
    assert set(page.locator(".heat tbody th").all_inner_texts()) == {
        SCRIPT,
        QUOTE,
        r"bell\x07\u202e\ud800",
        "{{ 7 * 7 }}",
    }
    assert f"{QUOTE}\t4\t0.250" in page.locator("#user").inner_text()


def test_a_thousand_arms_fold_away_and_fit_a_phone(open_page, tmp_path):
    summary = summary_of([f"arm-{number}" for number in range(1000)], 4)
    path = saved(tmp_path, model_page(summary, title="Many arms"))
    page = open_page(path, viewport={"width": 390, "height": 800})
    assert page.locator(".heat tbody tr:visible").count() == 20
    assert page.locator(".heat .best:visible").count() == 4
    page.get_by_text("More arms (980)").click()
    assert page.locator(".heat tbody tr:visible").count() == 1000
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_colours_span_the_well_measured_means_in_the_logs_units():
    cluster = ClusterSummary(0, 9.0, [90.0, 80.0, 1.0, 0.0], [0.25, 0.5, 1.0, None], ["b", "a"])
    heat = heat_map(ModelSummary("uniform", 9, list("abcd"), [cluster]), (-1.0, 1.0))
    cells = [(row.arm, row.cells[0].mean, row.cells[0].shade) for row in heat.rows]
    assert cells == [("b", 0.0, 8), ("a", -0.5, 0), ("c", 1.0, None), ("d", None, None)]
    assert (heat.lowest, heat.highest) == (-0.5, 0.0)


def test_a_huge_model_says_what_is_left_out():
    html = model_page(summary_of([str(number) for number in range(1005)], 26), title="Huge")
    assert "arms are left out (5)" in html
    assert "clusters are left out (2)" in html


def test_an_empty_model_says_so():
    assert "Nothing has been learned yet" in model_page(summary_of([], 0), title="Empty")


@pytest.mark.parametrize(
    ("numbers", "said", "unsaid"),
    [([2], "one cluster", "Cluster 2"), ([3, 0], "gaps", "one cluster"), ([1, 0], "", "gaps")],
)
def test_cluster_numbers_are_explained_where_they_have_gaps(capsys, numbers, said, unsaid):
    summary = summary_of(["a"], len(numbers))
    summary.clusters[:] = [replace(summary.clusters[0], number=number) for number in numbers]
    show_clusters(summary, (0, 1))
    for text in (capsys.readouterr().out, model_page(summary, title="Model")):
        assert said in text
        assert unsaid not in text
