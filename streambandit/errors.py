"""Errors as data. Each is shown to a person as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from enum import StrEnum
from typing import Any


class Code(StrEnum):
    """The kind of an error. HTTP statuses and Kafka's advice follow from it."""

    INVALID = "invalid"
    FAILED = "failed"
    # How a record is written.
    NOT_UTF8 = "not-utf8"
    NOT_JSON = "not-json"
    AMBIGUOUS_NUMBER = "ambiguous-number"
    AMBIGUOUS_DATE = "ambiguous-date"
    TOO_LARGE = "too-large"
    # What the engine holds.
    ID_IN_USE = "id-in-use"
    WINDOW_CLOSED = "window-closed"
    OTHER_USER = "other-user"
    OTHER_ARM = "other-arm"
    TOO_MANY_REWARDS = "too-many-rewards"
    TOO_MANY_WINDOWS = "too-many-windows"
    # Requests over HTTP.
    NO_ROUTE = "no-route"
    WRONG_METHOD = "wrong-method"
    WRONG_MEDIA_TYPE = "wrong-media-type"
    UNAUTHORIZED = "unauthorized"
    FORBIDDEN = "forbidden"
    TOO_MANY_REQUESTS = "too-many-requests"
    UNAVAILABLE = "unavailable"


class StreambanditError(Exception):
    """A failure that is not the input's fault, such as a full disk. The command exits with 1.

    Attributes
    ----------
    cause, cure
        What is wrong, and what to do about it. The message is both.
    code
        Its kind, such as "id-in-use". Unlike the message, this stays the same in later releases.
    field
        The argument, or the field of an event, that is at fault. None if no one is.
    """

    code = Code.FAILED

    def __init__(
        self, cause: str = "", cure: str = "", *, code: Code | None = None, field: str | None = None
    ) -> None:
        super().__init__(f"{cause} {cure}" if cure else cause)
        self.cause, self.cure, self.code, self.field = cause, cure, code or self.code, field

    def __reduce__(self) -> tuple[Any, ...]:
        """Errors cross between processes, and a subclass may take other arguments."""
        return type(self).__new__, (type(self), *self.args), vars(self)


class InputError(StreambanditError, ValueError):
    """Bad usage or input. The message names the cause and the cure; the command exits with 2."""

    code = Code.INVALID

    def at(self, place: str) -> "InputError":
        """The same error, led by the place where it happened."""
        return InputError(f"{place}: {self.cause}", self.cure, code=self.code, field=self.field)


class RowError(InputError):
    """One row of a batch is bad. Nothing of the batch was applied."""

    def __init__(self, row: int, error: InputError) -> None:
        super().__init__(error.cause, error.cure, code=error.code, field=error.field)
        self.row = row


class StateError(InputError):
    """A saved state is damaged, too new, in use, or at odds with the settings."""


def quoted(value: object, limit: int = 60) -> str:
    """Show a user's value in a message: cut short, with control characters escaped."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit else text[:limit] + "…"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them all."""
    known = sorted(choices)
    nearest = get_close_matches(word, known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."


def unknown_option(owner: str, key: str, known: Iterable[str]) -> InputError:
    return InputError(f"{owner} has no option {quoted(key)}.", suggestion(key, known))


def duration_text(seconds: float) -> str:
    """
    >>> duration_text(90), duration_text(3600), duration_text(10**6)
    ('90 s', '60 min', '12 days')
    """
    for unit, length in [("days", 86_400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.3g} s"
