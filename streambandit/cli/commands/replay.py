"""`streambandit replay`."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument

from streambandit.cli import printing
from streambandit.cli.options import (
    Arms,
    Joining,
    Json,
    Learning,
    OtherTables,
    Policy,
    Reading,
    Steering,
    text_option,
)


def replay(
    log: Annotated[
        list[str],
        Argument(metavar="LOG...", help="Events or a table: files, a folder, or - for a pipe."),
    ],
    *,
    out: Annotated[
        Path | None,
        text_option("--out", "FILE", "Write the decisions: .jsonl, .csv, .tsv, or - for a pipe."),
    ] = None,
    outcomes: Annotated[
        Path | None,
        text_option("--outcomes", "FILE", "Write each arrival with its reward, as a table log."),
    ] = None,
    state: Annotated[
        Path | None,
        text_option("--state", "FILE", "Go on from this state if it exists, and save to it."),
    ] = None,
    policy: Policy = None,
    arms: Arms = None,
    learning: Learning,
    joining: Joining,
    steering: Steering,
    reading: Reading,
    tables: OtherTables,
    as_json: Json = False,
) -> None:
    """Run a log through the learner, and write its decisions.

    \b
    Examples:
      streambandit replay events.jsonl --arms a,b,c --out decisions.jsonl --state model.state
      streambandit replay views/ --rewards clicks.csv --user-features users.parquet
      streambandit replay votes.csv --columns user=voter,arm=item,reward=vote --reward-range=-1:1
    """
    from streambandit.cli.commands.replay_summary import show_replay
    from streambandit.cli.model_flags import ModelFlags
    from streambandit.logs.reading import open_log
    from streambandit.logs.replaying import Replay
    from streambandit.logs.writing import STANDARD_OUTPUT, check_outputs, open_writer
    from streambandit.model.storage.files import locked
    from streambandit.stream.events import DecisionEvent, Outcome, extra_fields

    inputs = [log, reading.arm_features, tables.rewards, tables.user_features]
    check_outputs(inputs, [out, outcomes, reading.rejects, state])
    has_context = bool(reading.context or tables.user_features)
    with ExitStack() as whole_run, ExitStack() as files:
        if state:
            whole_run.enter_context(locked(state))
        engine = ModelFlags(policy, learning, joining, steering, arms).open(state)
        engine.bandit.describe_arms(reading.features())
        engine.bandit.add_labels(reading.options().categories)
        if engine.bandit.has_seen_context and not has_context:
            printing.note(
                "Warning: the state learned with contexts, and gets none. Give --context."
            )
        before = engine.counts
        has_control = engine.rules.control > 0 or engine.has_control_windows
        extras = extra_fields(has_context, bool(reading.positions), reading.candidates, has_control)
        options = replace(
            reading.options(engine.rules.reward_range), control=engine.rules.control > 0
        )
        opened = open_log(log, options, reading.rejects, tables.beside(engine.rules))
        run = Replay(files.enter_context(opened), engine)
        if joining.combine_rewards and run.log.is_table and not tables.rewards:
            printing.note(
                "Warning: --combine-rewards applies to event logs. "
                "This is a table log, where each row has its one reward."
            )
        if engine.rules.control and run.log.is_table:
            printing.note(
                "Warning: A table's rows were shown by another system, so they give no lift."
            )
        if not run.log.is_table:
            reading.check_for_events()
        run.decisions = (
            files.enter_context(open_writer(out, DecisionEvent, extras)) if out else None
        )
        run.outcomes = (
            files.enter_context(open_writer(outcomes, Outcome, extras)) if outcomes else None
        )
        with printing.progress(run.log.name, run.log.size) as report_position:
            run.run(report_position, keep_windows_open=bool(state))
        for writer in filter(None, [run.decisions, run.outcomes, run.log.rejects]):
            writer.finish()
        # The state and the outputs must move on together, or a rerun would skip or repeat rows.
        whole_run.enter_context(_uninterrupted())
        if state:
            engine.save(state)
    is_piped = any(str(path) in STANDARD_OUTPUT for path in (out, outcomes, reading.rejects))
    with redirect_stdout(sys.stderr if is_piped else sys.stdout):
        show_replay(run, engine.counts - before, state, reading.rejects, as_json)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    # Only the main thread is interrupted, and only it may set handlers.
    is_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = [signal.signal(stop, signal.SIG_IGN) for stop in stops]
    try:
        yield
    finally:
        for stop, handler in zip(stops, handlers, strict=True):
            signal.signal(stop, handler)
