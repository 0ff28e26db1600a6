"""What a deployment's topics and consumer group are called."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields

from streambandit.errors import InputError, quoted, suggestion

DEFAULT_NAME = "streambandit"


@dataclass(frozen=True)
class Topics:
    events: str
    decisions: str
    outcomes: str
    rejected: str
    state: str
    sums: str

    @property
    def internal(self) -> tuple[str, str]:
        return self.state, self.sums


@dataclass(frozen=True)
class Names:
    name: str
    group: str
    topics: Topics
    changes: str
    """Unlike the `topics`, a deployment can run without this one."""

    @classmethod
    def of(
        cls,
        name: str = DEFAULT_NAME,
        topics: Mapping[str, str] | None = None,
        group: str | None = None,
    ) -> "Names":
        """NAME.events and so on, but for those given by role in `topics`.

        >>> Names.of("shop", {"events": "clicks"}).topics.decisions
        'shop.decisions'
        """
        usual = {role.name: f"{name}.{role.name}" for role in fields(Topics)}
        state = (topics or {}).get("state", usual["state"])
        usual["changes"] = f"{state.removesuffix('.state')[:241]}.changes"
        for role in topics or {}:
            if role not in usual:
                raise InputError(f"--topics names {quoted(role)}.", suggestion(role, usual))
        chosen = {**usual, **(topics or {})}
        for topic in (name, *chosen.values()):
            check_topic(topic)
        if len(set(chosen.values())) < len(usual):
            raise InputError("--topics gives one topic two roles.", "Give each role its own.")
        changes = chosen.pop("changes")
        return cls(name, group or name, Topics(**chosen), changes)

    @property
    def ingest_group(self) -> str:
        """It is the transactional id of `ingest` too."""
        return f"{self.group}.ingest"

    def owns(self, topic: str) -> bool:
        """Whether it is named after the deployment."""
        return topic.rpartition(".")[0] == self.name

    def transactional_id(self, task: int | str) -> str:
        """One for each partition, so that its new owner fences the old."""
        return f"{self.topics.state}.{task}"


def check_topic(topic: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise InputError(
            f"{quoted(topic)} cannot name a topic.",
            "Use up to 249 ASCII letters, digits, dots, dashes and underscores.",
        )
    return topic
