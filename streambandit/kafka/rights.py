"""The rights that each command's login needs."""

from streambandit.kafka.names import Names


def to_serve(names: Names) -> str:
    return (
        "Read, Write and DescribeConfigs on all six topics, Delete on "
        f"{' and '.join(names.topics.internal)}, Read on the group {names.group}, and Write on "
        f"transactional ids that start with {names.transactional_id('')}"
    )


def to_answer_requests(names: Names) -> str:
    topics = names.topics
    return (
        f"Write on {topics.events}, and Read on {topics.decisions}, {topics.rejected} and "
        f"{topics.state}"
    )


def to_change(names: Names) -> str:
    return f"Read on {names.topics.state}, and Read and Write on {names.changes}"


def to_ingest(sources: list[str], names: Names) -> str:
    return (
        f"Read on {', '.join(sources)}, Write on {names.topics.events} and "
        f"{names.topics.rejected}, Read on the group {names.ingest_group}, and Write on the "
        "transactional id of that name"
    )


def to_inspect(names: Names) -> str:
    return f"Read on {names.topics.state}"


def to_produce(names: Names) -> str:
    return (
        f"Write on {names.topics.events}; for a scenario, Read on {names.topics.decisions}; and "
        "for --unread-of, Read on that deployment's events and state topics"
    )
