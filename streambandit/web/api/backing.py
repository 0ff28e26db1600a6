"""What stands behind the routes, and how it answers them."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from streambandit.errors import StreambanditError
from streambandit.stream.changes import Change, Configuration
from streambandit.stream.control.report import Overview
from streambandit.stream.events import Event
from streambandit.web.api.bodies import Answer
from streambandit.web.status import Monitored

Reply = Answer | StreambanditError | None
"""None acknowledges any event but an arrival."""
Item = TypeVar("Item")


class Backing(Monitored, Protocol):
    async def take(self, event: Event) -> Reply:
        """An event that is acknowledged is stored."""

    def change(self, change: Change) -> None:
        """It returns once the change is stored. This and the rest may wait, and may raise."""

    def configuration(self) -> Configuration: ...

    def arms(self) -> list[str]:
        """Those that can be chosen."""

    def overview(self) -> Overview: ...


@runtime_checkable
class HoldsModel(Protocol):
    def model(self) -> bytes:
        """A whole state."""

    def replace_model(self, data: bytes) -> None:
        """It returns once that is stored. Nothing of `data` is trusted."""


class Waiting(NamedTuple, Generic[Item]):
    item: Item
    reply: "asyncio.Future[Reply]"
    since: float


def resolve(waiting: list[Waiting[Any]], replies: Iterable[Reply]) -> None:
    for each, reply in zip(waiting, replies, strict=False):
        if not each.reply.done():
            each.reply.set_result(reply)


def send_replies(waiting: list[Waiting[Any]], replies: Iterable[Reply]) -> None:
    """`resolve`, from another thread than the routes'."""
    if waiting:
        with suppress(RuntimeError):  # The server has stopped.
            waiting[0].reply.get_loop().call_soon_threadsafe(resolve, waiting, replies)
