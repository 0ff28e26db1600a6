"""Writes with a time limit, which neither client library keeps to in every case."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from threading import Event, Thread
from typing import Generic, TypeVar

from streambandit.kafka.clients.interface import (
    LONGEST_TRANSACTION_SECONDS,
    TRANSACTION_SECONDS,
    Batch,
)
from streambandit.kafka.errors import BrokerError

COMMIT_SECONDS = 30.0
# A large write gets more time, at rates far below the slower client's.
_RECORDS_PER_SECOND = 5000
_BYTES_PER_SECOND = 1_000_000
_CHECK_SECONDS = 0.5

T = TypeVar("T")


def transaction_seconds(batches: Sequence[Batch], commit_seconds: float = COMMIT_SECONDS) -> float:
    """The time-out for a writer that has to commit these."""
    needed = commit_seconds + _extra_seconds(batches)
    return min(max(TRANSACTION_SECONDS, needed), LONGEST_TRANSACTION_SECONDS)


def _extra_seconds(batches: Sequence[Batch]) -> float:
    sizes = [len(value) for batch in batches for _, value in batch.records]
    return len(sizes) / _RECORDS_PER_SECOND + sum(sizes) / _BYTES_PER_SECOND


class Watched(Generic[T]):
    """A write under way in a thread of its own."""

    def __init__(
        self, write: Callable[[], T], batches: Sequence[Batch], seconds: float = COMMIT_SECONDS
    ) -> None:
        self._batches = batches
        self._seconds = seconds
        self._outcome: Future[T] = Future()
        self._thread = Thread(target=self._run, args=(write,), name="write", daemon=True)
        self._thread.start()

    def _run(self, write: Callable[[], T]) -> None:
        try:
            self._outcome.set_result(write())
        except Exception as error:
            self._outcome.set_exception(error)

    @property
    def has_ended(self) -> bool:
        return self._outcome.done()

    def result(self, is_stuck: Callable[[], bool] = lambda: False) -> T:
        """After a BrokerError a commit may yet happen: the next writer with its id settles it."""
        started = time.monotonic()
        if not (
            self._ends_within(self._seconds, is_stuck)
            or self._ends_within(_extra_seconds(self._batches), is_stuck)
        ):
            seconds = time.monotonic() - started
            raise BrokerError(f"Kafka did not confirm a write within {seconds:.0f} s")
        return self._outcome.result()

    def _ends_within(self, seconds: float, is_stuck: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + seconds
        while self._thread.is_alive() and (left := deadline - time.monotonic()) > 0:
            if is_stuck():
                raise BrokerError("The client library waits for a broker that is gone")
            self._thread.join(min(left, _CHECK_SECONDS))
        return self._outcome.done()


@contextmanager
def in_background(run: Callable[[Callable[[], bool]], None]) -> Iterator[None]:
    """In a thread, which is told when the block ends. It may be in a call that waits for Kafka."""
    stopped = Event()
    thread = Thread(target=run, args=[stopped.is_set], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join(2.0)
