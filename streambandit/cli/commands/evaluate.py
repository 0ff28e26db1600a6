"""`streambandit evaluate`: would this policy have earned more than what we ran?"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streambandit.cli.options import (
    Arms,
    Json,
    Learning,
    Matching,
    OtherTables,
    Policies,
    Reading,
    text_option,
)
from streambandit.cli.printing import (
    counted,
    note,
    printable,
    progress,
    show,
    show_json,
    show_paragraph,
    show_table,
)
from streambandit.cli.values import parse_names

if TYPE_CHECKING:
    from streambandit.evaluation import Evaluation, Result
    from streambandit.evaluation.wording import Figures


@dataclass(frozen=True)
class Estimating:
    estimator: Annotated[
        list[str] | None,
        text_option(
            "--estimator",
            "NAME",
            "replay or dr-ns: a policy learns only from its own choices. ips, snips or dr: "
            "it learns from every row. Repeat it for several.  [default: snips]",
        ),
    ] = None
    assume_uniform: Annotated[
        bool,
        Option("--assume-uniform", help="Where a row has no probability, all arms were equal."),
    ] = False
    estimate_probabilities: Annotated[
        bool,
        Option(
            "--estimate-probabilities",
            help="Where a row has no probability, estimate it from the context and the time.",
        ),
    ] = False
    after_choice: Annotated[
        str | None,
        text_option(
            "--after-choice", "A,B", "Columns filled in after the choice, which those two ignore."
        ),
    ] = None


def evaluate(
    log: Annotated[
        list[str], Argument(metavar="LOG...", help="A table: files, a folder, or - for a pipe.")
    ],
    estimating: Estimating,
    learning: Learning,
    reading: Reading,
    tables: OtherTables,
    matching: Matching,
    policy: Policies = None,
    arms: Arms = None,
    state: Annotated[
        Path | None, text_option("--state", "FILE", "Score this saved model too, frozen.")
    ] = None,
    report: Annotated[
        Path | None, text_option("--report", "FILE.html", "Write the findings as a page.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate from a log what other policies would have earned.

    \b
    Example:
      streambandit evaluate outcomes.csv --policy soft-kmeans-ucb --policy ucb-pooled
    """
    from streambandit.evaluation.evaluator import Evaluator, default_policies, probability_source
    from streambandit.logs.reading import open_log
    from streambandit.logs.writing import check_outputs

    inputs = [log, state, reading.arm_features, tables.rewards, tables.user_features]
    check_outputs(inputs, [report, reading.rejects])
    evaluator = Evaluator(
        policy or default_policies(reading.candidates, state),
        estimating.estimator or [],
        learning.settings(),
        arms=parse_names("--arms", arms),
        arm_features=reading.features(),
        state=state,
        rules=matching.given(),
        source=probability_source(estimating.assume_uniform, estimating.estimate_probabilities),
        after_choice=parse_names("--after-choice", estimating.after_choice),
    )
    options, beside = evaluator.reading(reading.options()), tables.beside(evaluator.rules)
    with (
        open_log(log, options, reading.rejects, beside) as opened,
        progress("Evaluating", 1.0) as on_progress,
    ):
        evaluation = evaluator.run(opened, on_progress)
    if as_json:
        joined = opened.joined.figures() if opened.joined else {}
        show_json(_as_json(evaluation) | {"rejected": opened.rejected} | joined)
    else:
        if opened.joined:
            show(opened.joined.sentence())
        _show(evaluation)
    for warning in evaluation.warnings():
        note(f"Warning: {printable(warning)}")
    if report:
        _write_report(evaluation, report, opened.name)


def _as_json(evaluation: "Evaluation") -> dict[str, Any]:
    from msgspec.structs import asdict

    def without(record: Any, *bulky: str) -> dict[str, Any]:
        return {name: value for name, value in asdict(record).items() if name not in bulky}

    results = [without(result, "curve", "model") for result in evaluation.results]
    return without(evaluation, "logged_curve", "joined") | {"results": results}


def _show(evaluation: "Evaluation") -> None:
    from streambandit.evaluation.wording import Figures

    figures = Figures(evaluation)
    anonymous = f" ({evaluation.anonymous_rows:,} anonymous)" if evaluation.anonymous_rows else ""
    show(
        f"The log has {counted(evaluation.rows, 'row')}{anonymous}, "
        f"{counted(evaluation.users, 'user')} and "
        f"{counted(evaluation.arms, 'arm')}. The logging policy earned "
        f"{figures.value(evaluation.logged_value)} a {evaluation.unit} "
        f"({figures.span(evaluation.logged_low, evaluation.logged_high)})."
    )
    headers = [
        "Policy",
        "By",
        "Value (95%)",
        "Difference (95%)",
        "Verdict",
        "Eff. rows",
        "Visits/user",
    ]
    for question, results in evaluation.by_question().items():
        show(f"\n{question}:")
        show_table(headers, [_cells(result, figures) for result in results], left=range(5))
    if evaluation.comparisons:
        show()
    for pair in evaluation.comparisons:
        show(printable(figures.comparison(pair)))
    show_paragraph(evaluation.verdict)


def _cells(result: "Result", figures: "Figures") -> list[str]:
    from streambandit.evaluation.wording import VERDICT_WORDS

    gap = figures.span(result.difference_low, result.difference_high, "+")
    return [
        result.policy,
        result.estimator,
        f"{figures.value(result.value)} ({figures.span(result.low, result.high)})",
        f"{figures.value(result.difference, '+')} ({gap})",
        VERDICT_WORDS[result.verdict],
        f"{result.effective_rows:,.0f}",
        f"{result.visits_per_user:,.1f}",
    ]


def _write_report(evaluation: "Evaluation", path: Path, log_name: str) -> None:
    from streambandit.logs.writing import write_file
    from streambandit.report.evaluation_page import evaluation_page

    write_file(path, evaluation_page(evaluation, f"Evaluation of {log_name}").encode())
    note(f"The report is in {printable(str(path))}.")
