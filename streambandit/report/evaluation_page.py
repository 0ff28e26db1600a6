"""The page of `evaluate --report`."""

from streambandit.evaluation.results import Evaluation
from streambandit.evaluation.wording import VERDICT_WORDS, Figures
from streambandit.report.charts import Axis
from streambandit.report.heat_map import heat_map
from streambandit.report.pages import render


def evaluation_page(evaluation: Evaluation, title: str = "Evaluation") -> str:
    """The verdict, intervals, learning curves, heat maps and warnings, as one HTML page."""
    results, figures = evaluation.results, Figures(evaluation)
    # One hopeless estimate must not squeeze the rest into a dot; its marks are cut at the edge.
    drawn = [result for result in results if result.verdict != "unreliable"] or results
    ends = [end for result in drawn for end in (result.low, result.high)]
    heights = [value for result in drawn for value in result.curve]
    first = [result for result in results if result.estimator == results[0].estimator]
    anonymous = evaluation.anonymous_rows
    return render(
        "evaluation.html",
        title=title,
        evaluation=evaluation,
        figures=figures,
        verdict_words=VERDICT_WORDS,
        facts={
            "Rows": f"{evaluation.rows:,}",
            "Users": f"{evaluation.users:,}",
            **({"Anonymous rows": f"{anonymous:,}"} if anonymous else {}),
            "Arms": f"{evaluation.arms:,}",
            "Logged mean reward": figures.value(evaluation.logged_value),
            "Probabilities": evaluation.probabilities,
        },
        logged_visits_per_user=(evaluation.rows - anonymous)
        / max(evaluation.users, 1)
        / max(evaluation.positions, 1),
        across=Axis.spanning([evaluation.logged_low, evaluation.logged_high, *ends]),
        upward=Axis.spanning([*evaluation.logged_curve, *heights]),
        heat_maps=[
            (result.policy, heat_map(result.model, evaluation.reward_range)) for result in first
        ],
    )
