"""The first pass: from an open log's rows to a `CodedLog`."""

from collections.abc import Callable

import numpy as np

from streambandit.errors import InputError
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.logs.chunks import TableChunk
from streambandit.logs.reading import Log
from streambandit.stream.counts import Counts
from streambandit.stream.joiner import Joiner
from streambandit.stream.shadow import without_repeats
from streambandit.stream.tables import Table

_CURES = (
    "Without the chance that the logger gave its arm, any answer would be a guess. "
    "Name the column with --columns probability=COLUMN. If every arm had the same chance, "
    "add --assume-uniform. For a rough answer, add --estimate-probabilities."
)


def survey(
    log: Log, coded: CodedLog, *, needs_probabilities: bool, on_progress: Callable[[float], None]
) -> None:
    """Add the log's usable rows to `coded`."""
    recent_ids, counts = Joiner(), Counts()
    for chunk in log.tables():
        table = _with_probabilities(log, chunk) if needs_probabilities else chunk.table
        # A policy that had learned from a row would be flattered by its repeat.
        fresh = without_repeats(table, recent_ids, counts)
        coded.repeated_rows += len(table) - len(fresh)
        coded.add(fresh)
        on_progress(log.position / log.size if log.size else 0.0)
    if not coded.rows:
        raise InputError(f"{log.name} has no rows that can be used. Give a log that has some.")
    coded.rejected_rows, coded.differing_rows = log.rejected, counts.differing_repeats


def _with_probabilities(log: Log, chunk: TableChunk) -> Table:
    table = chunk.table
    if table.probabilities is None:
        raise InputError(f"{log.name} has no probabilities. {_CURES}")
    is_missing = np.isnan(table.probabilities)
    for row in np.flatnonzero(is_missing).tolist():
        log.reject(chunk, row, f"The row has no probability. {_CURES}")
    return table.take(np.flatnonzero(~is_missing)) if is_missing.any() else table
