"""The embedded backing: it commits the waiting requests in groups, and answers them."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from itertools import repeat

from prometheus_client import Metric

from streambandit.errors import Code, InputError, StreambanditError, quoted
from streambandit.limits import MAX_GROUP
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, DroppedReward, Event, Reward
from streambandit.stream.joining.rules import window_closed
from streambandit.stream.results import Results
from streambandit.wall_clock import WallClock
from streambandit.web.api.backing import Reply, Waiting, resolve
from streambandit.web.api.bodies import Answer
from streambandit.web.embedded.store import Store
from streambandit.web.metrics import Metrics, Totals
from streambandit.web.status import Part, Status, why_stuck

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
        self._retry_at = 0.0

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
        if self._trouble:
            self._store.restore()
        self._store.snapshot()

    def tick(self) -> None:
        """Close the windows that have ended, and take any snapshot that is due."""
        with self._lock:
            self._try_commit([])
        self._maintain()
        self._looped_at = time.monotonic()

    def _try_commit(self, group: list[Waiting[Event]]) -> Iterable[Reply]:
        try:
            if not self._trouble:
                return self._commit(group)
        except Exception as error:  # Whatever it was, the disk has the last good state.
            self._trouble = str(error) if isinstance(error, StreambanditError) else f"{error!r}."
            _log.warning("%s Requests get 503 until that is mended.", self._trouble)
        return repeat(self._unavailable())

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
        return Status(title, {}, engine.bandit.summary(), [Part.of(0, engine)], engine.rules)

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
