"""The interface on kafka-python."""

import logging
import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from operator import methodcaller
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType, OffsetSpec
from kafka.consumer.subscription_state import ConsumerRebalanceListener
from kafka.net.compat import KafkaNetClient
from kafka.structs import OffsetAndMetadata

from streambandit.errors import InputError
from streambandit.kafka.client_settings import settings_for
from streambandit.kafka.clients import interface
from streambandit.kafka.clients.interface import (
    BEGINNING,
    LONGEST_TRANSACTION_SECONDS,
    TRANSACTION_SECONDS,
    Batch,
    Place,
    Progress,
    Record,
    Topic,
)
from streambandit.kafka.clients.kafka_python_settings import common_settings, passed_settings
from streambandit.kafka.clients.renewal import RenewedAdmin
from streambandit.kafka.connection import Connection
from streambandit.kafka.errors import (
    REFUSALS,
    UNSUPPORTED_COMPRESSION_TYPE,
    BrokerError,
    TooLargeError,
    classify,
)

_RETRY_MS = 50
_MAX_UNSENT = 20_000  # The library itself has no limit.
PRODUCER_TUNING = {
    "linger_ms": 5,
    "batch_size": 131072,
    # Back-to-back transactions always retry once, and the library sleeps this long first.
    "retry_backoff_ms": 5,
    "metrics_enabled": False,
}
CONSUMER_TUNING = {
    "max_poll_records": interface.POLL_RECORDS,
    "max_partition_fetch_bytes": 4 * 1024 * 1024,
    "fetch_max_wait_ms": 100,
    # As in librdkafka. Without the crc32c package the check is most of the cost of reading.
    "check_crcs": False,
    "metrics_enabled": False,
}


class _Complaints(logging.Handler):
    """The library only logs why it could not connect."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith("Bootstrap connection to"):
            self.found.append(
                record.getMessage().partition("failed: ")[2].partition(" (backoff")[0]
            )


# Its debug lines hold the password, and its warnings flood the log in an outage.
_library_log = logging.getLogger("kafka")
_library_log.setLevel(logging.WARNING)
_library_log.addHandler(logging.NullHandler())
_library_log.propagate = False


class _Network(KafkaNetClient):  # type: ignore[misc]
    """The library's connections, mended to outlive a broker and a token."""

    def __init__(self, **settings: object) -> None:
        super().__init__(**settings)
        self._manager.maybe_raise_auth_failure = self._raise_login_failure_once

    def await_ready(self, node_id: object, timeout_ms: float) -> bool:
        """The producer expects False. On an error, it drops the request that it was to send."""
        try:
            return bool(super().await_ready(node_id, timeout_ms))
        except errors.KafkaError:
            self.poll(timeout_ms=_RETRY_MS)
            return False

    def _raise_login_failure_once(self, node_id: object) -> None:
        """The library would never try that broker again, not even with a new token."""
        if failure := self._manager._auth_failures.pop(node_id, None):
            raise failure


@contextmanager
def _our_errors(topic: str | None = None) -> Iterator[None]:
    try:
        yield
    # A client that another thread has closed raises RuntimeError, and a lost partition ValueError.
    except (errors.KafkaError, OSError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise classify(codes_of(error), _describe(error), topic) from None


def codes_of(error: Exception) -> list[int]:
    """The producer gives the cause of a failed transaction only in words."""
    if isinstance(error, errors.UnsupportedCodecError):
        return [UNSUPPORTED_COMPRESSION_TYPE]
    kinds = [type(error), *(getattr(errors, w, None) for w in re.findall(r"\w+Error", str(error)))]
    return [code for kind in kinds if isinstance(code := getattr(kind, "errno", None), int)]


def _describe(error: Exception) -> str:
    """Without the whole request and response, but with the broker's own words."""
    start, _, exchange = str(error).partition("Request '")
    words = re.findall(r"error_message=(['\"])(.+?)\1[,)]", exchange)
    return ": ".join([start.rstrip(": "), *(text for _, text in words[:1])])


class PythonReader:
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def add(self, place: Place, offset: int = BEGINNING) -> None:
        partition = TopicPartition(*place)
        self._consumer.assign([*self._consumer.assignment(), partition])
        if offset == BEGINNING:
            self._consumer.seek_to_beginning(partition)
        else:
            self._consumer.seek(partition, offset)

    def remove(self, place: Place) -> None:
        self._consumer.assign(list(self._consumer.assignment() - {place}))

    def poll(self, seconds: float) -> dict[Place, list[Record]]:
        with _our_errors():
            fetched = self._consumer.poll(timeout_ms=seconds * 1000)
        return {
            place: [Record(each.key, each.value, each.offset, each.timestamp) for each in records]
            for place, records in fetched.items()
        }

    def position(self, place: Place) -> int | None:
        with _our_errors():
            position: int | None = self._consumer.position(TopicPartition(*place), timeout_ms=0)
        return position

    def close(self) -> None:
        self._consumer.close(timeout_ms=1000)


class PythonWriter:
    def __init__(self, open_producer: Callable[[], Any]) -> None:
        self._open_producer, self._producer = open_producer, open_producer()

    def write(self, batches: Sequence[Batch]) -> None:
        try:
            with _our_errors():
                self._deliver(batches)
        except TooLargeError:  # The producer would give every later record the same error.
            self.close()
            self._producer = self._open_producer()
            raise

    def commit(self, batches: Sequence[Batch], progress: Progress | None = None) -> dict[str, int]:
        with _our_errors():
            self._producer.begin_transaction()
            first_offsets = self._deliver(batches)
            if progress:
                offsets = {
                    TopicPartition(*place): OffsetAndMetadata(offset, "", -1)
                    for place, offset in progress.offsets.items()
                }
                self._producer.send_offsets_to_transaction(offsets, progress.group)
            self._producer.commit_transaction()
        return first_offsets

    def is_stuck(self) -> bool:
        return False

    def _deliver(self, batches: Sequence[Batch]) -> dict[str, int]:
        send = self._producer.send
        first_receipts: dict[str, Any] = {}
        unsettled: dict[str, list[Any]] = {}
        try:
            for topic, partition, records in batches:
                receipts = unsettled.setdefault(topic, [])
                for key, value in records:
                    receipts.append(send(topic, value, key, partition=partition))
                    first_receipts.setdefault(topic, receipts[-1])
                    if len(receipts) == _MAX_UNSENT:
                        self._settle(unsettled)
        except errors.KafkaError:
            _raise_first_failure(unsettled)
            with _our_errors(topic):
                raise
        self._settle(unsettled)
        return {topic: receipt.value.offset for topic, receipt in first_receipts.items()}

    def _settle(self, unsettled: dict[str, list[Any]]) -> None:
        self._producer.flush()
        # Neither flush nor commit can be trusted to raise when a record was refused.
        for receipts in unsettled.values():
            for receipt in receipts:
                if not receipt.succeeded():
                    _raise_first_failure(unsettled)
                    receipt.get(timeout=interface.REQUEST_SECONDS)
            receipts.clear()

    def close(self) -> None:
        _close_producer(self._producer)


def _raise_first_failure(unsettled: Mapping[str, list[Any]]) -> None:
    """One refusal fails every record that is still unsent, so it may be any of these topics'."""
    failures = [
        (topic, each.exception)
        for topic, receipts in unsettled.items()
        for each in receipts
        if each.failed()
    ]
    if failures:
        with _our_errors(" or ".join(dict(failures))):
            raise next((error for _, error in failures if codes_of(error)), failures[0][1])


def _close_producer(producer: Any) -> None:
    # close() flushes first, and gives up on closing if that fails.
    producer.flush = lambda timeout=None: None
    producer.close(timeout=0)


class PythonMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: Any, topic: str) -> None:
        self.share: frozenset[int] | None = None
        self._consumer = consumer
        self._topic = topic
        self._heartbeat_code = 0
        self._handle_heartbeat = consumer._coordinator._handle_heartbeat_response
        consumer._coordinator._handle_heartbeat_response = self._note_heartbeat
        consumer.subscribe([topic], listener=self)

    def _note_heartbeat(self, response: Any, sent_at: float) -> None:
        """The library only logs that it was fenced, and keeps its share."""
        self._heartbeat_code = response.error_code
        self._handle_heartbeat(response, sent_at)

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        for partition in assigned:
            self._consumer.seek(partition, 0)
            self._consumer.pause(partition)
        self.share = frozenset(each.partition for each in self._consumer.assignment())

    def on_partitions_revoked(self, revoked: object) -> None:
        self.share = None

    def on_partitions_lost(self, lost: object) -> None:
        self.share = frozenset()

    def poll(self, seconds: float) -> None:
        # The library may miss its first look at the topic, and then deal out no partitions at all.
        if self.share is None and not self._consumer._cluster.partitions_for_topic(self._topic):
            self._consumer._cluster.request_update()
            time.sleep(_RETRY_MS / 1000)
            return
        with _our_errors():
            if self._heartbeat_code in REFUSALS:
                raise errors.for_code(self._heartbeat_code)()
            self._consumer.poll(timeout_ms=seconds * 1000)

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._consumer.close(timeout_ms=2000)


class PythonClient:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        _library_log.addHandler(complaints := _Complaints())
        try:
            self._admin = RenewedAdmin(partial(self._open, KafkaAdminClient), methodcaller("close"))
        except BrokerError as error:
            raise connection.unreachable([*complaints.found, str(error)]) from error
        finally:
            _library_log.removeHandler(complaints)

    def _open(self, kind: Any, **settings: object) -> Any:
        connection = self._connection
        passed = passed_settings(settings_for(connection.settings, "group_id" in settings), kind)
        with _our_errors(), ExitStack() as on_failure:
            # A client that fails to start would leave its thread and sockets behind.
            def open_network(**network_settings: object) -> Any:
                return on_failure.enter_context(closing(_Network(**network_settings)))

            settings = common_settings(connection) | settings | passed
            try:
                opened = kind(**settings, kafka_client=open_network)
            except (errors.KafkaConfigurationError, TypeError, ValueError) as error:
                reason = connection.without_secrets(str(error))
                raise InputError(f"kafka-python refuses the client settings: {reason}") from None
            on_failure.pop_all()
        return opened

    def _consumer(self, **settings: object) -> Any:
        return self._open(
            KafkaConsumer,
            isolation_level="read_committed",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            **CONSUMER_TUNING | settings,
        )

    def reader(self, group: str) -> PythonReader:
        return PythonReader(self._consumer(auto_offset_reset="none"))

    def member(self, group: str, topic: str) -> PythonMember:
        return PythonMember(self._consumer_in(group), topic)

    def _consumer_in(self, group: str) -> Any:
        return self._consumer(
            group_id=group,
            session_timeout_ms=int(interface.SESSION_SECONDS * 1000),
            heartbeat_interval_ms=int(interface.HEARTBEAT_SECONDS * 1000),
        )

    def writer(
        self, transactional_id: str | None = None, timeout_seconds: float = TRANSACTION_SECONDS
    ) -> PythonWriter:
        return PythonWriter(partial(self._producer, transactional_id, timeout_seconds))

    def _producer(self, transactional_id: str | None, timeout_seconds: float) -> Any:
        producer = self._open(
            KafkaProducer,
            transactional_id=transactional_id,
            transaction_timeout_ms=int(timeout_seconds * 1000),
            delivery_timeout_ms=int(LONGEST_TRANSACTION_SECONDS * 1000),
            max_block_ms=int(interface.REQUEST_SECONDS * 1000),
            allow_auto_create_topics=False,
            **PRODUCER_TUNING,
        )
        # The library would split a batch that is too large, and then lose track of its records.
        producer._sender._can_split = lambda batch, error: False
        if transactional_id:
            with _our_errors():
                try:
                    producer.init_transactions()
                except BaseException:
                    _close_producer(producer)
                    raise
        return producer

    def find_topics(self, topics: Collection[str]) -> dict[str, Topic]:
        with self._admin.use() as admin, _our_errors():
            described = admin.describe_topics(list(topics))
        found = {}
        for topic in described:
            error = errors.for_code(topic["error_code"])
            if error is errors.NoError:
                digits = str(topic.get("topic_id") or "").replace("-", "")
                topic_id = digits if digits.strip("0") else None
                found[topic["name"]] = Topic(len(topic["partitions"]), topic_id)
            elif error is not errors.UnknownTopicOrPartitionError:
                with _our_errors(topic["name"]):
                    raise error()
        return found

    def create_topic(
        self, topic: str, partitions: int, replicas: int | None, settings: Mapping[str, str]
    ) -> None:
        shape = {"num_partitions": partitions, "replication_factor": replicas or -1}
        with (
            self._admin.use() as admin,
            _our_errors(topic),
            suppress(errors.TopicAlreadyExistsError),
        ):
            admin.create_topics({topic: shape | {"configs": dict(settings)}})

    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        # describe_configs passes over errors, so a login without the right would see no settings.
        wanted = [ConfigResource(ConfigResourceType.TOPIC, topic) for topic in topics]
        found = {}
        with self._admin.use() as admin, _our_errors():
            manager = admin._manager
            response = manager.run(manager.send, admin._describe_configs_request(wanted))
        for topic in response.results:
            if topic.error_code:
                with _our_errors(topic.resource_name):
                    raise errors.for_code(topic.error_code)()
            found[topic.resource_name] = {each.name: each.value for each in topic.configs}
        return found

    def first_offsets(self, places: Collection[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.EARLIEST, committed=False)

    def end_offsets(self, places: Collection[Place], committed: bool = False) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.LATEST, committed)

    def _offsets(self, places: Collection[Place], spec: Any, committed: bool) -> dict[Place, int]:
        wanted = {TopicPartition(*place): spec for place in places}
        with self._admin.use() as admin, _our_errors():
            found = admin.list_partition_offsets(wanted, isolation_level=int(committed))
        return {place: found[place].offset for place in places}

    def group_offsets(self, group: str) -> dict[Place, int]:
        with self._admin.use() as admin, _our_errors():
            found = admin.list_group_offsets(group)[group]
        return {place: each.offset for place, each in found.items()}

    def stable_offsets(self, group: str, places: Collection[Place]) -> dict[Place, int]:
        """Only a consumer asks the broker for stable ones."""
        wait_ms = interface.REQUEST_SECONDS * 1000
        with closing(self._consumer_in(group)) as consumer, _our_errors():
            found = {
                at: consumer.committed(TopicPartition(*at), timeout_ms=wait_ms) for at in places
            }
        return {place: offset for place, offset in found.items() if offset is not None}

    def delete_before(self, place: Place, offset: int) -> None:
        with self._admin.use() as admin, _our_errors(place[0]):
            admin.delete_records({TopicPartition(*place): offset})

    def close(self) -> None:
        self._admin.close()
