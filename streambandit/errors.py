"""Errors that are shown to a person as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class StreambanditError(Exception):
    """A failure that is not the input's fault, such as a full disk. The command exits with 1."""


class InputError(StreambanditError, ValueError):
    """Bad usage or input. The message names the cause and the cure; the command exits with 2."""

    def at(self, place: str) -> "InputError":
        """The same error, led by the place where it happened."""
        return InputError(f"{place}: {self}")


class RowError(InputError):
    """One row of a batch is bad. Nothing of the batch was applied."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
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
    return InputError(f"{owner} has no option {quoted(key)}. {suggestion(key, known)}")
