"""Which of a client library's settings an operator may pass, and which connections get them."""

from collections.abc import Mapping

from streambandit.errors import InputError, quoted

ASSIGNORS = ("range", "roundrobin")
# The guarantees rest on these. Some are other names for the same.
_RESERVED = frozenset(
    {
        "acks",
        "auto.commit.enable",
        "auto.offset.reset",
        "bootstrap.servers",
        "delivery.report.only.error",
        "enable.auto.commit",
        "enable.idempotence",
        "enable.partition.eof",
        "group.id",
        "isolation.level",
        "metadata.broker.list",
        "partitioner",
        "request.required.acks",
        "transactional.id",
    }
)
# A worker has several consumers. With one instance id they would fence each other, and
# librdkafka holds these times against its own defaults even in a consumer that joins no group.
_FOR_MEMBERS = frozenset(
    {"group.instance.id", "heartbeat.interval.ms", "max.poll.interval.ms", "session.timeout.ms"}
)
_NO_GAIN = "Workers already keep the partitions that a rebalance does not move, without a pause."


def check_client_settings(settings: Mapping[str, str]) -> None:
    for written, value in settings.items():
        name = _dotted(written)
        if name.removeprefix("topic.") in _RESERVED:
            raise InputError(
                f"streambandit sets the client setting {written} itself.", "Remove it."
            )
        if name == "group.protocol" and value.lower() != "classic":
            raise InputError(
                f"The client setting {written} is {quoted(value)}, and workers speak only the "
                f"classic protocol, which both client libraries have. {_NO_GAIN} Remove it."
            )
        if name == "partition.assignment.strategy" and not set(names_in(value)) <= set(ASSIGNORS):
            raise InputError(
                f"The client setting {written} is {quoted(value)}. {_NO_GAIN} "
                f"Remove it, or give {' or '.join(ASSIGNORS)}."
            )


def settings_for(settings: Mapping[str, str], is_member: bool) -> dict[str, str]:
    return {
        name: value
        for name, value in settings.items()
        if is_member or _dotted(name) not in _FOR_MEMBERS
    }


def names_in(value: str) -> list[str]:
    return [name.strip() for name in value.split(",")]


def _dotted(name: str) -> str:
    return name.replace("_", ".")
