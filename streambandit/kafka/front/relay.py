"""The backing that sends requests to the workers, and waits for their decisions."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from threading import Event as Signal

import msgspec
from msgspec.structs import replace
from prometheus_client import Metric

from streambandit.errors import Code, InputError, StreambanditError, quoted
from streambandit.kafka.checkup import Checkup
from streambandit.kafka.clients.interface import Place, Record
from streambandit.kafka.connection import Connection
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.front.fallback import fall_back
from streambandit.kafka.front.follower import Follower, View
from streambandit.kafka.front.outbox import RETRY_SECONDS, Outbox
from streambandit.kafka.front.owners import IdOwners
from streambandit.kafka.watchdog import Watched, in_background
from streambandit.kafka.worker.routing import Rejected
from streambandit.learning.jit.calls import bytes_of
from streambandit.model.features.vectors import with_lengths
from streambandit.stream.changes import Change, Configuration
from streambandit.stream.control.assignment import is_held_out
from streambandit.stream.control.report import Overview
from streambandit.stream.counts import Counts
from streambandit.stream.events import Arrival, DecisionEvent, Event, Reward
from streambandit.stream.joining.rules import Rules
from streambandit.wall_clock import WallClock
from streambandit.web.api.backing import Reply, Waiting, resolve, send_replies
from streambandit.web.api.bodies import Answer
from streambandit.web.metrics import Metrics, Totals
from streambandit.web.prometheus import counters, gauge
from streambandit.web.status import Status, why_stuck

ACKNOWLEDGE_SECONDS = 5.0
GRACE_SECONDS = 0.1
"""A fallback waits this long for Kafka to have it, so that its reward cannot come first."""
UNREADY_MISSES = 3
UNREADY_SECONDS = 10.0
"""From the last miss. A front that is not ready may get no request that could show it is again."""
_decode_decision = msgspec.json.Decoder(DecisionEvent).decode
_decode_rejected = msgspec.json.Decoder(Rejected).decode
_log = logging.getLogger("streambandit")


class Relay:
    def __init__(
        self,
        deployment: Deployment,
        connection: Connection,
        arms: Sequence[str],
        deadline_seconds: float,
        check: Callable[[Configuration], None],
    ) -> None:
        self.metrics, topics = Metrics(), deployment.topics
        self._deployment, self._deadline_seconds = deployment, deadline_seconds
        self._follower = follower = Follower(deployment, arms, check)
        self._checkup = Checkup(
            connection, (topics.decisions, topics.rejected), lambda: follower.answered_at
        )
        self._outbox = Outbox(deployment.client, topics.events)
        self._rules, self._owners, self._clock = Rules(), IdOwners(), WallClock()
        self._waiting: dict[tuple[str, float | None], Waiting[None]] = {}
        """By id and time, since one request's late decision may not suit its retry."""
        self._trouble: str | None = "The API does not yet read its answers."
        self._fallbacks = self._unrecorded = 0
        self._misses, self._missed_at = 0, -math.inf
        """Deadlines that have passed since a worker last answered in time."""
        self._looped_at = time.monotonic()
        is_held_out(bytes_of(b""), 0.0)  # So that no fallback waits for it to compile.

    # In the routes' thread.

    async def take(self, event: Event) -> Reply:
        event.time = self._clock.now()
        try:
            self._check(event)
        except InputError as error:
            reply: Reply = error
        else:
            reply = await (self._choose(event) if isinstance(event, Arrival) else self._put(event))
        if isinstance(reply, InputError):
            self.metrics.note(1, Totals(), rejected=["invalid"])
        return reply

    def _check(self, event: Event) -> None:
        """For what the workers would refuse too late, or could not know."""
        if isinstance(event, Arrival) and self._owners.is_anothers(event.id, event.user):
            self._rules.refuse_reused_id(bytes_of(event.id.encode()))
        if not (isinstance(event, Reward) and self._outbox.has_topic.is_set()):
            return
        if not self._rules.low <= event.reward <= self._rules.high:
            self._rules.refuse_reward(event.reward)
        if not event.user and self._owners.is_shared(event.id):
            cause = f"Several users have had a decision with the id {quoted(event.id)}."
            raise InputError(cause, "Name the user.", code=Code.ID_IN_USE, field="user")

    async def _put(self, event: Event) -> Reply:
        trouble = self._outbox.trouble if self._outbox.has_topic.is_set() else self._why_cut_off()
        if not (trouble or self._outbox.is_full):
            written = self._outbox.put(event)
            if await _is_done_within(written, ACKNOWLEDGE_SECONDS):
                if not written.result():
                    self.metrics.note(1, Totals(Counts(rewards=int(isinstance(event, Reward)))))
                return written.result()
        cause = trouble or "Kafka did not confirm it in time."
        return StreambanditError("It may not be stored.", cause, code=Code.UNAVAILABLE)

    async def _choose(self, arrival: Arrival) -> Reply:
        waiting = Waiting(None, asyncio.get_running_loop().create_future(), time.monotonic())
        if is_sent := not self._outbox.is_full:
            await self._await_worker(arrival, waiting)
        if waiting.reply.done():
            reply, self._misses = waiting.reply.result(), 0
            if isinstance(reply, Answer) and self._has_blocked(reply):
                reply = await self._fall_back(arrival, is_sent)
        else:
            self._misses, self._missed_at = self._misses + 1, time.monotonic()
            reply = await self._fall_back(arrival, is_sent)
        if isinstance(reply, Answer):
            latencies = [time.monotonic() - waiting.since]
            self.metrics.note(1, Totals(Counts(decisions=1)), latencies=latencies)
        return reply

    def _has_blocked(self, answer: Answer) -> bool:
        """It is a retry's, or its worker had yet to hear of the block."""
        blocked = self._follower.view().overview.configuration.blocked
        return answer.arm in blocked or any(each.arm in blocked for each in answer.ranking or ())

    async def _await_worker(self, arrival: Arrival, waiting: Waiting[None]) -> None:
        def pass_on_refusal(written: "asyncio.Future[Reply]") -> None:
            resolve([waiting], filter(None, [written.result()]))

        self._waiting[arrival.id, arrival.time] = waiting
        self._outbox.put(arrival).add_done_callback(pass_on_refusal)
        try:
            await _is_done_within(waiting.reply, self._deadline_seconds)
        finally:
            del self._waiting[arrival.id, arrival.time]

    async def _fall_back(self, arrival: Arrival, is_sent: bool) -> Reply:
        def count_refusal(written: "asyncio.Future[Reply]") -> None:
            self._unrecorded += bool(written.result())

        view = self._follower.view()
        found = fall_back(arrival, view.fallback_arms, view.overview.configuration)
        if found is None:
            return StreambanditError(
                "No decision came in time, and no arm is left to fall back on.",
                "Give the API --arms, or list `arms` in the request.",
                code=Code.UNAVAILABLE,
            )
        self._fallbacks += 1
        self._unrecorded += not is_sent
        if is_sent:
            written = self._outbox.put(found[1])
            written.add_done_callback(count_refusal)
            await _is_done_within(written, 0.0 if self._why_cut_off() else GRACE_SECONDS)
        return found[0]

    # In the main thread.

    def run(self, is_done: Callable[[], bool]) -> None:
        stopped = Signal()
        writing = Watched(lambda: self._outbox.run(stopped.is_set), [])
        following = Watched(lambda: self._follower.run(stopped.is_set), [], 1.0)

        def has_ended() -> bool:
            self._looped_at = time.monotonic()
            return writing.has_ended or following.has_ended or is_done()

        try:
            with self._checkup, in_background(self._follower.feed.run):
                while not has_ended():
                    self._read_answers(has_ended)
            deadline = time.monotonic() + ACKNOWLEDGE_SECONDS
            while len(self._outbox) and not writing.has_ended and time.monotonic() < deadline:
                time.sleep(0.01)
        finally:
            stopped.set()
        writing.result()
        with suppress(BrokerError):  # It may be in a call that waits for Kafka.
            following.result()
        if unsent := len(self._outbox):
            _log.warning("Kafka never took %d events. None was a reward that got 202.", unsent)

    def _read_answers(self, is_done: Callable[[], bool]) -> None:
        """From the ends of their topics, and from the start of any partition that is added."""
        follower, opened_at = self._follower, time.monotonic()
        if follower.trouble or not follower.manifest:
            return time.sleep(0.02)
        self._rules.follow(follower.manifest.rules)
        self._outbox.partitions, ends = follower.manifest.partitions, follower.ends
        try:
            with closing(self._deployment.client.reader(self._deployment.names.group)) as reader:
                for place, end in ends.items():
                    reader.add(place, end)
                while not is_done():
                    for place in follower.ends.keys() - ends.keys():
                        reader.add(place, 0)
                        ends = ends | {place: 0}
                    self._deliver(reader.poll(0.05))
                    self._trouble = None
                    self._outbox.has_topic.set()
                    if self._only_misses() and time.monotonic() > opened_at + UNREADY_SECONDS:
                        break  # It may hold stale leaders, and say nothing.
        except BrokerError as error:
            if str(error) != self._trouble:
                _log.warning("The API gives fallbacks until this is mended: %s", error)
            self._trouble = str(error)
            time.sleep(RETRY_SECONDS)
        return None

    def _deliver(self, fetched: dict[Place, list[Record]]) -> None:
        found = [
            (waiting, reply)
            for (topic, _), records in fetched.items()
            for key, reply in self._replies(topic, records)
            if (waiting := self._waiting.get(key))
        ]
        send_replies([waiting for waiting, _ in found], [reply for _, reply in found])

    def _replies(
        self, topic: str, records: list[Record]
    ) -> Iterator[tuple[tuple[str, float | None], Reply]]:
        is_only_ours = self._deployment.names.owns(topic)
        for record in records:
            with suppress(msgspec.DecodeError, UnicodeError):  # The topic may be others' too.
                if topic == self._deployment.topics.decisions:
                    decision = _decode_decision(record.value or b"")
                    is_awaited = (decision.id, decision.time) in self._waiting
                    if is_awaited or is_only_ours:
                        self._owners.note(decision.id, decision.user)
                    if is_awaited:
                        yield (decision.id, decision.time), Answer.of(decision)
                elif self._waiting and (rejected := _decode_rejected(record.value or b"")).api:
                    api = rejected.api
                    yield (api.id, api.time), api.decision or api.refusal(rejected.message)

    # For the routes that report and change.

    def change(self, change: Change) -> None:
        view, feed = self._view(), self._follower.feed
        view.overview.configuration.after(change := replace(change, time=self._clock.now()))
        with_lengths(dict(view.vector_lengths), change.features.values())
        feed.send(change)
        deadline = time.monotonic() + ACKNOWLEDGE_SECONDS
        while (
            not feed.has(change) and time.monotonic() < deadline
        ):  # So that it holds here at once.
            time.sleep(0.01)

    def configuration(self) -> Configuration:
        return self.overview().configuration

    def arms(self) -> list[str]:
        return self._view().arms

    def overview(self) -> Overview:
        return self._view().overview

    def _view(self) -> View:
        if not self._follower.manifest:
            raise StreambanditError(self._follower.trouble or "", code=Code.UNAVAILABLE)
        return self._follower.view()

    def status(self) -> Status:
        facts = {
            "Decisions since start": f"{self.metrics.counts.decisions:,}",
            "Of which fallbacks": f"{self._fallbacks:,}",
            "Events not yet sent": f"{len(self._outbox):,}",
        }
        overview = self.overview() if self._follower.manifest else None
        return Status(f"{self._deployment.names.group}: API status", facts, overview=overview)

    def own_metrics(self) -> Iterator[Metric]:
        yield gauge("unsent_events", "Events that Kafka has yet to take.", len(self._outbox))
        yield from counters(
            [
                ("fallbacks", "Requests that no decision came for in time.", self._fallbacks),
                ("unrecorded_fallbacks", "Those that no worker will hear of.", self._unrecorded),
                (
                    "shared_ids",
                    "Ids that several users got a decision for.",
                    self._owners.shared_ids,
                ),
            ]
        )

    def why_unhealthy(self) -> str | None:
        return why_stuck(self._looped_at) or self._checkup.why_unhealthy()

    def why_not_ready(self) -> str | None:
        if not self._why_cut_off() and self._only_misses():
            return (
                f"No decision came in time for the last {self._misses:,} requests. "
                "Check the workers, this machine's clock, and --deadline."
            )
        return self._why_cut_off()

    def _why_cut_off(self) -> str | None:
        return self._follower.trouble or self._trouble or self._outbox.trouble

    def _only_misses(self) -> bool:
        is_recent = time.monotonic() < self._missed_at + UNREADY_SECONDS
        return is_recent and self._misses >= UNREADY_MISSES


async def _is_done_within(future: "asyncio.Future[Reply]", seconds: float) -> bool:
    return bool((await asyncio.wait([future], timeout=seconds))[0])
