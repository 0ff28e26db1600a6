"""What has happened since the state file was written, in SQLite. Each entry is one transaction."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from streambandit.errors import StateError, StreambanditError
from streambandit.model.storage.files import journal_of
from streambandit.stream.columns import Events
from streambandit.web.embedded.outcomes import Mark

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"sbnd")
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Snapshot(msgspec.Struct, tag="snapshot"):
    """Added before the state file is replaced, so whichever file a crash leaves has its entry."""

    checksum: bytes
    outcomes: Mark | None


class Group(msgspec.Struct, tag="group"):
    """Requests that were committed together, with their decisions, and the wall clock's time."""

    time: float
    events: Events


class Journal:
    def __init__(self, state: Path) -> None:
        self.path, self._state = journal_of(state), state
        with self._explained():
            if not self.path.exists():  # It holds what the state does, so it is as private.
                self.path.touch(state.stat().st_mode & 0o777 if state.exists() else 0o666)
            self._database = sqlite3.connect(
                self.path, isolation_level=None, check_same_thread=False
            )
            try:
                self._prepare()
            except BaseException:
                self._database.close()
                raise

    def _prepare(self) -> None:
        database = self._database
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION_ID:
            raise StateError(f"{self.path} is not our journal. Move it, or give another --state.")
        if version > VERSION:
            raise StateError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{VERSION}. Upgrade streambandit."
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
            CREATE TABLE IF NOT EXISTS entries (serial INTEGER PRIMARY KEY, body BLOB NOT NULL);
            COMMIT;
            """
        )

    def append(self, entry: Snapshot | Group) -> None:
        """Returns once it is on the disk."""
        with self._explained():
            body = msgspec.msgpack.encode(entry)
            self._database.execute("INSERT INTO entries (body) VALUES (?)", [body])

    def since(self, checksum: bytes | None) -> tuple[Snapshot, Iterator[Group]] | None:
        """The entry of the state file with this checksum, and the groups that it lacks."""
        found, has_groups = None, False
        for serial, entry in self._entries(0):
            has_groups |= isinstance(entry, Group)
            if isinstance(entry, Snapshot) and entry.checksum == checksum:
                found = serial, entry
        if found:
            return found[1], (
                each for _, each in self._entries(found[0]) if isinstance(each, Group)
            )
        if has_groups:
            raise StateError(
                f"{self.path} holds requests that followed another {self._state} than the one "
                "there now. Put that one back; or, to do without those requests, remove the "
                "journal and its -wal file."
            )
        return None

    def keep_only_last(self) -> None:
        """The rest is overwritten, since it may name users who have been forgotten."""
        with self._explained():
            self._database.executescript(
                "DELETE FROM entries WHERE serial < (SELECT max(serial) FROM entries);"
                "PRAGMA wal_checkpoint(TRUNCATE);"
            )

    def close(self) -> None:
        self._database.close()

    def _entries(self, after: int) -> Iterator[tuple[int, Snapshot | Group]]:
        query = "SELECT serial, body FROM entries WHERE serial > ? ORDER BY serial"
        with self._explained():
            for serial, body in self._database.execute(query, [after]):
                yield serial, msgspec.msgpack.decode(body, type=Snapshot | Group)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, msgspec.DecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code in _DAMAGED or isinstance(error, msgspec.DecodeError):
                raise StateError(
                    f"{self.path} is damaged ({error}). Remove it and its -wal file, to go on from "
                    f"{self._state} without the requests since that was written."
                ) from None
            raise StreambanditError(
                f"Cannot write {self.path}: {error}. Free some space."
            ) from None
