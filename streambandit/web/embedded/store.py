"""An engine whose every step is on the disk before anyone hears of it."""

import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import count
from pathlib import Path
from threading import Lock
from typing import BinaryIO, Self

from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.errors import InputError
from streambandit.model.batch import Batch
from streambandit.model.fields import FORGET
from streambandit.model.storage.files import locked, remove_drafts, replacing, unwritable
from streambandit.model.storage.state_file import Copy, checksum_of, write_sections
from streambandit.stream.changes import Change
from streambandit.stream.columns import Events, batch_of, with_decisions
from streambandit.stream.engine import Engine
from streambandit.stream.events import Event
from streambandit.stream.results import Results
from streambandit.web.embedded.arena import Arena
from streambandit.web.embedded.journal import (
    Group,
    Journal,
    Leap,
    ModelPiece,
    Replacement,
    Rotation,
    Snapshot,
    Step,
)
from streambandit.web.embedded.outcomes import Mark, OutcomeLog
from streambandit.web.embedded.vetting import opened

SNAPSHOT_SECONDS, FORGET_SECONDS = 10.0, 1.0
"""How long a request waits for a snapshot, and a forgotten user or a change."""
_QUICK_SNAPSHOT_SECONDS = 0.1
"""Of the processor's time. A snapshot that takes more lengthens both waits in step."""
_SYNC_BYTES = 4 << 20
"""The journal's flush may wait for all that is being flushed, so the state goes in such steps."""
_PIECE_BYTES = 1 << 19
_BETWEEN_TRIMS_SECONDS = 0.005
"""Long enough for waiting requests to find the lock free."""
_log = logging.getLogger("streambandit")


class Store:
    """Hold `lock` for `commit`, `skip_to`, `change` and `replace`. If one of those fails, the
    engine is ahead of the disk: call none until `restore`. Make the other calls one at a time.
    """

    engine: Engine

    def __init__(self, state: Path, outcomes: Path | None) -> None:
        self.state, self.lock = state, Lock()
        self._is_ahead, self._is_rotating, self._copy_bytes = False, False, 0
        self._changes, self._saved_changes = 0, -1  # The journal is needed while they differ.
        self._snapshot_due, self._slowness, self._has_failed = math.inf, 1.0, False
        with ExitStack() as stack:
            stack.enter_context(locked(state, with_journal=True))
            remove_drafts(state)
            self._outcomes = (
                stack.enter_context(closing(OutcomeLog(outcomes))) if outcomes else None
            )
            self._journal = Journal(state)
            stack.callback(
                lambda: self._journal.close(is_needed=self._changes != self._saved_changes)
            )
            self._checksum = checksum_of(state)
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
        self.engine.log_new_arms()
        self.snapshot()
        self._slowness = 1.0  # That one may have had to compile.

    def resume_at(self, epoch_seconds: float) -> None:
        """Before the first commit, which would otherwise age the model by any gap."""
        if warning := self.engine.resume_at(epoch_seconds):
            _log.warning(warning)
            self.snapshot()

    def skip_to(self, epoch_seconds: float) -> None:
        """The wall clock has been set. A replay must not take that for time passing."""
        self._is_ahead, leap = True, Leap(self.engine.clock, epoch_seconds)
        self._record(leap, apply(self.engine, leap), SNAPSHOT_SECONDS)
        self._is_ahead = False

    def change(self, change: Change) -> None:
        """An `InputError` leaves all as it was."""
        self._is_ahead, change = True, replace(change, time=self.engine.clock)
        try:
            self.engine.change(change)
        except InputError:
            self._is_ahead = False
            raise
        self._record(change, [], FORGET_SECONDS)
        self._is_ahead = False

    def stage(self, data: bytes) -> None:
        """Journal a state, for `replace`. No snapshot may come between the two."""
        for start in range(0, len(data), _PIECE_BYTES):
            with self.lock:
                self._record(ModelPiece(start, data[start : start + _PIECE_BYTES]), [], 0.0)
            time.sleep(_BETWEEN_TRIMS_SECONDS)

    def replace(self, bandit: Bandit) -> None:
        """`bandit` is that of the state which was staged."""
        self._is_ahead = True
        self.engine.replace_bandit(bandit)
        self._record(Replacement(self.engine.clock), [], 0.0)
        self._is_ahead = False

    def commit(self, events: Sequence[Event], epoch_seconds: float) -> list[Results]:
        """The results of the windows that have closed by now, and then those of the events."""
        self._is_ahead = True
        batch, before = batch_of(events), self.engine.counts
        if self._outcomes and self.engine.rules.control:
            self._outcomes.require("control")
        if self._outcomes and batch.rows["others"].any():
            self._outcomes.require("candidates")
        self._follow_rotation()
        batch.rows["time"] = epoch_seconds
        results = step(self.engine, batch, epoch_seconds)
        if events or self.engine.counts != before or len(results[0].outcomes):
            decided = with_decisions(batch, results[1].decisions)
            seconds = FORGET_SECONDS if (batch.rows["kind"] == FORGET).any() else SNAPSHOT_SECONDS
            self._record(Group(epoch_seconds, Events.of(decided)), results, seconds)
        self._is_ahead = False
        return results

    def _record(self, change: Step, results: list[Results], wait_seconds: float) -> None:
        self._changes += 1
        if self._outcomes:
            for each in results:
                self._outcomes.append(each.outcomes)
        self._journal.append(change)
        self._snapshot_within(wait_seconds)

    def _snapshot_within(self, seconds: float) -> None:
        self._snapshot_due = min(self._snapshot_due, time.monotonic() + seconds * self._slowness)

    def _follow_rotation(self) -> None:
        if (log := self._outcomes) and (self._is_rotating or log.must_begin()):
            self._is_rotating = True
            log.sync()
            # First, or after a crash the new file could pass for the old one at an earlier mark.
            self._journal.append(Rotation(None))
            log.begin()
            mark = log.mark()
            log.sync()
            self._journal.append(Rotation(mark))
            self._is_rotating = False

    def snapshot(self) -> None:
        """Commits wait only for the copy. If it fails, the journal still holds everything."""
        started, self._has_failed = time.thread_time(), True
        try:
            arena = Arena(self._copy_bytes * 9 // 8)  # The model may have grown.
            with self.lock:
                if self._is_ahead:
                    return
                self._snapshot_due = math.inf
                self._follow_rotation()
                mark = self._outcomes.mark() if self._outcomes else None
                changes, serial = self._changes, self._journal.cut()
                copy = self.engine.copy_sections(arena.copy)
            self._copy_bytes = arena.wanted_bytes
            self._replace_state(copy, mark, serial)
            self._saved_changes = changes
            while self._trim_journal():
                time.sleep(_BETWEEN_TRIMS_SECONDS)
        except BaseException:
            with self.lock:
                self._snapshot_within(SNAPSHOT_SECONDS)
            raise
        self._slowness = max((time.thread_time() - started) / _QUICK_SNAPSHOT_SECONDS, 1.0)
        self._has_failed = False

    def _replace_state(self, copy: Copy, mark: Mark | None, serial: int) -> None:
        if self._outcomes:
            self._outcomes.sync()
        try:
            with replacing(self.state) as file:
                checksum = write_sections(partial(_write_synced, file), copy)
                file.flush()
                os.fsync(file.fileno())  # So that little time passes after the check below.
                with self.lock:
                    self._journal.append(Snapshot(checksum, mark, serial))
                self._keep_foreign_file()
        except OSError as error:
            raise unwritable(self.state, error) from None
        self._checksum = checksum

    def _trim_journal(self) -> bool:
        with self.lock:
            return self._journal.trim()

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
        checksum, commits = checksum_of(self.state), 0
        if (replay := self._journal.since(checksum)) is None:
            self._saved_changes = self._changes
            return 0
        engine, self._checksum = Engine.load(self.state), checksum
        log = self._outcomes if self._outcomes and self._outcomes.rewind(replay.outcomes) else None
        upload = bytearray()
        for serial, change in replay.steps:
            commits += 1
            if isinstance(change, ModelPiece):
                upload[change.start :] = change.data
                continue
            for results in apply(engine, change, upload):
                if log and serial > replay.marked_at:
                    log.write(results.outcomes)
        if log:
            log.cut()
        engine.log_new_arms()
        self.engine, self._is_ahead = engine, False
        self.snapshot()
        return commits


def apply(
    engine: Engine, change: Group | Leap | Change | Replacement, upload: bytes | bytearray = b""
) -> list[Results]:
    if isinstance(change, Group):
        return step(engine, change.events.batch(), change.time)
    # A tick that closed no window moved the clock too, and is not in the journal.
    start = change.start if isinstance(change, Leap) else change.time
    results = [] if start is None else [engine.follow_wall_clock(start)]
    if isinstance(change, Leap):
        engine.skip_to(change.time)
    elif isinstance(change, Change):
        engine.change(change)
    else:
        engine.replace_bandit(opened(bytes(upload)))
    return results


def _write_synced(file: BinaryIO, piece: memoryview) -> None:
    if file.write(piece) > file.tell() % _SYNC_BYTES:
        os.fsync(file.fileno())


def step(engine: Engine, batch: Batch, epoch_seconds: float) -> list[Results]:
    engine.list_finished()
    engine.answer_retries()
    return [engine.follow_wall_clock(epoch_seconds), engine.process(batch)]
