"""Decisions and outcomes as records. Each has the fields that it and the flags call for."""

import msgspec
import numpy as np

from streambandit.model.batch import Batch
from streambandit.model.text.spans import NOT_UTF8, Texts
from streambandit.stream.encoding import extras_by_row, json_lines, result_columns


def keyed_records(
    batches: list[Batch], kind: type[msgspec.Struct], extras: tuple[str, ...]
) -> list[tuple[bytes, bytes]]:
    """Records of JSON."""
    records: list[tuple[bytes, bytes]] = []
    for batch in batches:
        records += zip(keys_of(batch), _lines(batch, kind, extras), strict=True)
    return records


def _lines(batch: Batch, kind: type[msgspec.Struct], extras: tuple[str, ...]) -> list[bytes]:
    """A window may have been opened by the API, or by a worker with other flags."""
    for name, is_needed in extras_by_row(batch, kind).items():
        if name not in extras and is_needed.any():
            with_it = iter(_lines(batch.take(is_needed), kind, (*extras, name)))
            without = iter(_lines(batch.take(~is_needed), kind, extras))
            return [next(with_it if each else without) for each in is_needed.tolist()]
    slices = result_columns(batch, kind, extras=extras)
    return b"".join(json_lines(each, kind) for each in slices).split(b"\n")[:-1]


def keys_of(batch: Batch) -> list[bytes]:
    """Each row's user, or else its id."""
    users = batch.rows["user"]
    return split_texts(Texts(batch.text, np.where(users, users, batch.rows["id"])))


def split_texts(texts: Texts) -> list[bytes]:
    return texts.joined(NOT_UTF8).split(bytes([NOT_UTF8]))[:-1]
