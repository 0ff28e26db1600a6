"""An engine whose every step is on the disk before anyone hears of it."""

import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import Self

from streambandit.model.batch import FORGET, Batch
from streambandit.model.storage.files import locked, remove_drafts, replacing, unwritable
from streambandit.model.storage.state_file import checksum_in, checksum_of
from streambandit.stream.columns import Events, batch_of, with_decisions
from streambandit.stream.engine import Engine
from streambandit.stream.events import Event
from streambandit.stream.results import Results
from streambandit.web.embedded.journal import Group, Journal, Snapshot
from streambandit.web.embedded.outcomes import OutcomeLog

SNAPSHOT_SECONDS, FORGET_SECONDS = 10.0, 1.0
"""How long a change waits for a snapshot, and a forgotten user."""
_QUICK_SNAPSHOT_SECONDS = 0.1
"""Requests wait during a snapshot. So one that takes longer lengthens both waits in step."""
_log = logging.getLogger("streambandit")


class Store:
    """One call at a time. If `commit` fails, the engine is ahead of the disk until `restore`."""

    engine: Engine

    def __init__(self, state: Path, outcomes: Path | None) -> None:
        self.state = state
        self._snapshot_due, self._slowness, self._has_failed = math.inf, 1.0, False
        with ExitStack() as stack:
            stack.enter_context(locked(state, with_journal=True))
            remove_drafts(state)
            self._outcomes = (
                stack.enter_context(closing(OutcomeLog(outcomes))) if outcomes else None
            )
            self._journal = Journal(state)
            stack.callback(lambda: self._journal.close(is_needed=not self._is_saved))
            self._is_saved, self._checksum = False, checksum_of(state)
            self._opened = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def start(self, open_engine: Callable[[], Engine]) -> None:
        """Bring the state file up to date, and then have it opened or made."""
        if groups := self.restore():
            _log.info("Restored %s from its journal. Commits: %s.", self.state, f"{groups:,}")
        self.engine = open_engine()
        self.snapshot()

    def resume_at(self, epoch_seconds: float) -> None:
        """Before the first commit, which would otherwise age the model by any gap."""
        if warning := self.engine.resume_at(epoch_seconds):
            _log.warning(warning)
            self.snapshot()

    def skip_to(self, epoch_seconds: float) -> None:
        """The wall clock has been set. A replay must not take that for time passing."""
        self.engine.skip_to(epoch_seconds)
        self.snapshot()

    def commit(self, events: Sequence[Event], epoch_seconds: float) -> list[Results]:
        """The results of the windows that have closed by now, and then those of the events."""
        if self._outcomes and self._outcomes.must_begin():
            self.snapshot()
        batch, before = batch_of(events), self.engine.counts
        batch.rows["time"] = epoch_seconds
        results = step(self.engine, batch, epoch_seconds)
        if events or self.engine.counts != before or len(results[0].outcomes):
            self._is_saved = False
            for each in results if self._outcomes else ():
                self._outcomes.append(each.outcomes)  # type: ignore[union-attr]
            decided = with_decisions(batch, results[1].decisions)
            self._journal.append(Group(epoch_seconds, Events.of(decided)))
            seconds = FORGET_SECONDS if (batch.rows["kind"] == FORGET).any() else SNAPSHOT_SECONDS
            self._snapshot_due = min(
                self._snapshot_due, time.monotonic() + seconds * self._slowness
            )
        return results

    def snapshot(self) -> None:
        """If it fails, the journal still holds everything."""
        started, self._has_failed = time.monotonic(), True
        self._snapshot_due = started + SNAPSHOT_SECONDS * self._slowness
        data, mark = self.engine.to_bytes(), self._outcomes.mark() if self._outcomes else None
        self._journal.append(Snapshot(checksum_in(data), mark))
        try:
            with replacing(self.state) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # So that little time passes after the next check.
                self._keep_foreign_file()
        except OSError as error:
            raise unwritable(self.state, error) from None
        self._is_saved, self._checksum = True, checksum_in(data)
        if self._outcomes and not mark:
            # Only now: a new file could pass for the old one at an earlier mark.
            self._outcomes.begin()
            self._journal.append(Snapshot(self._checksum, self._outcomes.mark()))
        self._journal.keep_only_last()
        self._slowness = max((time.monotonic() - started) / _QUICK_SNAPSHOT_SECONDS, 1.0)
        self._snapshot_due, self._has_failed = math.inf, False

    def is_snapshot_due(self) -> bool:
        """At once if the state file was replaced or removed, since the journal is no use alone."""
        is_due = time.monotonic() >= self._snapshot_due
        return is_due or (not self._has_failed and checksum_of(self.state) != self._checksum)

    def _keep_foreign_file(self) -> None:
        target = self.state.resolve()
        if target.exists() and checksum_of(target) != self._checksum:
            names = (target.with_name(f"{target.name}.foreign-{n}") for n in count(1))
            kept = target.rename(next(name for name in names if not name.exists()))
            _log.warning(
                f"Another file was put in the place of {self.state}. It is kept as {kept}, and is "
                "not served. To serve it, stop the API, and then move it back."
            )

    def restore(self) -> int:
        """Make the engine what the disk holds, and snapshot it. Returns the commits replayed."""
        found, commits = self._journal.since(checksum_of(self.state)), 0
        if found is None:
            self._is_saved = True
            return 0
        engine, (snapshot, groups) = Engine.load(self.state), found
        self._checksum = snapshot.checksum
        log = (
            self._outcomes if self._outcomes and self._outcomes.rewind(snapshot.outcomes) else None
        )
        for group in groups:
            commits += 1
            for results in step(engine, group.events.batch(), group.time):
                if log:
                    log.write(results.outcomes)
        if log:
            log.cut()
        self.engine = engine
        self.snapshot()
        return commits


def step(engine: Engine, batch: Batch, epoch_seconds: float) -> list[Results]:
    engine.list_finished()
    return [engine.follow_wall_clock(epoch_seconds), engine.process(batch)]
