"""Everything that `ingest` does. One process leads, since only one reader can put all partitions
in time order, and the others stand by."""

import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import islice

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streambandit.errors import InputError
from streambandit.kafka.checkup import Checkup
from streambandit.kafka.clients.interface import Member, Record
from streambandit.kafka.connection import Connection
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import BrokerError, RegistryError
from streambandit.kafka.ingest.mapping import Mapper
from streambandit.kafka.ingest.merging import Rows
from streambandit.kafka.ingest.session import Session, Shared
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import await_topic, create_missing
from streambandit.kafka.watchdog import in_background
from streambandit.web.app import build_app
from streambandit.web.prometheus import counters, gauge
from streambandit.web.server import Server
from streambandit.web.status import Status, why_stuck

RETRY_SECONDS = 2.0
"""Long enough for a leader that was fenced to learn that it leads no more."""
_ROUND_SECONDS, _PREVIEW_SEARCH = 0.1, 10_000
_log = logging.getLogger("streambandit")


class Ingest:
    def __init__(self, shared: Shared, connection: Connection) -> None:
        self.metrics = shared.metrics
        self._shared, self._topics = shared, shared.names.topics
        self._checkup = Checkup(connection, shared.mapper.topics, lambda: shared.answered_at)
        self._member: Member | None = None
        self._error: Exception | None = None
        self._is_leading = False

    def run(
        self,
        should_stop: Callable[[], bool],
        http: str | None,
        shape: tuple[int | None, int | None],
    ) -> None:
        """`shape` is the partitions and the replicas of topics that have to be created."""
        shared, topics = self._shared, self._topics
        with ExitStack() as stack:
            server = stack.enter_context(Server(http, "--http")) if http else None
            _check_sources(Deployment(shared.client, shared.names), shared.mapper)
            create_missing(shared.client, [topics.events, topics.rejected], *shape)
            stack.enter_context(in_background(self._stay_in_group))
            if server:
                stack.enter_context(self._checkup)
                stack.enter_context(server.answering(build_app(self)))
                _log.info("The status page is at %s", server.url)
            while not should_stop():
                self._stand_by(should_stop)
                if not should_stop():
                    self._lead(should_stop)

    @property
    def _share(self) -> frozenset[int] | None:
        """Of the events topic. Whoever has its first partition leads."""
        if self._error:
            raise self._error
        return member.share if (member := self._member) else None

    def _stay_in_group(self, is_done: Callable[[], bool]) -> None:
        client, group = self._shared.client, self._shared.names.ingest_group
        while not (is_done() or self._error):
            try:
                with closing(client.member(group, self._topics.events)) as self._member:
                    while not is_done():
                        self._member.poll(_ROUND_SECONDS)
            except BrokerError:  # The main thread reports the outage.
                self._member = None
                time.sleep(RETRY_SECONDS)
            except Exception as error:
                self._error = error

    def _stand_by(self, should_stop: Callable[[], bool]) -> None:
        shared, has_said = self._shared, False
        while not should_stop() and 0 not in ((share := self._share) or ()):
            shared.looped_at, shared.lags = time.monotonic(), {}
            try:
                if shared.looped_at > shared.answered_at + RETRY_SECONDS:
                    shared.client.find_topics([self._topics.events])
                    shared.answered_at = time.monotonic()
                    shared.note_progress()
            except BrokerError as error:
                shared.note_trouble(f"Kafka failed ({error}).")
            if share is not None and not has_said:
                _log.info("Standing by, until it leads the group %s.", shared.names.ingest_group)
                has_said = True
            time.sleep(_ROUND_SECONDS)

    def _lead(self, should_stop: Callable[[], bool]) -> None:
        def goes_on() -> bool:
            """Through a rebalance too: a new leader fences us when it is ready."""
            return not should_stop() and ((share := self._share) is None or 0 in share)

        self._is_leading, self._shared.looped_at = True, time.monotonic()
        try:
            with ExitStack() as stack:
                Session(self._shared, stack, goes_on).run()
        except RegistryError:  # It was told to stop while it waited for the registry.
            pass
        except BrokerError as error:
            self._shared.note_trouble(f"Kafka failed ({error}).")
            gc.collect()  # kafka-python leaves each refused socket to the collector.
            time.sleep(RETRY_SECONDS)
        finally:
            self._is_leading = False

    def why_unhealthy(self) -> str | None:
        is_waiting = self._shared.trouble  # A call to a broker that is down may take long.
        stuck = None if is_waiting else why_stuck(self._shared.looped_at)
        return stuck or self._checkup.why_unhealthy()

    def why_not_ready(self) -> str | None:
        is_member = self._is_leading or ((member := self._member) and member.share is not None)
        return self._shared.trouble or (None if is_member else "ingest is joining its group.")

    def status(self) -> Status:
        shared = self._shared
        facts = {
            "Role": "Leading" if self._is_leading else "Standing by",
            "Events written": f"{self.metrics.records:,}",
            "Filtered out": f"{sum(dict(shared.filtered).values()):,}",
            "Lag": f"{sum(shared.lags.values()):,}",
        }
        return Status(f"{shared.names.ingest_group}: status", facts)

    def own_metrics(self) -> Iterator[Metric]:
        shared = self._shared
        yield gauge("leading", "1 while this ingest does the work.", self._is_leading)
        yield from counters([("skipped_offsets", "Deleted before they were read.", shared.skipped)])
        filtered = CounterMetricFamily("streambandit_filtered", "By `where`.", labels=["topic"])
        for topic in shared.mapper.topics:
            filtered.add_metric([topic], shared.filtered[topic])
        lag = GaugeMetricFamily(
            "streambandit_lag", "Unread offsets.", labels=["topic", "partition"]
        )
        for (topic, partition), unread in shared.lags.items():
            lag.add_metric([topic, str(partition)], unread)
        yield from (filtered, lag)


def _check_sources(deployment: Deployment, mapper: Mapper) -> None:
    found = retry(lambda: deployment.client.find_topics(mapper.topics))
    for topic in (topic for topic in mapper.topics if topic not in found):
        raise InputError(f"There is no topic {topic}.", "Check its name in [[ingest.sources]].")


def preview(
    deployment: Deployment, mapper: Mapper, count: int
) -> Iterator[tuple[str, int, list[Rows]]]:
    """For each topic, how many records were read, and the rows of up to `count` of them."""
    _check_sources(deployment, mapper)
    for topic in mapper.topics:
        parts: list[Rows] = []
        read = 0
        for place in await_topic(deployment.client, topic):
            records: Iterator[Record] = (r for run in deployment.records(place, True) for r in run)
            for record in islice(records, _PREVIEW_SEARCH * (len(parts) < count)):
                read += 1
                parts += filter(len, [mapper.rows(place, [record])])
                if len(parts) >= count:
                    break
        yield topic, read, parts
