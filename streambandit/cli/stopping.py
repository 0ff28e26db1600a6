"""How a service hears that it should stop, and what it says then."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

from streambandit.cli.printing import counted, note, show_json

if TYPE_CHECKING:
    from streambandit.web.metrics import Metrics


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """The first signal asks for a drain. A second interrupts it, which is as safe as a crash."""
    received: list[int] = []

    def receive(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    earlier = {each: signal.signal(each, receive) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def report_stop(metrics: Sequence["Metrics"], as_json: bool) -> None:
    counts = reduce(add, (each.counts for each in metrics))
    rejected = sum(each.rejected.total() for each in metrics)
    if as_json:
        show_json({"decisions": counts.decisions, "rewards": counts.rewards, "rejected": rejected})
    note(
        f"Stopped after {counted(counts.decisions, 'decision')} and "
        f"{counted(counts.rewards, 'reward')}; {rejected:,} rejected."
    )
