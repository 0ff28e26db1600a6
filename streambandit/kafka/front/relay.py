"""The backing that sends requests to the workers, and waits for their decisions."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from threading import Event as Signal

import msgspec
from prometheus_client import Metric

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.kafka.changelog.log import Manifest
from streambandit.kafka.clients.interface import Place, Reader, Record
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.front.fallback import fall_back
from streambandit.kafka.front.outbox import RETRY_SECONDS, Outbox
from streambandit.kafka.topics import await_topic
from streambandit.kafka.watchdog import Watched
from streambandit.kafka.worker.routing import Rejected
from streambandit.stream.counts import Counts
from streambandit.stream.events import Arrival, DecisionEvent, Event, Reward
from streambandit.stream.joining.rules import Rules
from streambandit.web.api.backing import Reply, Waiting, send_replies
from streambandit.web.api.bodies import Answer
from streambandit.web.metrics import Metrics, Totals
from streambandit.web.prometheus import counters, gauge
from streambandit.web.status import Status, why_stuck

ACKNOWLEDGE_SECONDS = 5.0
GRACE_SECONDS = 0.1
"""A fallback waits this long for Kafka to have it, so that its reward cannot come first."""
_log = logging.getLogger("streambandit")


class Relay:
    def __init__(
        self,
        deployment: Deployment,
        arms: Sequence[str],
        deadline_seconds: float,
        check_manifest: Callable[[Manifest], None],
    ) -> None:
        self.metrics = Metrics()
        self._deployment, self._check_manifest = deployment, check_manifest
        self._arms, self._deadline_seconds = arms, deadline_seconds
        self._outbox = Outbox(deployment.client, deployment.topics.events)
        self._rules = Rules()
        self._waiting: dict[tuple[str, float | None], Waiting[None]] = {}
        """By id and time, since one request's late decision may not suit its retry."""
        self._trouble: str | None = "The API has not yet found its deployment."
        self._fallbacks = self._unrecorded = 0
        self._looped_at, self._last_time = time.monotonic(), 0.0

    # In the routes' thread.

    async def take(self, event: Event) -> Reply:
        now = time.time()
        event.time = self._last_time = now if now != self._last_time else now + 1e-6
        if isinstance(event, Arrival):
            return await self._choose(event)
        trouble = self._outbox.trouble if self._outbox.has_topic.is_set() else self._trouble
        if not (trouble or self._outbox.is_full):
            if (
                isinstance(event, Reward)
                and not self._rules.low <= event.reward <= self._rules.high
            ):
                try:
                    self._rules.refuse_reward(event.reward)
                except InputError as error:
                    return error
            if await _is_done_within(self._outbox.put(event), ACKNOWLEDGE_SECONDS):
                self.metrics.note(1, Totals(Counts(rewards=int(isinstance(event, Reward)))))
                return None
        cause = trouble or "Kafka did not confirm it in time."
        return StreambanditError("It may not be stored.", cause, code=Code.UNAVAILABLE)

    async def _choose(self, arrival: Arrival) -> Reply:
        started, key, is_sent = (
            time.monotonic(),
            (arrival.id, arrival.time),
            not self._outbox.is_full,
        )
        future = asyncio.get_running_loop().create_future()
        if is_sent:
            self._waiting[key] = Waiting(None, future, started)
            self._outbox.put(arrival)
            try:
                await _is_done_within(future, self._deadline_seconds)
            finally:
                del self._waiting[key]
        reply = future.result() if future.done() else await self._fall_back(arrival, is_sent)
        if isinstance(reply, Answer):
            self.metrics.note(
                1, Totals(Counts(decisions=1)), latencies=[time.monotonic() - started]
            )
        else:
            self.metrics.note(1, Totals(), rejected=["invalid"])
        return reply

    async def _fall_back(self, arrival: Arrival, is_sent: bool) -> Reply:
        found = fall_back(arrival, self._arms)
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
            await _is_done_within(written, 0.0 if self.why_not_ready() else GRACE_SECONDS)
        return found[0]

    # In the main thread.

    def run(self, is_done: Callable[[], bool]) -> None:
        stopped = Signal()
        writing = Watched(lambda: self._outbox.run(stopped.is_set), [])
        try:
            while not (writing.has_ended or is_done()):
                self._follow(lambda: writing.has_ended or is_done())
            deadline = time.monotonic() + ACKNOWLEDGE_SECONDS
            while len(self._outbox) and not writing.has_ended and time.monotonic() < deadline:
                time.sleep(0.01)
        finally:
            stopped.set()
        writing.result()
        if unsent := len(self._outbox):
            _log.warning("Kafka never took %d events. None was a reward that got 202.", unsent)

    def _follow(self, is_done: Callable[[], bool]) -> None:
        """Read the workers' answers, from the ends of their topics."""
        client, topics = self._deployment.client, self._deployment.topics
        self._looped_at = time.monotonic()
        try:
            ends = await_topic(client, topics.decisions, 0) | await_topic(
                client, topics.rejected, 0
            )
            if not self._outbox.has_topic.is_set():
                self._learn_deployment()
            with closing(client.reader(self._deployment.names.group)) as reader:
                for place, end in ends.items():
                    reader.add(place, end)
                self._read(reader, is_done)
        except BrokerError as error:
            if str(error) != self._trouble:
                _log.warning("%s Until then, the API gives fallbacks.", error)
            self._trouble = str(error)
            time.sleep(RETRY_SECONDS)

    def _learn_deployment(self) -> None:
        manifest = self._deployment.find_manifest()
        if manifest is None:
            raise BrokerError("The deployment has not started. Run `streambandit serve`.")
        manifest.check_events_topic(self._deployment.topics)
        self._check_manifest(manifest)
        self._rules.follow(manifest.rules)
        self._outbox.partitions = manifest.partitions
        self._arms = self._arms or self._deployment.committed_log(0).engine.bandit.arms

    def _read(self, reader: Reader, is_done: Callable[[], bool]) -> None:
        while not is_done():
            found = [
                (waiting, reply)
                for place, records in reader.poll(0.05).items()
                for key, reply in (self._replies(place, records) if self._waiting else ())
                if (waiting := self._waiting.get(key))
            ]
            send_replies([waiting for waiting, _ in found], [reply for _, reply in found])
            self._looped_at, self._trouble = time.monotonic(), None
            self._outbox.has_topic.set()

    def _replies(
        self, place: Place, records: list[Record]
    ) -> Iterator[tuple[tuple[str, float | None], Reply]]:
        for record in records:
            with suppress(msgspec.DecodeError, UnicodeError):  # The topic may be others' too.
                if place[0] == self._deployment.topics.decisions:
                    decision = msgspec.json.decode(record.value or b"", type=DecisionEvent)
                    yield (decision.id, decision.time), Answer.of(decision)
                elif api := (
                    rejected := msgspec.json.decode(record.value or b"", type=Rejected)
                ).api:
                    yield (api.id, api.time), api.decision or api.refusal(rejected.message)

    # For the routes that report.

    def status(self) -> Status:
        facts = {
            "Decisions since start": f"{self.metrics.counts.decisions:,}",
            "Of which fallbacks": f"{self._fallbacks:,}",
            "Events not yet sent": f"{len(self._outbox):,}",
        }
        return Status(f"{self._deployment.names.group}: API status", facts)

    def own_metrics(self) -> Iterator[Metric]:
        yield gauge("unsent_events", "Events that Kafka has yet to take.", len(self._outbox))
        yield from counters(
            [
                ("fallbacks", "Requests that no decision came for in time.", self._fallbacks),
                ("unrecorded_fallbacks", "Those that no worker will hear of.", self._unrecorded),
            ]
        )

    def why_unhealthy(self) -> str | None:
        return why_stuck(self._looped_at)

    def why_not_ready(self) -> str | None:
        return self._trouble or self._outbox.trouble


async def _is_done_within(future: "asyncio.Future[Reply]", seconds: float) -> bool:
    return bool((await asyncio.wait([future], timeout=seconds))[0])
