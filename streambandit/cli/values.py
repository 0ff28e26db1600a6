"""Values as people type them after a flag."""

import csv
import re

from streambandit.errors import InputError, quoted

_UNIT_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_UNIT_WORDS = {
    "s": "sec secs second seconds",
    "m": "min mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "w": "week weeks",
}
_UNITS = _UNIT_SECONDS | {
    word: _UNIT_SECONDS[unit] for unit, words in _UNIT_WORDS.items() for word in words.split()
}


def parse_seconds(flag: str, text: str | None) -> float | None:
    """A duration.

    >>> [parse_seconds("--half-life", text) for text in ("90", "30m", "7 days")]
    [90.0, 1800.0, 604800.0]
    """
    if text is None:
        return None
    match = re.fullmatch(r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+)\s*([a-z]*)", text.strip().lower())
    if not match or match[2] not in _UNITS:
        raise InputError(f"{flag} is {quoted(text)}.", "Give seconds, or a time such as 30m or 7d.")
    return float(match[1]) * _UNITS[match[2]]


def parse_range(text: str) -> tuple[float, float]:
    """The lowest and highest reward, from LOW:HIGH."""
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(
            f"--reward-range is {quoted(text)}.", "Give LOW:HIGH, as in --reward-range=-1:1."
        ) from None
    return low, high


def parse_names(flag: str, text: str | None) -> list[str]:
    """Names with commas between them. Double quotes protect a comma in a name.

    >>> parse_names("--arms", 'a, b,"c, d"')
    ['a', 'b', 'c, d']
    """
    if not text:
        return []
    try:
        names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        names = [""]
    if not all(names):
        raise InputError(
            f"{flag} is {quoted(text)}.", "Give names with one comma between each two."
        )
    return names


def parse_retired(retire: str | None, arms: str | None) -> list[str]:
    names = parse_names("--retire", retire)
    if both := set(names) & set(parse_names("--arms", arms)):
        raise InputError(f"{quoted(min(both))} is in both --arms and --retire.", "Keep one.")
    return names


def parse_columns(text: str | None, flag: str = "--columns") -> dict[str, str]:
    """Which of a log's columns holds each field, from FIELD=COLUMN,..."""
    columns: dict[str, str] = {}
    for pair in parse_names(flag, text):
        field, _, column = (part.strip() for part in pair.partition("="))
        if not column or field.lower() in columns:
            raise InputError(
                f"{flag} has {quoted(pair)}.",
                f"Give each field once, as FIELD=COLUMN: for example, {flag} "
                "user=visitor,reward=click.",
            )
        columns[field.lower()] = column
    return columns
