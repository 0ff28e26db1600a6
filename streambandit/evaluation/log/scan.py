"""The first pass: from an open log's rows to a `CodedLog`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.bandit import Bandit
from streambandit.errors import InputError
from streambandit.evaluation.diagnostics import left_out_notes
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Flags
from streambandit.logs.chunks import Chunk
from streambandit.logs.reading import Log
from streambandit.model.batch import Row
from streambandit.model.driver import Driver, Handler
from streambandit.model.text.id_index import ABSENT
from streambandit.stream.control.assignment import CONTROL
from streambandit.stream.joining.closed_ids import ClosedIds, row_checksums

_CURES = (
    "Without the chance that the logger gave its arm, any answer would be a guess. "
    "Name the column with --columns probability=COLUMN. If every arm had the same chance, "
    "add --assume-uniform. For a rough answer, add --estimate-probabilities."
)


def scan(
    log: Log, coded: CodedLog, *, needs_probabilities: bool, on_progress: Callable[[float], None]
) -> None:
    """Add the log's usable rows to `coded`."""
    recent_ids, keys = ClosedIds(), Bandit(policy="uniform").driver
    for chunk in log.tables():
        is_used = ~chunk.column("fallbacks")
        coded.fallback_rows += int(np.count_nonzero(~is_used))
        is_held_out = is_used & (chunk.column("groups") == CONTROL)
        coded.control_rows += int(np.count_nonzero(is_held_out))
        is_used &= ~is_held_out
        if needs_probabilities:
            is_used &= _has_probability(log, chunk, is_used)
        if chunk.batch.rows["context"].any():
            for refusal in keys.run(_Admitting(), chunk.batch):
                if is_used[refusal.row]:
                    log.reject(chunk, refusal.row, refusal)
                is_used[refusal.row] = False
        usable = int(is_used.sum())
        # A policy that had learned from a row would be flattered by its repeat.
        coded.differing_rows += _drop_repeats(
            recent_ids, chunk.batch.rows, chunk.batch.text, is_used
        )
        coded.repeated_rows += usable - int(is_used.sum())
        coded.add(chunk if is_used.all() else chunk.take(np.flatnonzero(is_used)))
        on_progress(log.position / log.size if log.size else 0.0)
    coded.rejected_rows, coded.unfinished = log.rejected, log.unfinished
    coded.others = log.others
    if not coded.rows:
        causes = [f"{log.name} has no rows that can be used.", *left_out_notes(coded)]
        raise InputError(" ".join(causes), "Give a log that has some.")


class _Admitting(Handler):
    """Refuses the rows whose contexts would pass the limit on keys."""

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        driver.admit_features(row, text)


def _has_probability(log: Log, chunk: Chunk, is_used: Flags) -> Flags:
    if not chunk.has_probabilities:
        raise InputError(f"{log.name} has no probabilities.", _CURES)
    is_missing: Flags = np.isnan(chunk.batch.rows["probability"])
    for row in np.flatnonzero(is_missing & is_used).tolist():
        log.reject(chunk, row, f"The row has no probability. {_CURES}")
    return ~is_missing


@kernel
def _drop_repeats(recent: ClosedIds, rows: NDArray[Any], text: Bytes, is_used: Flags) -> int:
    """Returns how many of them differ from the first with their id."""
    differing = 0
    for number in range(len(rows)):
        if rows[number].id and is_used[number]:
            event_id = recent.key_of(rows[number], text)
            visit, outcome = row_checksums(rows[number], text)
            slot = recent.find(event_id)
            is_used[number] = slot == ABSENT
            if slot == ABSENT:
                recent.add(event_id, True, visit, outcome)
            else:
                differing += recent.differs(slot, visit, outcome)
    return differing
