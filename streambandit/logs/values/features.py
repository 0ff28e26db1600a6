"""A table's cells as features."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.logs.columns import plain
from streambandit.logs.options import ReadOptions
from streambandit.logs.values.sets import as_printed, as_set
from streambandit.model.arguments import checked_name, is_null
from streambandit.model.features.checks import checked_features, packed_context
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import decode_object, selected
from streambandit.stream.parsing import NULLS, AmbiguousError, has_decimal_comma, read_number

_WHOLE = re.compile(r"-?(?:0|[1-9]\d{0,14})", re.ASCII)
_DECIMAL = re.compile(r"-?\d{1,20}\.\d{1,20}", re.ASCII)
_LABEL = re.compile(r"0\d+|\d{16,}", re.ASCII)
"""Digits that are an id: they have a leading zero, or more places than a number keeps."""
_NUMERIC = re.compile(r"[-+−]?[\d.,][\d.,'’ ]*(?:[eE][-+]?\d+)?%?", re.ASCII)


def typed_cell(name: str, decimal: str | None, is_label: bool, text: str) -> Any:
    """What a cell of a CSV file stands for.

    >>> [typed_cell("a", None, False, text) for text in ("7", "1,5", "007", "True", "NA", "v1.2")]
    [7, 1.5, '007', True, None, 'v1.2']
    """
    if is_label or _LABEL.fullmatch(text):
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    if decimal != "comma" and _DECIMAL.fullmatch(text):
        return float(text)
    if _NUMERIC.fullmatch(number := unicodedata.normalize("NFKC", text).strip("$€£¥ ")):
        try:
            return read_number(quoted(name), number, decimal)
        except AmbiguousError:
            raise
        except InputError:
            return text
    if (word := text.lower()) in ("true", "false"):
        return word == "true"
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word)
    if text.startswith(("{", "[")):
        with suppress(InputError):
            return decode_object(b'{"cell": %b}' % text.encode(errors="replace"))["cell"]
    return None if word in NULLS else as_printed(text)


def decimal_of(cells: Iterable[Any], given: str | None) -> str | None:
    return given or ("comma" if any(map(has_decimal_comma, cells)) else None)


def warn_if_mixed(source: str, name: str, values: Sequence[Any]) -> bool:
    """Text among numbers may be a number that is misspelt. Says whether it warned."""
    texts = [each for each in values if isinstance(each, str) and not _LABEL.fullmatch(each)]
    if is_mixed := 0 < len(texts) <= sum(type(each) in (int, float) for each in values):
        logging.getLogger("streambandit").warning(
            f"{source}: {quoted(name)} holds numbers, and also {quoted(texts[0])}, which is read "
            "as a category. Correct it or, if all are labels, name the column with --categories."
        )
    return is_mixed


def packed_row(names: list[str], options: ReadOptions, cells: Sequence[Any]) -> msgspec.Raw | None:
    """One row's context. A column named `context` may hold a whole one, as our outcomes do."""
    context = dict(zip(names, cells, strict=True))
    wanted, inner = options.context, context.get("context")
    if isinstance(inner, Mapping):
        del context["context"]
        context |= inner if ALL_KEYS in wanted or "context" in wanted else selected(inner, wanted)
    elif ALL_KEYS not in wanted and "context" not in wanted:
        context.pop("context", None)
    for name in map(plain, options.sets):
        context |= {key: as_set(key, cell) for key, cell in context.items() if plain(key) == name}
    for label in map(plain, options.categories):
        for key, value in context.items():
            if plain(key) == label and isinstance(value, list | np.ndarray):
                context[key] = as_set(key, value)
            elif plain(key) == label and not (isinstance(value, str | bool) or is_null(value)):
                context[key] = checked_name(f"category {quoted(key)}", value)
    if options.is_catalogue:
        context = checked_features(context, f"{options.holds}'s description") or {}
    return msgspec.Raw(packed) if (packed := packed_context(context)) else None
