"""Each user's row of `--user-features`, added to the context of their visits."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import msgspec
import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.logs.chunks import Chunk
from streambandit.logs.joining.spool import Spool, Table
from streambandit.model.batch import texts_of, unpacked
from streambandit.model.features.checks import packed_context
from streambandit.model.fields import ARRIVAL
from streambandit.model.text.spans import Texts

Reject = Callable[[Chunk, int, InputError], None]


def with_user_features(
    spool: Spool, visits: Table, users: Table, reject: Reject
) -> Iterator[Chunk]:
    """In time order. Where both have a key, the visit's value is used."""
    _check_one_row_each(spool, users)
    spool.run(
        f"CREATE TABLE profiles AS SELECT user, min(context) AS context "
        f"FROM {users.name} GROUP BY user;"
        "CREATE VIEW described AS SELECT v.*, coalesce(profiles.context, 0) AS profile "
        f"FROM {visits.name} v LEFT JOIN profiles ON v.user = profiles.user"
    )
    row_bytes = users.size_bytes // max(users.rows, 1)
    visits = replace(
        visits, name="described", size_bytes=visits.size_bytes + visits.rows * row_bytes
    )
    named = described = 0
    for chunk, [profiles] in spool.in_time_order(visits, "profile"):
        is_visit = (chunk.batch.rows["kind"] <= ARRIVAL) & (chunk.batch.rows["user"] != 0)
        profiles = Texts(profiles.data, profiles.spans * is_visit)
        named += int(is_visit.sum())
        described += int(np.count_nonzero(profiles.spans))
        if len(chunk := _merged(chunk, profiles, reject)):
            yield chunk
    if 2 * described < named:
        logging.getLogger("streambandit").warning(
            f"{users.origin.name} describes the users of only {described:,} of {named:,} visits. "
            "Users are matched as text, so spell them alike, and name their column with --columns "
            "user=COLUMN or call it user."
        )


def _check_one_row_each(spool: Spool, users: Table) -> None:
    """A row may be repeated as it is."""
    for rows in spool.batches(
        "SELECT user, line, context, lag(context) OVER (PARTITION BY user ORDER BY line) "
        f"AS earlier FROM {users.name} QUALIFY earlier IS NOT NULL ORDER BY line",
        rows=1024,
    ):
        own, earlier = (
            unpacked(spool.cells.get(rows[n].to_numpy())) for n in ("context", "earlier")
        )
        for row in (row for row in range(len(rows)) if own[row] != earlier[row]):
            user, line = rows["user"][row].as_py().decode(), rows["line"][row].as_py()
            cause = f"the user {quoted(user)} has another row, which differs."
            raise InputError(cause, "Keep one row for each user.").at(users.origin.place(line))


def _merged(chunk: Chunk, profiles: Texts, reject: Reject) -> Chunk:
    if not chunk.batch.rows["context"].any():
        return replace(chunk, batch=chunk.batch.with_columns(context=profiles))
    contexts: list[msgspec.Raw | None] = []
    bad_rows = []
    pairs = zip(unpacked(profiles), unpacked(chunk.batch.texts("context")), strict=True)
    for row, (profile, context) in enumerate(pairs):
        try:
            packed = packed_context((profile or {}) | (context or {}))
        except InputError as error:
            reject(chunk, row, error)
            packed = b""
            bad_rows.append(row)
        contexts.append(msgspec.Raw(packed) if packed else None)
    chunk.batch.with_columns(context=texts_of(contexts))
    return chunk.take(np.delete(np.arange(len(chunk)), bad_rows)) if bad_rows else chunk
