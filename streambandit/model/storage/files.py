"""Writing a file so that a crash, a full disk or a second writer cannot damage it."""

import contextlib
import errno
import fcntl
import glob
import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from streambandit.errors import StateError, StreambanditError

_held: set[tuple[Path, int, int]] = set()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write a new file, which takes the place of `path` only if the block ends well."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def remove_drafts(path: Path) -> None:
    """Those that `replacing` left when it was killed. Hold the lock."""
    target = path.resolve()
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
        draft.unlink()


def journal_of(state: str | os.PathLike[str]) -> Path:
    """It is there while the API runs on this state, and after that has been killed."""
    target = Path(state).resolve()
    return target.with_name(target.name + ".journal")


@contextlib.contextmanager
def locked(path: str | os.PathLike[str], with_journal: bool = False) -> Iterator[None]:
    """Be the only writer of a state. The thread that holds the lock may take it again."""
    target = Path(path).resolve()
    holder = (target, os.getpid(), threading.get_ident())
    if holder in _held:
        yield
        return
    lock_path = target.with_name(target.name + ".lock")
    with _take_lock(lock_path, path):
        _held.add(holder)
        try:
            if not with_journal and journal_of(path).exists():
                raise StateError(
                    f"{path} lacks the last requests to the API, which are in its journal.",
                    f"Run `streambandit api --state {path}`, and stop it with Ctrl-C.",
                )
            yield
        finally:
            _held.discard(holder)
            lock_path.unlink(missing_ok=True)


def _take_lock(lock_path: Path, shown: str | os.PathLike[str]) -> BinaryIO:
    while True:
        try:
            lock = lock_path.open("ab")
        except OSError as error:
            raise unwritable(shown, error) from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise StateError(
                f"{shown} is in use by another run.", "Wait for it, or give another state file."
            ) from None
        # The last holder may have removed this file between our open and our lock.
        if os.fstat(lock.fileno()).st_nlink:
            return lock
        lock.close()


def unwritable(path: str | os.PathLike[str], error: OSError) -> StreambanditError:
    """Explain a failed write. A wrong path is bad usage; a full disk is not."""
    cause = f"Cannot write {path}: {error.strerror}."
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return StateError(cause, "Name a file in a folder that exists.")
    cure = "Free some space, or give a path you can write."
    if error.errno in (errno.EMFILE, errno.ENFILE):
        cure = "Raise the limit on open files, as with `ulimit -n`."
    return StreambanditError(f"{cause} Any earlier file is unchanged.", cure)
