"""A library's admin client, made anew when it keeps failing."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

from streambandit.kafka.errors import BrokerError

MAX_FAILURES = 3


class RenewedAdmin:
    """After an outage, one may keep stale leaders for some topics while it answers for others.

    So a success does not reset the count of failures. Any thread may use it.
    """

    def __init__(self, make: Callable[[], Any], close: Callable[[Any], None]) -> None:
        self._make, self._close = make, close
        self._admin, self._failures = make(), 0
        self._users = Counter[int]()
        self._lock = Lock()

    @contextmanager
    def use(self) -> Iterator[Any]:
        with self._lock:
            if is_due := self._failures >= MAX_FAILURES:
                self._failures = 0
        fresh = self._make() if is_due else None
        with self._lock:
            old = self._admin
            admin = self._admin = old if fresh is None else fresh
            self._users[id(admin)] += 1
            is_left = admin is not old and not self._users[id(old)]
        if is_left:
            self._close(old)
        try:
            yield admin
        except BrokerError:
            self._failures += admin is self._admin
            raise
        finally:
            with self._lock:
                self._users -= Counter([id(admin)])
                is_left = admin is not self._admin and not self._users[id(admin)]
            if is_left:  # Closing it under another thread's call could hang that call.
                self._close(admin)

    def close(self) -> None:
        self._close(self._admin)
