"""Patience for the start of a run, when topics may be new and their leaders not yet chosen."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

from streambandit.kafka.errors import BrokerError

START_SECONDS = 30.0
T = TypeVar("T")


def retry(attempt: Callable[[], T], seconds: float = START_SECONDS) -> T:
    """Pauses grow, and are random so that two workers who fence each other do not keep step."""
    deadline, pause_seconds = time.monotonic() + seconds, 0.05
    while True:
        try:
            return attempt()
        except BrokerError:
            if time.monotonic() > deadline:
                raise
        time.sleep(random.uniform(0.5, 1) * pause_seconds)
        pause_seconds = min(2 * pause_seconds, 2.0)
