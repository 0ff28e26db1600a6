"""What stands behind the routes, and how it answers them."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.stream.joining.rules import TOO_MANY_WINDOWS
from streambandit.web.api.bodies import Answer
from streambandit.web.errors import HttpError
from streambandit.web.status import Monitored

Reply = Answer | HttpError | None
"""None acknowledges a reward or a forget."""
Item = TypeVar("Item")

_REFUSALS = [
    # Words of the engine's message, and the status and the field that they stand for.
    (TOO_MANY_WINDOWS, HTTPStatus.TOO_MANY_REQUESTS, None),
    ("The id ", HTTPStatus.CONFLICT, "id"),
    ("The reward ", HTTPStatus.UNPROCESSABLE_ENTITY, "reward"),
    ("`exclude` leaves", HTTPStatus.UNPROCESSABLE_ENTITY, "exclude"),
    ("context", HTTPStatus.UNPROCESSABLE_ENTITY, "context"),
    ("count is ", HTTPStatus.UNPROCESSABLE_ENTITY, "count"),
]
WINDOW_CLOSED = "The id was used by a decision whose window has closed. Give a new id."


class Backing(Monitored, Protocol):
    async def take(self, event: Arrival | Reward | Forget) -> Reply:
        """An event that is acknowledged is stored."""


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


def refusal(message: str) -> HttpError:
    """For an event that the engine did not take. Only its message comes through Kafka."""
    for words, status, field in _REFUSALS:
        if words in message.partition("'")[0]:  # What follows a quote may be the user's text.
            return HttpError(status, message, field)
    return HttpError(HTTPStatus.UNPROCESSABLE_ENTITY, message, "arms")
