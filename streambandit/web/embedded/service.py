"""The embedded backing: it commits the waiting requests in groups, and answers them."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from itertools import repeat
from threading import Lock
from typing import TypeVar

from prometheus_client import Metric

from streambandit.errors import Code, InputError, StreambanditError, quoted
from streambandit.limits import MAX_GROUP
from streambandit.model.storage.state_file import pack_sections
from streambandit.stream.changes import Change, Configuration
from streambandit.stream.control.report import Overview
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, DroppedReward, Event, Reward
from streambandit.stream.joining.rules import window_closed
from streambandit.stream.results import Results
from streambandit.wall_clock import WallClock
from streambandit.web.api.backing import Reply, Waiting, resolve
from streambandit.web.api.bodies import Answer
from streambandit.web.embedded.store import Store
from streambandit.web.embedded.vetting import vetted_bandit
from streambandit.web.metrics import Metrics, Totals
from streambandit.web.status import Part, Status, why_stuck

T = TypeVar("T")

TICK_SECONDS = 0.1
RETRY_SECONDS = 1.0
_PAUSE_SECONDS = 0.001
_log = logging.getLogger("streambandit")


class Embedded:
    """Requests are committed in the routes' own thread: a second would contend for the
    interpreter's lock. `run` does what takes long, or happens with no request."""

    def __init__(self, store: Store) -> None:
        self._clock, self._leaps = WallClock(), 0
        store.resume_at(self._clock.now())
        self.metrics = Metrics()
        self._store, self._lock = store, store.lock
        self._waiting: list[Waiting[Event]] = []
        self._looped_at = time.monotonic()
        self._trouble: str | None = None
        self._retry_at, self._maintaining = 0.0, Lock()

    async def take(self, event: Event) -> Reply:
        if self._trouble:
            return self._unavailable()
        loop = asyncio.get_running_loop()
        if not self._waiting:
            self._gathering = loop.create_task(self._gather())
        self._waiting.append(waiting := Waiting(event, loop.create_future(), time.monotonic()))
        return await waiting.reply

    async def _gather(self) -> None:
        """Commit once no more requests are ready to be read, so that they share one flush."""
        while self._waiting:
            count = 0
            while count < len(self._waiting) < MAX_GROUP:
                count = len(self._waiting)
                await asyncio.sleep(0)  # One turn reads a request, and the next handles it.
                await asyncio.sleep(0)
            while not self._lock.acquire(blocking=False):
                await asyncio.sleep(_PAUSE_SECONDS)
            group, self._waiting = self._waiting[:MAX_GROUP], self._waiting[MAX_GROUP:]
            try:
                resolve(group, self._try_commit(group))
            finally:
                self._lock.release()

    def run(self, is_done: Callable[[], bool]) -> None:
        import_module("river.drift")  # Or requests would wait a second, at the first sign of drift.
        while not is_done():
            time.sleep(TICK_SECONDS)
            self.tick()
        with self._maintaining:
            if self._trouble:
                self._store.restore()
            self._store.snapshot()

    def tick(self) -> None:
        """Close the windows that have ended, and take any snapshot that is due."""
        with self._lock:
            self._try_commit([])
        if self._maintaining.acquire(blocking=False):  # Or a model is being replaced.
            try:
                self._maintain()
            finally:
                self._maintaining.release()
        self._looped_at = time.monotonic()

    def _try_commit(self, group: list[Waiting[Event]]) -> Iterable[Reply]:
        try:
            if not self._trouble:
                return self._commit(group)
        except Exception as error:  # Whatever it was, the disk has the last good state.
            self._note_trouble(error)
        return repeat(self._unavailable())

    def _note_trouble(self, error: Exception) -> None:
        self._trouble = str(error) if isinstance(error, StreambanditError) else f"{error!r}."
        _log.warning("%s Requests get 503 until that is mended.", self._trouble)

    def change(self, change: Change) -> None:
        self._between_commits(self._store.change, change, refusal=InputError)

    def model(self) -> bytes:
        with self._lock:
            if self._trouble:
                raise self._unavailable()
            copy = self._store.engine.copy_sections()
        return pack_sections(copy)

    def replace_model(self, data: bytes) -> None:
        engine = self._store.engine
        bandit = vetted_bandit(data, engine.bandit.settings.policy, engine.rules.reward_range)
        with self._maintaining:
            self._store.stage(data)
            self._between_commits(self._store.replace, bandit)
        _log.info("%s now serves the model that was uploaded.", self._store.state)

    def _between_commits(
        self, act: Callable[[T], None], argument: T, refusal: type[Exception] | tuple[()] = ()
    ) -> None:
        """After a `refusal`, the engine is as it was."""
        with self._lock:
            self._try_commit([])
            try:
                if not self._trouble:
                    return act(argument)
            except refusal:
                raise
            except Exception as error:
                self._note_trouble(error)
            raise self._unavailable()

    def configuration(self) -> Configuration:
        return self._store.engine.configuration

    def arms(self) -> list[str]:
        return self._store.engine.bandit.arms

    def overview(self) -> Overview:
        return self._store.engine.overview()

    def _commit(self, group: list[Waiting[Event]]) -> list[Reply]:
        engine, events = self._store.engine, [each.item for each in group]
        before = Totals.of(engine)
        epoch_seconds = self._clock.now()
        if self._clock.leaps > self._leaps:
            self._store.skip_to(epoch_seconds)
            self._leaps = self._clock.leaps
        closed, results = self._store.commit(events, epoch_seconds)
        change, now = Totals.of(engine) - before, time.monotonic()
        if events or change != Totals():
            reasons = [drop.reason for each in (closed, results) for drop in each.dropped_rewards()]
            self.metrics.note(
                len(events),
                change,
                [closed.finished, results.finished],
                [*reasons, *["invalid"] * len(results.refusals)],
                [now - group[row].since for row in results.decisions.rows["row"].tolist()],
            )
        return _replies(engine, events, results)

    def _maintain(self) -> None:
        started = time.monotonic()
        try:
            if self._trouble and started >= self._retry_at:
                self._store.restore()
                _log.info("Requests are stored again.")
                self._trouble = None
            elif not self._trouble and self._store.is_snapshot_due():
                self._store.snapshot()
        except StreambanditError as error:
            if not self._trouble:
                _log.warning("%s The journal grows meanwhile.", error)
            self._retry_at = time.monotonic() + max(RETRY_SECONDS, 3 * (time.monotonic() - started))

    def _unavailable(self) -> StreambanditError:
        return StreambanditError("It was not stored.", self._trouble or "", code=Code.UNAVAILABLE)

    def status(self) -> Status:
        engine, title = self._store.engine, f"{self._store.state.name}: API status"
        return Status(title, {}, engine.bandit.summary(), [Part.of(0, engine)], self.overview())

    def own_metrics(self) -> Iterator[Metric]:
        return iter(())

    def why_unhealthy(self) -> str | None:
        return why_stuck(self._looped_at)

    def why_not_ready(self) -> str | None:
        return self._trouble


def _replies(engine: Engine, events: Sequence[Event], results: Results) -> list[Reply]:
    replies: list[Reply] = [None] * len(events)
    for row, decision in results.by_row(DecisionEvent):
        replies[row] = Answer.of(decision)
    for row, dropped in results.by_row(DroppedReward):
        if isinstance(event := events[row], Reward) and dropped.reason.startswith("other-"):
            field = dropped.reason.removeprefix("other-")
            replies[row] = InputError(
                f"The decision {quoted(event.id)} has no {field} {quoted(getattr(event, field))}.",
                f"Check the id and the {field}.",
                code=Code(dropped.reason),
                field=field,
            )
    for error in results.refusals:
        replies[error.row] = error
    for row, event in enumerate(events):
        if replies[row] is None and isinstance(event, Arrival):  # A retry.
            found = engine.decision(event.id)
            replies[row] = Answer.of(*found) if found else window_closed()
    return replies
