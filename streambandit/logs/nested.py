"""Dotted paths, such as `visitor.id`, into the records of files and topics."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa


def value_at(record: Any, path: str) -> Any:
    """None if it is not there. A key that holds the dots itself comes first.

    >>> value_at({"a": {"b.c": 1}}, "a.b.c"), value_at({"a": 1}, "a.b")
    (1, None)
    """
    if not isinstance(record, Mapping):
        return None
    if path in record:
        return record[path]
    head, _, rest = path.partition(".")
    return value_at(record.get(head), rest) if rest else None


def lifted(record: Mapping[str, Any], paths: Iterable[str]) -> Mapping[str, Any]:
    """Each path's value moves up to a key of that name, so that `--context all` leaves it out.

    >>> lifted({"visitor": {"id": 7, "age": 30}}, ["visitor.id"])
    {'visitor': {'age': 30}, 'visitor.id': 7}
    """
    for path in paths:
        if path not in record and (value := value_at(record, path)) is not None:
            record = _without(record, path) | {path: value}
    return record


def _without(record: Mapping[str, Any], path: str) -> dict[str, Any]:
    if path in record:
        return {key: value for key, value in record.items() if key != path}
    head, _, rest = path.partition(".")
    return {**record, head: _without(record[head], rest)}


def lifted_columns(columns: dict[str, Any], paths: Iterable[str]) -> dict[str, Any]:
    """As `lifted`, for Arrow's arrays."""
    for path in paths:
        if path not in columns and (column := _pop(columns := dict(columns), path)) is not None:
            columns[path] = column
    return columns


def _pop(columns: dict[str, Any], path: str) -> Any:
    if path in columns:
        return columns.pop(path)
    head, _, rest = path.partition(".")
    if not isinstance(parent := columns.get(head), pa.StructArray):
        return None
    children = dict(zip(parent.type.names, parent.flatten(), strict=True))
    found = _pop(children, rest)
    columns[head] = (
        pa.StructArray.from_arrays(list(children.values()), list(children))
        if children
        else pa.nulls(len(parent))
    )
    return found
