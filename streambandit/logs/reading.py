"""Open a log of any format, and read it once through, in time order."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from streambandit.errors import InputError, quoted
from streambandit.logs.chunks import BadRow, Chunk, Origin
from streambandit.logs.formats import columnar, json_lines, vowpal
from streambandit.logs.formats.delimited import read_delimited
from streambandit.logs.formats.records import parse_lines, python_records, record_cells
from streambandit.logs.options import ReadOptions
from streambandit.logs.ordering import in_time_order
from streambandit.logs.sampling import OtherColumns
from streambandit.logs.text.blocks import Block, read_blocks
from streambandit.logs.text.source import Source, open_source
from streambandit.logs.unfinished import UnfinishedWindow
from streambandit.logs.values.cells import Cells, read_tables
from streambandit.logs.writing import Writer, open_writer
from streambandit.settings import UNIT_RANGE, JoinRules
from streambandit.stream.columns import events_of
from streambandit.stream.decoding import decode_object
from streambandit.stream.events import RECORD_VERSION
from streambandit.stream.parsing import AmbiguousError


class RejectedRow(msgspec.Struct, tag="rejected"):
    """A line of the `--rejects` file."""

    file: str
    line: int
    reason: str
    text: str
    version: int = RECORD_VERSION


class Log:
    """An open log: a table log or an event log."""

    def __init__(self, options: ReadOptions, rejects: Writer | None) -> None:
        self.rejected = 0
        """How many bad rows have been set aside."""
        self.size: int | None = None
        """What `position` will reach, if that is known."""
        self._options, self.positions = options, options.positions
        self.rejects = rejects
        self.unfinished = UnfinishedWindow(
            JoinRules(reward_range=options.reward_range or UNIT_RANGE)
        )
        """What was left out at its end, once it has been read."""
        self.others = OtherColumns()
        """Empty, unless the options ask for it."""
        self._origin = Origin("the rows", "row")
        self._text: Source | None = None
        self._rows_read = 0
        self._cells: Iterable[Cells] = ()
        self._event_blocks: Iterable[Block] | None = None

    @property
    def name(self) -> str:
        return self._origin.name

    @property
    def is_table(self) -> bool:
        return self._event_blocks is None

    @property
    def position(self) -> int:
        """How far reading has come: in bytes for text, and otherwise in rows."""
        return self._rows_read if self._text is None else self._text.position

    def chunks(self, rules: JoinRules | None = None) -> Iterator[Chunk]:
        """The tables or the events, with a warning if there are none, or some are left out.

        `rules` are those under which outcomes were written, where they are known.
        """
        is_empty = True
        if rules:
            self.unfinished = UnfinishedWindow(rules)
        for chunk in (
            self.tables() if self._event_blocks is None else self._events(self._event_blocks)
        ):
            is_empty = False
            yield chunk
        if self.unfinished.warning:
            logging.getLogger("streambandit").warning(self.unfinished.warning)
        elif is_empty:
            self._warn("has no rows that can be used. Check that it is the right file, and whole.")

    def tables(self) -> Iterator[Chunk]:
        if not self.is_table:
            raise InputError(
                f"{self.name} is an event log, and this needs a table log.",
                "Make one with: streambandit replay LOG --outcomes outcomes.csv",
            )
        chunks = read_tables(self._counted_cells(), self._origin, self._options, self._refuse)
        if self._options.is_history:  # Its order does not matter.
            return chunks
        return self._checked_for_gaps(in_time_order(chunks, self.unfinished.without_tail))

    def _events(self, blocks: Iterable[Block]) -> Iterator[Chunk]:
        chunks = json_lines.read_events(blocks, self._origin, self._options, self._refuse)
        return self._checked_for_gaps(in_time_order(chunks))

    def reject(self, chunk: Chunk, row: int, error: InputError | str) -> None:
        """Treat a row that was read well, but cannot be used, as the readers treat a bad one."""
        batch = chunk.batch.take(slice(row, row + 1))
        event, *reward = map(msgspec.to_builtins, events_of(batch))
        if reward:  # A table's row, which has its own names for the fields.
            fields = event | {"type": None, "id": batch.texts("id").to_list()[0], "shown": None}
            fields |= {"arm": event["shown"], "reward": reward[0]["reward"], "count": None}
            event = {name: value for name, value in fields.items() if value is not None}
        text = msgspec.json.encode(event).decode()
        error = InputError(error) if isinstance(error, str) else error
        self._refuse(BadRow(int(chunk.lines[row]), error, text))

    def _refuse(self, bad_row: BadRow) -> None:
        # Setting ambiguous rows aside would drop, say, the first twelve days of every month.
        if self.rejects is None or isinstance(bad_row.error, AmbiguousError):
            raise bad_row.error.at(self._origin.place(bad_row.line))
        self.rejected += 1
        name, reason, text = map(_encodable, (self.name, str(bad_row.error), bad_row.text))
        self.rejects.write([RejectedRow(name, bad_row.line, reason, text)])

    def _checked_for_gaps(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """`--anonymous` must not hide that the users are under another name, nor `--context` and
        `--positions` that there are none."""
        lacks_users, has_rows = self._options.anonymous and not self._options.has_no_users, False
        lacks_context = bool(self._options.context) and not self._options.is_catalogue
        lacks_positions = self.is_table and (self._options.positions or 0) > 1
        lacks_candidates = self._options.candidates
        for chunk in chunks:
            lacks_candidates = lacks_candidates and not chunk.batch.rows["others"].any()
            lacks_positions = lacks_positions and not chunk.batch.rows["position"].any()
            lacks_context = lacks_context and not chunk.batch.rows["context"].any()
            lacks_users, has_rows = lacks_users and not chunk.batch.rows["user"].any(), True
            yield chunk
        if lacks_context and has_rows:
            self._warn("has no context that --context selects. Check the names, and their case.")
        if lacks_candidates and has_rows:
            self._warn("has no candidates. If it has them, say where: --columns candidates=NAME.")
        if lacks_positions and has_rows:
            self._warn(
                "has no positions, so every row is taken for a first. If it has them, say where "
                "with --columns position=NAME."
            )
        if lacks_users and has_rows:
            self._warn(
                "names no user, so every row was anonymous. If it has users, say where with "
                "--columns user=NAME; if not, give --columns user=none."
            )

    def _warn(self, text: str) -> None:
        logging.getLogger("streambandit").warning(f"{self.name} {text}")

    def _check_has_header(self) -> None:
        if self._options.no_header:
            raise InputError(f"--no-header is for CSV and TSV, not {self.name}.", "Leave it out.")

    def _counted_cells(self) -> Iterator[Cells]:
        for cells in self._cells:
            self._rows_read += len(cells.lines)
            if self._options.samples_others:
                self.others.add(cells)
            yield cells

    def _open(self, source: Any, stack: ExitStack) -> None:
        if isinstance(source, str | os.PathLike):
            self._open_file(stack.enter_context(open_source(source)), stack)
            return
        self._check_has_header()
        if columnar.is_frame(source):
            self.size, self._cells = columnar.read_frame(source, self.name, self._options)
        elif isinstance(source, Iterable):
            self._cells = record_cells(python_records(source), self._origin, self._options)
        else:
            raise InputError(f"The log is {quoted(source)}.", "Give a path, a data frame or rows.")

    def _open_file(self, source: Source, stack: ExitStack) -> None:
        kind = self._options.format
        if kind == "parquet" or (kind is None and source.start.startswith(b"PAR1")):
            self._origin = Origin(source.name, "row")
            self._check_has_header()
            file = stack.enter_context(source.seekable())
            self.size, self._cells = columnar.read_parquet(file, self.name, self._options)
            return
        self._origin, self._text, self.size = Origin(source.name), source, source.size
        blocks = read_blocks(source, self._options.encoding, self._refuse)
        first = next((block for block in blocks if block.data.strip()), None)
        if first is None:
            raise InputError(f"{self.name} is empty.", "Give a log that has rows.")
        if self._options.is_catalogue:
            kind = "jsonl" if _is_json(first, source.name) else "csv"
        self._open_text(kind or _text_format(first, source.name), first, blocks)

    def _open_text(self, kind: str, first: Block, rest: Iterator[Block]) -> None:
        origin, options = self._origin, self._options
        if kind in ("csv", "tsv"):
            self._cells = read_delimited(first, rest, origin, options)
            return
        self._check_has_header()
        blocks = chain.from_iterable(map(Block.pieces, chain([first], rest)))
        if kind == "vw":
            runs = vowpal.read_text(first, blocks, origin, options)
        elif kind == "dsjson":
            runs = vowpal.read_dsjson(blocks, origin, options)
        elif not options.is_catalogue and json_lines.holds_events(
            json_lines.sample_records(first), options.columns, options.is_history
        ):
            self._event_blocks = blocks
            return
        else:
            runs = (parse_lines(block, decode_object) for block in blocks)
        if kind != "jsonl":  # Vowpal Wabbit's readers have found the fields among the features.
            anonymous, context = options.anonymous or options.has_no_users, ["context"]
            wanted = context if options.context else ()
            kept = {name: getattr(options, name) for name in ("positions", "candidates")}
            options = ReadOptions(anonymous=anonymous, context=wanted, **kept)
        self._cells = record_cells(runs, origin, options)


@contextmanager
def open_log(
    source: Any, options: ReadOptions | None = None, rejects: Path | None = None
) -> Iterator[Log]:
    """Open a path, "-" for standard input, a pandas, polars or Arrow table, or rows of dicts.

    A bad row is an InputError that names its place, unless it can go to the file `rejects`.

    >>> with open_log([{"user": 7, "arm": "a", "reward": "yes"}]) as log:
    ...     [chunk.batch.texts("user").to_list() for chunk in log.tables()]
    [['7']]
    """
    with ExitStack() as stack:
        writer = stack.enter_context(open_writer(rejects, RejectedRow)) if rejects else None
        log = Log(options or ReadOptions(), writer)
        log._open(source, stack)
        yield log


def _text_format(first: Block, name: str) -> str:
    """A log's format, by its content: names mislead, and standard input has none."""
    if vowpal.looks_like_json(json_lines.sample_records(first)):
        return "dsjson"
    if _is_json(first, name):
        return "jsonl"
    if vowpal.looks_like_text(first):
        return "vw"
    has_comma = b"," in first.data.lstrip().partition(b"\n")[0]
    return "jsonl" if _is_named_json(name) and not has_comma else "csv"


def _is_json(first: Block, name: str) -> bool:
    starts = (b"{", b"[") if _is_named_json(name) else (b"{", b"[{")
    return first.data.lstrip().startswith(starts) or bool(json_lines.sample_records(first))


def _is_named_json(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson", ".json"))


def _encodable(text: str) -> str:
    """Show bytes that are not UTF-8 as escapes."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return text.encode(errors="backslashreplace").decode()
