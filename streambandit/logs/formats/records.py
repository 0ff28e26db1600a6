"""Table logs whose rows are mappings: JSON Lines, and rows from Python."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.state import Floats
from streambandit.logs.chunks import BadRow, Origin
from streambandit.logs.columns import CONTEXT, find_layout, has_column, key_column
from streambandit.logs.nested import lifted
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block, as_text
from streambandit.logs.values.cells import Cells
from streambandit.settings import ALL_KEYS

Record = Mapping[str, Any]

COMMENT_MARKS = (b"#", b"//", b"\x1a")
_RUN_ROWS = 20_000
_TYPICAL_ROW_BYTES = 60


@dataclass
class Records:
    """A run of rows, with each one's line and its original form."""

    size_bytes: int
    rows: list[Any] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    originals: list[Any] = field(default_factory=list)
    bad_rows: list[BadRow] = field(default_factory=list)
    sample_weights: Floats | None = None

    def add(self, line: int, original: Any, parse: Callable[[Any], object]) -> None:
        """Parse a row. It is left out if `parse` gives None, and bad if that raises."""
        try:
            row = parse(original)
        except InputError as error:
            self.bad_rows.append(BadRow(line, error.with_traceback(None), _as_written(original)))
            return
        if row is not None:
            self.rows.append(row)
            self.lines.append(line)
            self.originals.append(original)


def parse_lines(block: Block, parse: Callable[[bytes], object]) -> Records:
    """A row from each line that is not blank or a comment."""
    records = Records(len(block.data))
    for number, line in block.filled_lines():
        if not line.startswith(COMMENT_MARKS):
            records.add(number, line, parse)
    return records


def python_records(rows: Iterable[object]) -> Iterator[Records]:
    """Runs of rows that are mappings or named tuples."""
    numbered = enumerate(rows, 1)
    while run := list(islice(numbered, _RUN_ROWS)):
        records = Records(len(run) * _TYPICAL_ROW_BYTES)
        for number, row in run:
            records.add(number, row, _as_mapping)
        yield records


def _as_mapping(row: Any) -> Record:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    raise InputError(f"the row is {quoted(row)}.", "Give a dict with user, arm and reward.")


def record_cells(runs: Iterable[Records], origin: Origin, options: ReadOptions) -> Iterator[Cells]:
    """The cells of each run. Rows may leave keys out, so the columns are those seen so far."""
    keys: list[Any] = []
    has_ids, paths, partition = None, options.dotted_paths, options.partition
    options = replace(options, partition={})
    for run in runs:
        found: dict[str, list[Any]] = {}
        if paths or partition:
            run.rows = [{**partition, **lifted(row, paths)} for row in run.rows]
        if run.rows:
            keys = list(dict.fromkeys(chain(keys, chain.from_iterable(run.rows))))
            header = [str(key) for key in keys]
            try:
                if options.is_catalogue and not key_column(header, options):  # Keys have no order.
                    cure = f"Give each {options.holds}'s name under it."
                    raise InputError(f'there is no key "{options.holds}".', cure)
                layout = find_layout(header, _for_header(header, options))
            except InputError as error:
                raise error.at(origin.place(run.lines[0])) from None
            has_ids = "id" in layout if has_ids is None else has_ids
            found = {
                name: [[row.get(keys[position]) for row in run.rows] for position in positions]
                for name, positions in layout.items()
                if name != "id" or has_ids
            }
            if "arm_features" in keys:
                found["arm_features"] = [[row.get("arm_features") for row in run.rows]]
                found.pop(f"{CONTEXT}arm_features", None)
            keys = [keys[position] for position in sorted(set(chain(*layout.values())))]
        yield _cells(run, found)


def _for_header(header: list[str], options: ReadOptions) -> ReadOptions:
    """A key that rows may leave out need not have come yet."""
    columns = options.columns
    if options.anonymous and not has_column(columns.get("user", "user"), header):
        columns = {**columns, "user": "none"}
    context = options.context
    if not (ALL_KEYS in context or has_column("context", header)):
        context = [name for name in context if has_column(name, header)]
    return replace(options, columns=columns, context=context, categories=())


def _cells(run: Records, columns: dict[str, list[Any]]) -> Cells:
    return Cells(
        columns=columns,
        lines=np.array(run.lines, np.int64),
        size_bytes=run.size_bytes,
        text_of=lambda row: _as_written(run.originals[row]),
        bad_rows=run.bad_rows,
        sample_weights=run.sample_weights,
    )


def _as_written(original: object) -> str:
    return as_text(original) if isinstance(original, bytes) else str(original)
