"""The file of `--arm-features`: CSV, TSV or JSON Lines, with a row for each arm."""

import csv
import io
import os
from collections.abc import Iterator
from typing import Any, NoReturn

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_DESCRIBED_ARMS
from streambandit.logs.chunks import BadRow, Origin
from streambandit.logs.columns import plain
from streambandit.logs.formats.header import PADDING
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import as_text, read_blocks
from streambandit.logs.text.source import open_source
from streambandit.logs.values.features import decimal_of, typed_cell, warn_if_mixed
from streambandit.model.features.checks import Features, checked_features
from streambandit.stream.decoding import decode_object
from streambandit.stream.parsing import read_name

_MOST_BYTES = 256 * 1024 * 1024
_FORM = "Give a header, then a row for each arm: its name, and its features."


def read_arm_features(path: str | os.PathLike[str], options: ReadOptions) -> dict[str, Features]:
    """The arm is in the column `arm`, or else the first. Further rows for an arm add categories."""
    with open_source(path) as source:
        origin, data = Origin(source.name), bytearray()

        def refuse(bad_row: BadRow) -> NoReturn:
            raise bad_row.error.at(origin.place(bad_row.line))

        for block in read_blocks(source, options.encoding, refuse):
            data += block.data
            if len(data) > _MOST_BYTES:
                raise InputError(f"{origin.name} is over {_MOST_BYTES:,} bytes. Drop some columns.")
    by_arm: dict[str, Features] = {}
    rows = _Rows(bytes(data), options)
    try:
        for arm, features in rows:
            by_arm[arm] = _merged(by_arm.get(arm, {}), features, arm)
            if len(by_arm) > MAX_DESCRIBED_ARMS:
                raise InputError(f"there are over {MAX_DESCRIBED_ARMS:,} arms. Keep those in use.")
    except InputError as error:
        raise error.at(origin.place(rows.line)) from None
    if not any(by_arm.values()):
        raise InputError(f"{origin.name} has no features. {_FORM}")
    for key in dict.fromkeys(key for features in by_arm.values() for key in features):
        warn_if_mixed(origin.name, key, [each[key] for each in by_arm.values() if key in each])
    return by_arm


class _Rows:
    def __init__(self, data: bytes, options: ReadOptions) -> None:
        self._data, self._options, self.line = data, options, 1

    def __iter__(self) -> Iterator[tuple[str, Features]]:
        is_json = self._data.lstrip().startswith((b"{", b"["))
        for row in self._objects() if is_json else self._cells():
            key = next((key for key in row if plain(key) == "arm"), None)
            if key is None:
                raise InputError('there is no key "arm". Give each arm\'s name under it.')
            arm = read_name("arm", row.pop(key))
            yield arm, checked_features(row, "arm's description") or {}

    def _objects(self) -> Iterator[dict[str, Any]]:
        for number, line in enumerate(io.BytesIO(self._data), 1):
            self.line = number
            if line.strip():
                yield decode_object(line)

    def _cells(self) -> Iterator[dict[str, Any]]:
        text, names = as_text(self._data), list[str]()
        delimiter = max(",\t;|", key=text.lstrip().partition("\n")[0].count)
        cells_with_commas = (
            text.replace("\n", delimiter).split(delimiter) if delimiter != "," else ()
        )
        decimal = decimal_of(map(str.strip, cells_with_commas), self._options.decimal)
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                self.line, cells = reader.line_num, [cell.strip(PADDING + "\x1a") for cell in row]
                if not any(cells) or cells[0].startswith("# ") or cells == names:
                    continue
                if names:
                    yield self._typed(names, cells, decimal)
                elif len(filled := list(filter(None, names := cells))) != max(len(set(filled)), 2):
                    raise InputError(f"the header has one name, or repeats one. {_FORM}")
        except csv.Error as error:
            raise InputError(f"the next row is broken ({error}). Check its quotes.") from None

    def _typed(self, names: list[str], cells: list[str], decimal: str | None) -> dict[str, Any]:
        if any(cells[len(names) :]) or any(names[len(cells) :]):
            raise InputError(
                f"the header has {len(names)} cells, but this row has {len(cells)}. "
                "Complete it, or quote any cell that holds the separator."
            )
        row = {name: cell for name, cell in zip(names, cells, strict=False) if name}
        arm = row.pop(next((name for name in row if plain(name) == "arm"), next(iter(row))))
        labels = set(map(plain, self._options.categories))
        typed = {key: typed_cell(key, decimal, plain(key) in labels, row[key]) for key in row}
        return {"arm": arm, **typed}


def _merged(earlier: Features, later: Features, arm: str) -> Features:
    merged: dict[str, Any] = earlier | later
    for key in earlier.keys() & later.keys():
        pair = earlier[key], later[key]
        if pair[0] != pair[1]:
            if not any(isinstance(value, str | list) for value in pair):
                raise InputError(
                    f"the arm {quoted(arm)} has a second number for {quoted(key)}. Keep one or, if "
                    "they are labels, name the column with --categories."
                )
            lists = (value if isinstance(value, list) else [str(value)] for value in pair)
            merged[key] = [each for values in lists for each in values]
    return checked_features(merged, "arm's description") or {}
