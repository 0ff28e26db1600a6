"""The keys that contexts have used, so that one in another case or type finds what was learned."""

import logging
import re
from collections.abc import Iterable

from streambandit.errors import quoted
from streambandit.model.features.checks import Features, is_number, label_text

_MAX_WARNINGS = 100
_SEPARATORS, _PUNCTUATION = re.compile(r"[ _-]+"), re.compile(r"[\W_]+")
_NUMERAL = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


class KeyNames:
    """
    >>> names = KeyNames()
    >>> names.know(numbers=[], categories=["Store ID"])
    >>> names.add_labels(["store_id"])
    >>> names.matched({"Store ID": 12.0, "hour": 21})
    {'Store ID': '12', 'hour': 21}
    """

    def __init__(self) -> None:
        self.labels: set[str] = set()
        """The keys whose numbers are only labels, with no case or punctuation."""
        self._warned: set[str] = set()
        self.know([], [])

    def know(self, numbers: list[str], categories: list[str]) -> None:
        self._numbers, self._categories = set(numbers), set(categories)
        self._spellings = {_folded(key): key for key in [*categories, *numbers]}

    def add_labels(self, keys: Iterable[str]) -> None:
        self.labels.update(map(_bare, keys))

    def is_label(self, key: str) -> bool:
        return bool(self.labels) and _bare(key) in self.labels

    def matched(self, context: Features) -> Features:
        """The context, with known keys as they were first spelled, and labels as text."""
        found: Features = {}
        for given, value in context.items():
            key = given
            if given not in self._numbers and given not in self._categories:
                known = self._spellings.get(_folded(given), given)
                if known not in context and known not in found:
                    self.warn(given, f"is read as {quoted(known)}, which the model knows.")
                    key = known
            found[key] = label_text(value) if is_number(value) and self.is_label(key) else value
            self._check_type(key, found[key])
        return found

    def warn(self, key: str, complaint: str) -> None:
        """Once for each key."""
        if key not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(key)
            logging.getLogger("streambandit").warning(f"The context's {quoted(key)} {complaint}")

    def _check_type(self, key: str, value: object) -> None:
        if (key in self._numbers) == (key in self._categories):
            return
        if key in self._categories and is_number(value):
            self.warn(
                key,
                f"is the number {value}, but has held categories, whose evidence a number cannot "
                "use. If it is a label, give it as text, or name the key with --categories.",
            )
        elif key in self._numbers and isinstance(value, str) and _NUMERAL.fullmatch(value):
            self.warn(
                key,
                f"is the label {quoted(value)}, but has held numbers, whose evidence a label "
                "cannot use. Give it in one way throughout.",
            )


def _folded(key: str) -> str:
    return _SEPARATORS.sub("_", key.casefold())


def _bare(key: str) -> str:
    return _PUNCTUATION.sub("", key.casefold())
