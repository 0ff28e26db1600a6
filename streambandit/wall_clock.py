"""The time of day for a service, checked against the monotonic clock."""

import logging
import math
import time
from threading import Lock

TOLERANCE_SECONDS = 2.0
"""A smaller step is an ordinary correction, and passes for time."""
CONFIRM_SECONDS = 60.0
_log = logging.getLogger("streambandit")


class WallClock:
    """A leap of the machine's clock is not time passing, and must not age a model.

    It is ignored until it has lasted CONFIRM_SECONDS. Then `now` follows it and `leaps` goes up,
    and the owner of an engine should call its `skip_to`.
    """

    def __init__(self) -> None:
        self.leaps = 0
        self._offset = self._doubted_offset = time.time() - time.monotonic()
        self._doubted_since, self._latest, self._lock = 0.0, -math.inf, Lock()

    def now(self) -> float:
        """Epoch seconds. Between leaps, each is later than the last."""
        with self._lock:
            steady = time.monotonic()
            offset = time.time() - steady
            leap = offset - self._offset
            if abs(leap) <= TOLERANCE_SECONDS:
                self._offset = self._doubted_offset = offset
            elif abs(offset - self._doubted_offset) > TOLERANCE_SECONDS:
                self._doubted_offset, self._doubted_since = offset, steady
                _log.warning(
                    f"This machine's clock has leapt by {leap:+,.0f} s. That closes no window and "
                    f"ages no evidence. Times will follow it if it lasts {CONFIRM_SECONDS:g} s."
                )
            elif steady - self._doubted_since >= CONFIRM_SECONDS:
                self._offset, self._latest, self.leaps = offset, -math.inf, self.leaps + 1
            self._latest = max(steady + self._offset, self._latest + 1e-6)
            return self._latest
