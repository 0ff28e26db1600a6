"""Replays a table log in shadow mode: decide, then learn from the arm that was logged."""

import operator

import numpy as np

from streambandit.bandit import Bandit
from streambandit.model.batching import BatchRun
from streambandit.settings import JoinRules
from streambandit.stream.checks import check_table
from streambandit.stream.closed_ids import closed_row
from streambandit.stream.counts import Counts
from streambandit.stream.joiner import Joiner
from streambandit.stream.tables import DecisionTable, Table


def replay_table(
    table: Table, bandit: Bandit, rules: JoinRules, joiner: Joiner, counts: Counts
) -> DecisionTable:
    check_table(table, rules)
    run = _prepare(table, bandit, rules)
    rows = without_repeats(table, joiner, counts)
    if rows is not table:
        run = _prepare(rows, bandit, rules)
    arms = run.run(decide=True)
    decisions = DecisionTable(
        rows, counts.decisions + 1, arms, run.batch.probabilities, run.batch.clusters
    )
    counts.retired_rewards += run.batch.retired_rows
    counts.decisions += len(rows)
    counts.rewards += len(rows)
    # A running sum, so that the total does not depend on where the batches were cut.
    counts.reward_total = float(np.cumsum(np.append(counts.reward_total, rows.rewards))[-1])
    counts.rewards_agreeing += sum(map(operator.eq, arms, rows.arms))
    return decisions


def _prepare(table: Table, bandit: Bandit, rules: JoinRules) -> BatchRun:
    columns = (table.users, table.arms, table.rewards)
    run = BatchRun(
        bandit.directory, *columns, reward_range=rules.reward_range, offered=table.offered
    )
    if table.times is not None:
        run.batch.times = table.times
        run.batch.longest_step = rules.reward_window_seconds
    return run


def without_repeats(table: Table, joiner: Joiner, counts: Counts) -> Table:
    if table.ids is None or joiner.closed.add_if_all_new(table, joiner.windows.keys()):
        return table
    fresh = []
    for row, event_id in enumerate(table.ids):
        closed, first = closed_row(table, row), joiner.first_with(event_id)
        if first is None:
            joiner.closed.add(event_id, closed)
            fresh.append(row)
        else:
            counts.repeated_arrivals += 1
            counts.differing_repeats += closed.differs_from(first)
    return table if len(fresh) == len(table) else table.take(np.array(fresh, np.intp))
