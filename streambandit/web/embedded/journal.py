"""What has happened since the state file was written, in SQLite. Each entry is one transaction."""

import logging
import sqlite3
from bisect import bisect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import msgspec

from streambandit.errors import StateError, StreambanditError
from streambandit.model.storage.files import journal_of
from streambandit.stream.changes import Change
from streambandit.stream.columns import Events
from streambandit.web.embedded.outcomes import Mark

VERSION = 2
"""Since 2, rewards have ids, changes and models are entries, requests go on during a snapshot, and
the -wal file stays for as long as the journal does."""
_APPLICATION_ID = int.from_bytes(b"sbnd")
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_TRIM_BYTES, _TRIM_ENTRIES = 1 << 18, 1000


class Snapshot(msgspec.Struct, tag="snapshot"):
    """Added before the state file is replaced, so whichever file a crash leaves has its entry."""

    checksum: bytes
    outcomes: Mark | None
    holds: int | None = None
    """The serial of the last entry before the copy was taken. In version 1, it is this one."""


class Rotation(msgspec.Struct, tag="rotation"):
    """The outcomes so far are on the disk. Those to come follow this mark, in a new file."""

    outcomes: Mark | None


class Leap(msgspec.Struct, tag="leap"):
    """The wall clock was set from `start` to `time`, and no time passed."""

    start: float | None
    time: float


class Group(msgspec.Struct, tag="group"):
    """Requests that were committed together, with their decisions, and the wall clock's time."""

    time: float
    events: Events


class ModelPiece(msgspec.Struct, tag="model piece"):
    """An uploaded state comes in pieces, so that requests are committed between them."""

    start: int
    data: bytes


class Replacement(msgspec.Struct, tag="replacement"):
    """The model in the pieces before it took over at this time."""

    time: float | None


Step = Group | Leap | Change | ModelPiece | Replacement
"""What is done to an engine. `store.apply` does it again."""
Entry = Step | Snapshot | Rotation


class Replay(NamedTuple):
    """What a state file lacks."""

    steps: Iterator[tuple[int, Step]]
    """Each with its serial."""
    outcomes: Mark | None
    marked_at: int
    """The outcomes of the steps after this serial belong at the mark."""


class Journal:
    """Each snapshot begins a new table, whose base is the serial of the entry before it.

    SQLite leaves stray copies of rows in pages that it rebalances. They go with their table.
    """

    def __init__(self, state: Path) -> None:
        self.path, self._state = journal_of(state), state
        self._wal = self.path.with_name(f"{self.path.name}-wal")
        with self._explained():
            if self.path.exists() and not self._wal.exists():
                self._check_without_wal()
            if not self.path.exists():  # It holds what the state does, so it is as private.
                self.path.touch(state.stat().st_mode & 0o777 if state.exists() else 0o666)
            self._database = sqlite3.connect(
                self.path, isolation_level=None, check_same_thread=False
            )
            try:
                self._prepare()
            except BaseException:
                self._close_database()
                raise

    def _check_without_wal(self) -> None:
        """The latest entries are in that file alone, and SQLite would not miss it."""
        with self.path.open("rb") as file:
            header = file.read(72)  # Opening it as a database would make a new -wal file.
        version, application = int.from_bytes(header[60:64]), int.from_bytes(header[68:72])
        cause = f"{self._wal} is missing. It holds the last requests before a kill or a crash."
        if application == _APPLICATION_ID and version == VERSION:
            cure = "Put it back; or, to go on without those requests, make an empty file there."
            raise StateError(cause, cure)
        if application == _APPLICATION_ID and version == 1:
            logging.getLogger("streambandit").warning(f"{cause} Any such requests are lost.")

    def _prepare(self) -> None:
        database = self._database
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise StateError(
                f"{self.path} is not our journal.", "Move it, or give another --state."
            )
        if version > VERSION:
            raise StateError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{VERSION}.",
                "Upgrade streambandit.",
            )
        database.executescript(
            f"""
            PRAGMA auto_vacuum = FULL;
            PRAGMA secure_delete = ON;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;
            PRAGMA fullfsync = ON;
            BEGIN;
            PRAGMA application_id = {_APPLICATION_ID};
            PRAGMA user_version = {VERSION};
            COMMIT;
            """
        )
        self._begin_table(max(self._bases(), default=0))

    def _bases(self) -> list[int]:
        tables = self._database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        return sorted(int(name.partition("_")[2] or 0) for (name,) in tables)

    def _begin_table(self, base: int) -> None:
        columns = "serial INTEGER PRIMARY KEY, body BLOB NOT NULL"
        self._database.execute(f"CREATE TABLE IF NOT EXISTS {_table(base)} ({columns})")
        self._base = base

    def append(self, entry: Entry) -> None:
        """Returns once it is on the disk."""
        with self._explained():
            body = msgspec.msgpack.encode(entry)
            self._database.execute(f"INSERT INTO {_table(self._base)} (body) VALUES (?)", [body])

    def cut(self) -> int:
        """Set the entries so far apart from those to come, and return the serial of the last."""
        with self._explained():
            query = f"SELECT max(serial) FROM {_table(self._base)}"
            self._begin_table(self._base + (self._database.execute(query).fetchone()[0] or 0))
            return self._base

    def since(self, checksum: bytes | None) -> Replay | None:
        """None if the journal knows no state file with this checksum, and holds no step."""
        found, rotation, has_steps, first = None, None, False, 0
        for serial, entry in self._entries(0):
            first = first or serial
            has_steps |= isinstance(entry, Step)
            if isinstance(entry, Rotation):
                rotation = entry.outcomes, serial
            elif isinstance(entry, Snapshot) and entry.checksum == checksum:
                found = entry.outcomes, serial if entry.holds is None else entry.holds
        if found and found[1] + 1 >= first:  # Or it is an older file, whose entries are going.
            steps = ((n, each) for n, each in self._entries(found[1]) if isinstance(each, Step))
            return Replay(steps, *(rotation if rotation and rotation[1] > found[1] else found))
        if has_steps:
            raise StateError(
                f"{self.path} holds requests that followed another {self._state} than the one "
                "there now.",
                "Put that one back; or, to do without those requests, remove the journal and its "
                "-wal file.",
            )
        return None

    def trim(self) -> bool:
        """Remove a few of the entries from before the last `cut`. False once none was left.

        They are overwritten, since they may name users who have been forgotten.
        """
        with self._explained():
            database, oldest = self._database, self._bases()[0]
            if oldest == self._base:
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
                return False
            query = f"SELECT serial, length(body) FROM {_table(oldest)} ORDER BY serial LIMIT ?"
            rows = database.execute(query, [_TRIM_ENTRIES + 1]).fetchall()
            fitting = bisect(list(accumulate(size for _, size in rows)), _TRIM_BYTES)
            if kept := rows[min(max(fitting, 1), _TRIM_ENTRIES) :]:
                database.execute(f"DELETE FROM {_table(oldest)} WHERE serial < ?", [kept[0][0]])
            else:
                database.execute(f"DROP TABLE {_table(oldest)}")
            return True

    def close(self, is_needed: bool) -> None:
        """It is not needed once the state file holds everything."""
        if not is_needed:
            self.path.unlink(missing_ok=True)
        self._close_database()
        if not is_needed:
            self._wal.unlink(missing_ok=True)

    def _close_database(self) -> None:
        """SQLite moves the -wal file's entries into the journal, and removes it."""
        self._database.close()
        with suppress(OSError):
            self._wal.touch(self.path.stat().st_mode & 0o777)

    def _entries(self, after: int) -> Iterator[tuple[int, Entry]]:
        with self._explained():
            for base in self._bases():
                query = f"SELECT serial, body FROM {_table(base)} WHERE serial > ? ORDER BY serial"
                for serial, body in self._database.execute(query, [after - base]):
                    yield base + serial, msgspec.msgpack.decode(body, type=Entry)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, msgspec.DecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code in _DAMAGED or isinstance(error, msgspec.DecodeError):
                raise StateError(
                    f"{self.path} is damaged ({error}).",
                    f"Remove it and its -wal file, to go on from {self._state} without the "
                    "requests since that was written.",
                ) from None
            raise StreambanditError(
                f"Cannot write {self.path}: {error}.", "Free some space."
            ) from None


def _table(base: int) -> str:
    """Version 1 has only the first."""
    return f"entries_{base}" if base else "entries"
