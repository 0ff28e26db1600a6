"""The interface on confluent-kafka, which wraps librdkafka."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec, ResourceType

from streambandit.errors import InputError
from streambandit.kafka.clients import interface
from streambandit.kafka.clients.interface import (
    BEGINNING,
    REQUEST_SECONDS,
    Batch,
    Place,
    Progress,
    Record,
)
from streambandit.kafka.connection import AccessError, BrokerError, Connection

PRODUCER_TUNING = {
    "linger.ms": 5,
    "retry.backoff.ms": 5,
}
CONSUMER_TUNING = {
    "fetch.wait.max.ms": 100,
    "max.partition.fetch.bytes": 4 * 1024 * 1024,
    "fetch.queue.backoff.ms": 10,
}
_FORBIDDEN = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.POLICY_VIOLATION,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}

# Without a logger of its own, librdkafka writes to standard error.
_silence = logging.getLogger("confluent_kafka")
_silence.addHandler(logging.NullHandler())
_silence.propagate = False


@contextmanager
def _our_errors() -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() in _FORBIDDEN:
            raise AccessError(error.str()) from exception
        raise BrokerError(error.str()) from exception


class ConfluentReader:
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self._starts: dict[Place, int] = {}

    def add(self, place: Place, offset: int = BEGINNING) -> None:
        self._starts[place] = offset
        self._consumer.incremental_assign([TopicPartition(*place, offset)])

    def remove(self, place: Place) -> None:
        self._consumer.incremental_unassign([TopicPartition(*place)])

    def poll(self, seconds: float) -> dict[Place, list[Record]]:
        fetched: dict[Place, list[Record]] = {}
        with _our_errors():
            # consume() would wait for a full batch.
            first = self._consumer.poll(seconds)
            if first is None:
                return fetched
            messages = [first, *self._consumer.consume(interface.POLL_RECORDS - 1, 0)]
            for error in filter(None, map(Message.error, messages)):
                raise KafkaException(error)
        # A loop in Python would cost as much as the engine does.
        fields = (Message.topic, Message.partition, Message.key, Message.value, Message.offset)
        topics, partitions, *columns = (map(field, messages) for field in fields)
        records = map(Record, *columns, map(itemgetter(1), map(Message.timestamp, messages)))
        for place, run in groupby(zip(topics, partitions, strict=True)):
            fetched.setdefault(place, []).extend(islice(records, len(list(run))))
        return fetched

    def position(self, place: Place) -> int | None:
        # librdkafka knows no position until it has read something.
        (found,) = self._consumer.position([TopicPartition(*place)])
        position = max(found.offset, self._starts[place])
        return position if position >= 0 else None

    def close(self) -> None:
        self._consumer.close()


class ConfluentWriter:
    def __init__(self, producer: Any, client: "ConfluentClient") -> None:
        self._producer = producer
        self._client = client

    def write(self, batches: Sequence[Batch]) -> None:
        failures = []

        def note(error: KafkaError | None, _: object) -> None:
            if error:
                failures.append(error)

        with _our_errors():
            for batch in batches:
                self._send(batch, on_delivery=note)
            self._producer.flush()
            if failures:
                raise KafkaException(failures[0])

    def commit(self, batches: Sequence[Batch], progress: Progress | None = None) -> dict[str, int]:
        first_offsets: dict[str, int] = {}

        def note(error: KafkaError | None, message: Any) -> None:
            first_offsets.setdefault(message.topic(), message.offset())

        with _our_errors():
            self._producer.begin_transaction()
            for topic, partition, records in batches:
                self._send(Batch(topic, partition, records[:1]), on_delivery=note)
                self._send(Batch(topic, partition, records[1:]))
            if progress:
                self._producer.send_offsets_to_transaction(
                    [TopicPartition(*progress.place, progress.offset)],
                    self._client.outsider_of(progress.group),
                    interface.TRANSACTION_SECONDS,
                )
            self._producer.commit_transaction(interface.TRANSACTION_SECONDS)
        return first_offsets

    def _send(self, batch: Batch, on_delivery: object = None) -> None:
        produce, topic = self._producer.produce, batch.topic
        partition = -1 if batch.partition is None else batch.partition
        for key, value in batch.records:
            try:
                produce(topic, value, key, partition, on_delivery)
            except BufferError:
                self._producer.flush()
                produce(topic, value, key, partition, on_delivery)

    def close(self) -> None:
        # The producer itself goes with its last reference, once no thread is inside it.
        with suppress(KafkaException):
            self._producer.purge(blocking=False)


class ConfluentMember:
    def __init__(self, consumer: Any, topic: str) -> None:
        self.share: frozenset[int] | None = None
        self._consumer = consumer
        consumer.subscribe(
            [topic], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
        )

    def _assigned(self, consumer: Any, partitions: list[Any]) -> None:
        for partition in partitions:
            partition.offset = OFFSET_END
        consumer.assign(partitions)
        consumer.pause(partitions)
        self.share = frozenset(each.partition for each in partitions)

    def _revoked(self, *_: object) -> None:
        self.share = None

    def _lost(self, *_: object) -> None:
        self.share = frozenset()

    def poll(self, seconds: float) -> None:
        with _our_errors():
            message = self._consumer.poll(seconds)
            if message is not None and message.error():
                raise KafkaException(message.error())

    def close(self) -> None:
        with suppress(KafkaException):
            self._consumer.close()


class ConfluentClient:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._outsiders: dict[str, object] = {}
        complaints: list[KafkaError] = []
        probe = self._open(AdminClient, {"error_cb": complaints.append})
        try:
            probe.list_topics(timeout=interface.CONNECT_SECONDS)
        except KafkaException as error:
            probe.poll(0)
            causes = [each for each in complaints if each.code() != KafkaError._ALL_BROKERS_DOWN]
            raise connection.unreachable([each.str() for each in (*causes, *error.args)]) from error
        self._admin = self._open(AdminClient, {})

    def _open(self, kind: Any, settings: Mapping[str, object]) -> Any:
        connection = self._connection
        try:
            return kind({**_common_settings(connection), **settings, **connection.settings})
        except KafkaException as error:
            reason = connection.without_secrets(error.args[0].str())
            raise InputError(f"confluent-kafka refuses the client settings: {reason}") from None

    def _consumer(self, group: str, settings: Mapping[str, object]) -> Any:
        fixed = {
            "group.id": group,
            "isolation.level": "read_committed",
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
        }
        return self._open(Consumer, {**fixed, **settings})

    def reader(self, group: str) -> ConfluentReader:
        return ConfluentReader(self._consumer(group, CONSUMER_TUNING))

    def member(self, group: str, topic: str) -> ConfluentMember:
        timing = {
            "session.timeout.ms": int(interface.SESSION_SECONDS * 1000),
            "heartbeat.interval.ms": int(interface.HEARTBEAT_SECONDS * 1000),
        }
        return ConfluentMember(self._consumer(group, timing), topic)

    def outsider_of(self, group: str) -> object:
        """Group metadata with no generation, so that a rebalance does not fail a commit."""
        if group not in self._outsiders:
            consumer = self._consumer(group, {})
            self._outsiders[group] = consumer.consumer_group_metadata()
            consumer.close()
        return self._outsiders[group]

    def writer(self, transactional_id: str | None = None) -> ConfluentWriter:
        timeout_ms = int(interface.TRANSACTION_SECONDS * 1000)
        settings = {"partitioner": "murmur2_random", "enable.idempotence": True, **PRODUCER_TUNING}
        if not transactional_id:
            settings["message.timeout.ms"] = timeout_ms
            return ConfluentWriter(self._open(Producer, settings), self)
        settings |= {"transactional.id": transactional_id, "transaction.timeout.ms": timeout_ms}
        producer = self._open(Producer, settings)
        with _our_errors():
            producer.init_transactions(REQUEST_SECONDS)
        return ConfluentWriter(producer, self)

    def partition_counts(self, topics: Collection[str]) -> dict[str, int]:
        counts = {}
        with _our_errors():
            for name in topics:
                topic = self._admin.list_topics(name, timeout=REQUEST_SECONDS).topics[name]
                if topic.error is None:
                    counts[name] = len(topic.partitions)
                elif topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise KafkaException(topic.error)
        return counts

    def create_topic(
        self, topic: str, partitions: int, replicas: int | None, settings: Mapping[str, str]
    ) -> None:
        wanted = NewTopic(topic, partitions, replicas or -1, config=dict(settings))
        with _our_errors():
            try:
                self._admin.create_topics([wanted], request_timeout=REQUEST_SECONDS)[topic].result()
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise

    def topic_settings(self, topic: str) -> dict[str, str]:
        resource = ConfigResource(ResourceType.TOPIC, topic)
        with _our_errors():
            answers = self._admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)
            return {name: entry.value for name, entry in answers[resource].result().items()}

    def first_offset(self, place: Place) -> int:
        return self._offsets([place], OffsetSpec.earliest(), committed=False)[place]

    def end_offsets(self, places: Collection[Place], committed: bool = False) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.latest(), committed)

    def _offsets(self, places: Collection[Place], spec: Any, committed: bool) -> dict[Place, int]:
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        wanted = {TopicPartition(*place): spec for place in places}
        with _our_errors():
            answers = self._admin.list_offsets(
                wanted, isolation_level=level, request_timeout=REQUEST_SECONDS
            )
            return {
                (at.topic, at.partition): found.result().offset for at, found in answers.items()
            }

    def delete_before(self, place: Place, offset: int) -> None:
        wanted = [TopicPartition(*place, offset)]
        with _our_errors():
            (answer,) = self._admin.delete_records(wanted, request_timeout=REQUEST_SECONDS).values()
            answer.result()

    def close(self) -> None:
        """librdkafka closes with its last reference."""


def _common_settings(connection: Connection) -> dict[str, object]:
    settings = {
        "bootstrap.servers": ",".join(connection.addresses),
        "client.id": "streambandit",
        "logger": _silence,
        "log_level": 0,
        "allow.auto.create.topics": False,
        "reconnect.backoff.max.ms": 1000,
        "socket.nagle.disable": True,
        "security.protocol": connection.security_protocol,
        "ssl.ca.location": connection.tls_ca and str(connection.tls_ca),
        "ssl.certificate.location": connection.tls_certificate and str(connection.tls_certificate),
        "ssl.key.location": connection.tls_key and str(connection.tls_key),
        "sasl.mechanism": connection.sasl_user and connection.sasl_mechanism,
        "sasl.username": connection.sasl_user,
        "sasl.password": connection.sasl_password,
    }
    return {name: value for name, value in settings.items() if value is not None}
