"""The `[[ingest.sources]]` of a config file."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from streambandit.errors import InputError, quoted, suggestion
from streambandit.kafka.names import check_topic
from streambandit.model.fields import FIELDS_OF, KINDS
from streambandit.stream.decoding import EVENT_TYPES

RECORD_KEY = "$key"
_KEYS = ("topic", "type", "columns", "where", "values", "context")
_FOUND_BY_NAME = ("id", "user", "time", "arm", "reward", "probability", "arms")
_FIELDS = {
    name: [
        "arm" if each.name == "shown" else each.name
        for each in FIELDS_OF[kind]
        if each.flag != "api"
    ]
    for name, kind in zip(EVENT_TYPES, KINDS, strict=True)
}
"""As in a table, an arrival's `arm` is the one that was shown."""


@dataclass(frozen=True, kw_only=True)
class Source:
    """Each record of `topic` that passes `where` becomes an event of this `type`."""

    topic: str
    type: str
    columns: dict[str, str] = field(default_factory=dict)
    """As `--columns`. A field that is not named is looked for under its own name."""
    where: dict[str, list[Any]] = field(default_factory=dict)
    """For each path, the values that pass."""
    values: dict[str, Any] = field(default_factory=dict)
    context: list[str] = field(default_factory=list)

    def paths(self) -> dict[str, str]:
        """Where each field is read from."""
        usual = {name: name for name in _FOUND_BY_NAME if name in _FIELDS[self.type]}
        given = (usual | self.columns).items()
        return {name: path for name, path in given if path != "none" and name not in self.values}

    def every_path(self) -> set[str]:
        """All that may be looked for in a record's value."""
        named = (part for path in self.paths().values() for part in path.split("+"))
        return {*named, "timestamp", *self.where, *self.context} - {RECORD_KEY}


def sources_in(tables: Any, own_topics: tuple[str, ...]) -> list[Source]:
    if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
        raise InputError(
            "There are no topics to read.",
            "Give --config FILE, with a topic and a type under each [[ingest.sources]].",
        )
    sources: list[Source] = []
    for number, table in enumerate(tables, 1):
        try:
            if (source := _source_in(table)).topic in own_topics:
                raise InputError(f"ingest writes to {source.topic}.", "Name a topic of your own.")
            if source in sources:
                raise InputError("it repeats an earlier one.", "Remove it.")
        except InputError as error:
            raise error.at(f"Source {number} of [[ingest.sources]]") from None
        sources.append(source)
    return sources


def _source_in(table: Mapping[str, Any]) -> Source:
    for key in table.keys() - _KEYS:
        raise InputError(f"there is no key {quoted(key)}.", suggestion(key, _KEYS))
    if not isinstance(topic := table.get("topic"), str):
        raise InputError("there is no topic.", 'Name one, as topic = "clicks".')
    if (kind := str(table.get("type", "")).lower()) not in EVENT_TYPES:
        raise InputError(f"type is {quoted(table.get('type'))}.", suggestion(kind, EVENT_TYPES))
    columns, values, where = (_table_in(table, key) for key in ("columns", "values", "where"))
    for name in (*columns, *values):
        if name not in _FIELDS[kind]:
            cause = f"an event of type {kind} has no field {quoted(name)}."
            raise InputError(cause, suggestion(name, _FIELDS[kind]))
    context = [*dict.fromkeys(_names("context", table.get("context", [])))]
    given = [*columns, *values, *["context"] * bool(context)]
    if twice := [name for name in given if given.count(name) > 1]:
        raise InputError(f"{twice[0]} is given twice.", "Keep one.")
    if context == ["all"]:
        cure = 'List its paths, or name an object that holds it: columns = { context = "PATH" }.'
        raise InputError("a record may hold anything, so its context cannot be all.", cure)
    paths = {name: "+".join(_names(f"columns.{name}", each)) for name, each in columns.items()}
    for name, path in paths.items():
        if "+" in path and name not in ("id", "user", "arm", "time"):
            raise InputError(f"columns joins several paths for {name}.", "Give just one.")
    return Source(
        topic=check_topic(topic),
        type=kind,
        columns=paths,
        where=dict(_conditions(where)),
        values=values,
        context=context,
    )


def _table_in(table: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(found := table.get(key, {}), dict):
        raise InputError(f"{key} is {quoted(found)}.", f"Write it as {key} = {{ NAME = VALUE }}.")
    return found


def _names(key: str, given: Any) -> list[str]:
    names = given if isinstance(given, list) else [given]
    are_paths = all(
        isinstance(each, str) and re.fullmatch(r'[^"\\\x00-\x1f]+', each) for each in names
    )
    if not are_paths or not (names or key == "context"):
        raise InputError(f"{key} is {quoted(given)}.", 'Give a path in quotes, as "visitor.id".')
    return names


def _conditions(where: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML makes tables of a dotted key that has no quotes."""
    for key, value in where.items():
        if isinstance(value, dict):
            yield from _conditions(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, list) else [value]
