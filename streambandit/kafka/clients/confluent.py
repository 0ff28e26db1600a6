"""The interface on confluent-kafka, which wraps librdkafka."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec, ResourceType

from streambandit.errors import InputError
from streambandit.kafka import errors
from streambandit.kafka.client_settings import settings_for
from streambandit.kafka.clients import interface
from streambandit.kafka.clients.interface import (
    BEGINNING,
    LONGEST_TRANSACTION_SECONDS,
    REQUEST_SECONDS,
    TRANSACTION_SECONDS,
    Batch,
    Place,
    Progress,
    Record,
    Topic,
)
from streambandit.kafka.clients.renewal import RenewedAdmin
from streambandit.kafka.connection import Connection
from streambandit.kafka.tokens import Tokens

PRODUCER_TUNING = {
    "linger.ms": 5,
    "retry.backoff.ms": 5,
}
CONSUMER_TUNING = {
    "fetch.wait.max.ms": 100,
    "max.partition.fetch.bytes": 4 * 1024 * 1024,
    "fetch.queue.backoff.ms": 10,
}
# A new client that is asked nothing connects only at its next timer, up to a second later.
_WARM_UP_SECONDS = 1.0
_IN_TIME = {"request_timeout": REQUEST_SECONDS}
# librdkafka's own codes, where the protocol has one for the same.
_PROTOCOL_CODES = {
    KafkaError._AUTO_OFFSET_RESET: errors.OFFSET_OUT_OF_RANGE,
    KafkaError._BAD_COMPRESSION: errors.UNSUPPORTED_COMPRESSION_TYPE,
    KafkaError._NOT_IMPLEMENTED: errors.UNSUPPORTED_COMPRESSION_TYPE,
}

# Without a logger of its own, librdkafka writes to standard error.
_silence = logging.getLogger("confluent_kafka")
_silence.addHandler(logging.NullHandler())
_silence.propagate = False


@contextmanager
def _our_errors(topic: str | None = None) -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        raise errors.classify(codes_of(exception.args[0]), exception.args[0].str(), topic) from None


def codes_of(error: Any) -> list[int]:
    """A fatal error may give its cause only in words."""
    if error.code() == KafkaError._UNSUPPORTED_FEATURE and error.fatal():
        return [errors.UNSUPPORTED_VERSION]  # Otherwise the broker may just not have answered yet.
    quoted = [code for code in errors.REFUSALS if KafkaError(code).str() in error.str()]
    return [_PROTOCOL_CODES.get(error.code(), error.code()), *quoted]


class ConfluentReader:
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self._starts: dict[Place, int] = {}

    def add(self, place: Place, offset: int = BEGINNING) -> None:
        if all(topic != place[0] for topic, _ in self._starts):
            with suppress(KafkaException):
                self._consumer.list_topics(place[0], timeout=_WARM_UP_SECONDS)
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
            for error in list(filter(None, map(Message.error, messages))):
                # librdkafka looks up the group of a reader that never uses it, and reads anyway.
                if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    raise KafkaException(error)
                messages = [each for each in messages if not each.error()]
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
        self._offsets_sent_at = math.inf

    def write(self, batches: Sequence[Batch]) -> None:
        failures: dict[str, KafkaError] = {}

        def note(error: KafkaError | None, message: Any) -> None:
            if error:
                failures.setdefault(message.topic(), error)

        for batch in batches:
            self._send(batch, on_delivery=note)
        with _our_errors():
            self._producer.flush()
        for topic, error in failures.items():
            with _our_errors(topic):
                raise KafkaException(error)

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
                self._offsets_sent_at = time.monotonic()
                self._producer.send_offsets_to_transaction(
                    [TopicPartition(*place, offset) for place, offset in progress.offsets.items()],
                    self._client.outsider_of(progress.group),
                    LONGEST_TRANSACTION_SECONDS,
                )
                self._offsets_sent_at = math.inf
            self._producer.commit_transaction(LONGEST_TRANSACTION_SECONDS)
        return first_offsets

    def is_stuck(self) -> bool:
        """librdkafka waits for ever for a group coordinator that has left the cluster."""
        is_overdue = time.monotonic() > self._offsets_sent_at + REQUEST_SECONDS
        return is_overdue and not self._producer.flush(0)

    def _send(self, batch: Batch, on_delivery: object = None) -> None:
        produce, topic = self._producer.produce, batch.topic
        partition = -1 if batch.partition is None else batch.partition
        for key, value in batch.records:
            try:
                produce(topic, value, key, partition, on_delivery)
            except BufferError:
                self._producer.flush()
                self._send(Batch(topic, batch.partition, [(key, value)]), on_delivery)
            except KafkaException as error:
                if error.args[0].code() in (KafkaError._STATE, KafkaError._FATAL):
                    with _our_errors():  # An earlier record failed, and this call says why.
                        self._producer.begin_transaction()
                with _our_errors(topic):
                    raise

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
        # librdkafka closes with its last reference.
        self._admin = RenewedAdmin(partial(self._open, AdminClient, {}), lambda _: None)

    def _open(self, kind: Any, settings: Mapping[str, object], is_member: bool = False) -> Any:
        connection = self._connection
        passed = settings_for(connection.settings, is_member)
        try:
            return kind({**_common_settings(connection), **settings, **passed})
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
            reason = connection.without_secrets(cause)
            raise InputError(f"confluent-kafka refuses the client settings: {reason}") from None

    def _consumer(self, group: str, settings: Mapping[str, object], is_member: bool = False) -> Any:
        fixed = {
            "group.id": group,
            "isolation.level": "read_committed",
            "auto.offset.reset": "latest" if is_member else "error",
            "enable.auto.commit": False,
        }
        return self._open(Consumer, {**fixed, **settings}, is_member)

    def reader(self, group: str) -> ConfluentReader:
        return ConfluentReader(self._consumer(group, CONSUMER_TUNING))

    def member(self, group: str, topic: str) -> ConfluentMember:
        timing = {
            "session.timeout.ms": int(interface.SESSION_SECONDS * 1000),
            "heartbeat.interval.ms": int(interface.HEARTBEAT_SECONDS * 1000),
        }
        return ConfluentMember(self._consumer(group, timing, is_member=True), topic)

    def outsider_of(self, group: str) -> object:
        """Group metadata with no generation, so that a rebalance does not fail a commit."""
        if group not in self._outsiders:
            consumer = self._consumer(group, {})
            self._outsiders[group] = consumer.consumer_group_metadata()
            consumer.close()
        return self._outsiders[group]

    def writer(
        self, transactional_id: str | None = None, timeout_seconds: float = TRANSACTION_SECONDS
    ) -> ConfluentWriter:
        settings = {"partitioner": "murmur2_random", "enable.idempotence": True, **PRODUCER_TUNING}
        if not transactional_id:
            settings["message.timeout.ms"] = int(LONGEST_TRANSACTION_SECONDS * 1000)
            return ConfluentWriter(self._open(Producer, settings), self)
        settings["transactional.id"] = transactional_id
        settings["transaction.timeout.ms"] = int(timeout_seconds * 1000)
        producer = self._open(Producer, settings)
        with suppress(KafkaException):
            producer.cluster_id(_WARM_UP_SECONDS)
        with _our_errors():
            producer.init_transactions(REQUEST_SECONDS)
        return ConfluentWriter(producer, self)

    def find_topics(self, topics: Collection[str]) -> dict[str, Topic]:
        found, wanted = {}, TopicCollection(list(topics))
        with self._admin.use() as admin:
            # Only a controller describes topics for librdkafka, which would wait for a dead one.
            with _our_errors():
                admin.list_topics(next(iter(topics)), timeout=REQUEST_SECONDS)
            for name, answer in admin.describe_topics(wanted, **_IN_TIME).items():
                error = answer.exception()
                if not (error and error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART):
                    with _our_errors(name):
                        topic = answer.result()
                    found[name] = Topic(len(topic.partitions), _hex_of(topic.topic_id))
        return found

    def create_topic(
        self, topic: str, partitions: int, replicas: int | None, settings: Mapping[str, str]
    ) -> None:
        wanted = NewTopic(topic, partitions, replicas or -1, config=dict(settings))
        with self._admin.use() as admin, _our_errors(topic):
            try:
                admin.create_topics([wanted], **_IN_TIME)[topic].result()
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise

    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        found, wanted = {}, [ConfigResource(ResourceType.TOPIC, topic) for topic in topics]
        with self._admin.use() as admin:
            for topic, answer in admin.describe_configs(wanted, **_IN_TIME).items():
                with _our_errors(topic.name):
                    found[topic.name] = {name: each.value for name, each in answer.result().items()}
        return found

    def first_offsets(self, places: Collection[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.earliest(), committed=False)

    def end_offsets(self, places: Collection[Place], committed: bool = False) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.latest(), committed)

    def _offsets(self, places: Collection[Place], spec: Any, committed: bool) -> dict[Place, int]:
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        wanted = {TopicPartition(*place): spec for place in places}
        with self._admin.use() as admin, _our_errors():
            answers = admin.list_offsets(wanted, isolation_level=level, **_IN_TIME)
            return {
                (at.topic, at.partition): found.result().offset for at, found in answers.items()
            }

    def group_offsets(self, group: str) -> dict[Place, int]:
        wanted = [ConsumerGroupTopicPartitions(group)]
        with self._admin.use() as admin, _our_errors():
            answer = admin.list_consumer_group_offsets(wanted, **_IN_TIME)[group].result()
        return {(at.topic, at.partition): at.offset for at in answer.topic_partitions}

    def stable_offsets(self, group: str, places: Collection[Place]) -> dict[Place, int]:
        with closing(self._consumer(group, {})) as consumer, _our_errors():
            found = consumer.committed([TopicPartition(*at) for at in places], REQUEST_SECONDS)
            for each in (each for each in found if each.error):
                raise KafkaException(each.error)
        return {(at.topic, at.partition): at.offset for at in found if at.offset >= 0}

    def delete_before(self, place: Place, offset: int) -> None:
        wanted = [TopicPartition(*place, offset)]
        with self._admin.use() as admin, _our_errors(place[0]):
            (answer,) = admin.delete_records(wanted, **_IN_TIME).values()
            answer.result()

    def close(self) -> None:
        self._admin.close()


def _hex_of(uuid: Any) -> str | None:
    high, low = uuid.get_most_significant_bits(), uuid.get_least_significant_bits()
    return f"{high % 2**64:016x}{low % 2**64:016x}" if high or low else None


def _token_and_expiry(tokens: Tokens, _: object) -> tuple[str, float]:
    """librdkafka asks again shortly before the expiry that it is told."""
    return tokens.get(), max(tokens.refresh_at, time.time()) + 1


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
        "sasl.mechanism": connection.mechanism,
        "sasl.username": connection.sasl_user,
        "sasl.password": connection.sasl_password,
        "oauth_cb": connection.tokens and partial(_token_and_expiry, connection.tokens),
    }
    return {name: value for name, value in settings.items() if value is not None}
