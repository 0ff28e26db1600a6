"""`streambandit fit`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streambandit.cli import printing
from streambandit.cli.options import (
    Arms,
    Joining,
    Json,
    Learning,
    Policy,
    Reading,
    Steering,
    text_option,
)
from streambandit.errors import InputError

if TYPE_CHECKING:
    from streambandit.logs.reading import Log
    from streambandit.model.features.history import History
    from streambandit.summary import HoldOut


def fit(
    history: Annotated[
        list[str],
        Argument(metavar="HISTORY...", help="Who bought what: files, a folder, or - for a pipe."),
    ],
    *,
    state: Annotated[
        Path, text_option("--state", "FILE", "Add to this state if it exists, and save to it.")
    ],
    policy: Policy = None,
    arms: Arms = None,
    learning: Learning,
    joining: Joining,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Learn from a history of purchases or clicks, with no record of what was shown.

    A row needs a user and an arm. Later times count for more. If there is a column of rewards, the
    rows where it is not above 0 are skipped.

    \b
    Example:
      streambandit fit orders.csv --columns user=customer,arm=sku,time=date --state model.state
    """
    from msgspec.structs import asdict

    from streambandit.cli import model_text
    from streambandit.cli.model_flags import ModelFlags
    from streambandit.logs.reading import open_log
    from streambandit.logs.writing import check_outputs
    from streambandit.model.storage.files import locked

    check_outputs([history, reading.arm_features], [reading.rejects, state])
    options = replace(reading.options(), holds="history", anonymous=True)
    options = replace(options, context=(), positions=None, candidates=False)
    if options.has_no_users:
        raise InputError("A history needs users.", "Name their column with --columns user=NAME.")
    with locked(state), ExitStack() as files:
        engine = ModelFlags(policy, learning, joining, Steering(), arms).open(state)
        log, bandit = (
            files.enter_context(open_log(history, options, reading.rejects)),
            engine.bandit,
        )
        rows, unrewarded = _read(log)
        with printing.progress("Fitting", 1.0) as on_progress:
            summary = rows.teach(bandit.driver, on_progress)
        bandit.describe_arms(reading.features(bandit.arms))
        bandit.add_labels(options.categories)
        if log.rejects:
            log.rejects.finish()
        engine.save(state)
    if as_json:
        skipped = {"unrewarded_rows": unrewarded, "rejected": log.rejected}
        return printing.show_json(asdict(summary) | {"rows": summary.rows + unrewarded} | skipped)
    counts = {
        "Rows": summary.rows + unrewarded + log.rejected,
        "Skipped, with no user": summary.anonymous_rows,
        "Skipped, with no reward": unrewarded,
        "Set aside": log.rejected,
        "Users": summary.users,
        "Arms": summary.arms,
        "Pairs now held": summary.pairs,
    }
    facts = {label: f"{count:,}" for label, count in counts.items() if count}
    printing.show_facts(facts | {"Saved to": str(state)})
    if (model := bandit.summary()).clusters[0].bought:
        model_text.show_clusters(model, engine.rules.reward_range)
    return printing.show_paragraph(verdict(summary.hold_out))


def _read(log: "Log") -> tuple["History", int]:
    """The rows, and how many more had no reward."""
    from streambandit.model.features.history import History

    rows, unrewarded = History(), 0
    with printing.progress(log.name, log.size) as report_position:
        for chunk in log.tables():
            batch = chunk.batch.take(~(chunk.batch.rows["reward"] <= 0.0))
            users, arms = (batch.texts(name).to_list() for name in ("user", "arm"))
            rows.add(users, arms, batch.rows["time"])
            unrewarded += len(chunk) - len(batch)
            report_position(log.position)
    return rows, unrewarded


def verdict(tested: "HoldOut | None") -> str:
    if tested is None:
        return "No hold-out was made: the history is too small, or this policy has no use for one."
    gap, chance = tested.hits - tested.popular_hits, 2 * (tested.hits + tested.popular_hits) ** 0.5
    if abs(gap) <= chance:
        comparison = "That is no clear difference, so expect little more than popularity gives."
    elif gap < 0:
        comparison = (
            "The fit does worse than popularity. Check that the columns are the right ones."
        )
    elif tested.popular_hits:
        comparison = f"The fit does {tested.hits / tested.popular_hits:.1f} times as well."
    else:
        comparison = "The fit does better."
    return (
        f"As a test, {printing.counted(tested.hidden, 'pair')} of "
        f"{printing.counted(tested.users, 'user')} were hidden. Each user's top {tested.listed} "
        f"found {tested.hits:,} of them, and the most popular arms found "
        f"{tested.popular_hits:,}. {comparison}"
    )
