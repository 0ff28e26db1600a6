"""What has happened since the state file was written, in SQLite. Each entry is one transaction."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from streambandit.errors import StateError, StreambanditError
from streambandit.model.storage.files import journal_of
from streambandit.stream.columns import Events
from streambandit.web.embedded.outcomes import Mark

VERSION = 2
"""Since 2, rewards have ids, and the -wal file stays for as long as the journal does."""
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
