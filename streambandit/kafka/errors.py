"""What can go wrong on Kafka, sorted by what a worker does about it.

| Error          | A worker                                                              |
|----------------|-----------------------------------------------------------------------|
| BrokerError    | Retries. If a commit failed, it restores the partition first          |
| RefusedError   | Stops and explains: only a person can mend it                         |
| LostStateError | Stops, and names the command that goes on                             |

A record that Kafka could refuse is rejected before it is decided: see `worker/decoding.py`.
"""

from collections.abc import Iterable

from streambandit.errors import StateError, StreambanditError

OFFSET_OUT_OF_RANGE, UNSUPPORTED_VERSION, UNSUPPORTED_COMPRESSION_TYPE = 1, 35, 76
RECOVER = "Stop the workers and, with their --bootstrap, --name and settings, run"


class BrokerError(StreambanditError):
    """The cluster did not do what was asked. It may if asked again."""


class OutOfRangeError(BrokerError):
    """A partition does not hold the offset that was to be read next."""


class RegistryError(StreambanditError):
    """The schema registry did not say what a schema is. It may if asked again."""


class RefusedError(StreambanditError):
    """The cluster will not do what was asked, however often it is asked."""


class AccessError(RefusedError):
    """The cluster's access rules forbid it."""


class PolicyError(RefusedError):
    """The cluster's or the topic's settings forbid it."""


class TooLargeError(RefusedError):
    """A record, or the records that were sent together, are more than the topic takes."""


class LostStateError(StateError):
    """The state topic no longer holds the model."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause} {RECOVER} `streambandit recover --state FILE` to go on from an exported "
            "model, or `streambandit recover --from-outcomes` to rebuild it."
        )


# By their codes in Kafka's protocol, which both libraries use. Every other error is a BrokerError:
# a lost connection, a new leader or coordinator, a fence, a rebalance, or an aborted transaction.
_TOO_LARGE = "Let the topic (max.message.bytes, segment.bytes) and the client take 1,000,000 bytes."
_OTHER_MEMBERS = (
    "Other members of the group use another protocol or assignment strategy. "
    "Give the workers a --group of their own, and the same --client-setting."
)
_SAME_INSTANCE = "Another worker has the same group.instance.id. Give each its own."
_TOO_OLD = "The broker lacks a feature that we need. Use Apache Kafka 3 or later."
_FORBIDDEN = (AccessError, "This login lacks a right.")
_NOT_ALLOWED = (PolicyError, "Ask the cluster's administrator to allow it.")
REFUSALS: dict[int, tuple[type[RefusedError], str]] = {
    10: (TooLargeError, _TOO_LARGE),  # MESSAGE_TOO_LARGE
    17: (RefusedError, "Give the topic another name, with --name or --topics."),  # INVALID_TOPIC
    18: (TooLargeError, _TOO_LARGE),  # RECORD_LIST_TOO_LARGE
    23: (RefusedError, _OTHER_MEMBERS),  # INCONSISTENT_GROUP_PROTOCOL
    24: (RefusedError, "Give another --group."),  # INVALID_GROUP_ID
    26: (  # INVALID_SESSION_TIMEOUT
        RefusedError,
        "Give --client-setting session.timeout.ms=N, from the broker's "
        "group.min.session.timeout.ms to its group.max.session.timeout.ms.",
    ),
    29: _FORBIDDEN,  # TOPIC_AUTHORIZATION_FAILED
    30: _FORBIDDEN,  # GROUP_AUTHORIZATION_FAILED
    31: _FORBIDDEN,  # CLUSTER_AUTHORIZATION_FAILED
    32: (  # INVALID_TIMESTAMP
        RefusedError,
        "Check this machine's clock, and the topic's message.timestamp settings.",
    ),
    33: (RefusedError, "Give a --sasl-mechanism that it offers."),  # UNSUPPORTED_SASL_MECHANISM
    UNSUPPORTED_VERSION: (RefusedError, _TOO_OLD),
    37: (RefusedError, "Give fewer --partitions."),  # INVALID_PARTITIONS
    38: (  # INVALID_REPLICATION_FACTOR
        RefusedError,
        "Give a --replicas that is at most the number of brokers.",
    ),
    40: _NOT_ALLOWED,  # INVALID_CONFIG
    42: _NOT_ALLOWED,  # INVALID_REQUEST
    43: (RefusedError, _TOO_OLD),  # UNSUPPORTED_FOR_MESSAGE_FORMAT
    44: _NOT_ALLOWED,  # POLICY_VIOLATION
    50: (  # INVALID_TRANSACTION_TIMEOUT
        RefusedError,
        "Raise the broker's transaction.max.timeout.ms, or give --client-setting "
        "transaction.timeout.ms=N with at most its value.",
    ),
    53: _FORBIDDEN,  # TRANSACTIONAL_ID_AUTHORIZATION_FAILED
    UNSUPPORTED_COMPRESSION_TYPE: (
        RefusedError,
        "Use a compression that the broker and this --client both support.",
    ),
    81: (RefusedError, "Run fewer workers, or raise group.max.size."),  # GROUP_MAX_SIZE_REACHED
    82: (RefusedError, _SAME_INSTANCE),  # FENCED_INSTANCE_ID
    87: (  # INVALID_RECORD
        RefusedError,
        "Set cleanup.policy=delete on the topic, and turn off any schema validation.",
    ),
}


def classify(codes: Iterable[int], text: str, topic: str | None = None) -> StreambanditError:
    """Our error for a library's. `codes` are its own, and those of the causes that it quotes."""
    for code in codes:
        if code == OFFSET_OUT_OF_RANGE:
            return OutOfRangeError(text)
        if code in REFUSALS:
            kind, cure = REFUSALS[code]
            return kind(
                f"Kafka refused a request{f' on {topic}' if topic else ''} ({text}). {cure}"
            )
    return BrokerError(text)
