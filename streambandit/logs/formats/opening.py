"""Open one file or data frame, and tell its format by its content."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import Any

from streambandit.errors import InputError, quoted
from streambandit.logs.chunks import BadRow, Origin
from streambandit.logs.files import File
from streambandit.logs.formats import columnar, json_lines, vowpal
from streambandit.logs.formats.delimited import read_delimited
from streambandit.logs.formats.records import parse_lines, python_records, record_cells
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block, read_blocks
from streambandit.logs.text.source import Source, open_source
from streambandit.logs.values.cells import Cells
from streambandit.stream.decoding import decode_object


class Part:
    """It has a table's `cells`, or else `event_blocks`."""

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        refuse: Callable[[Origin, BadRow], None],
        stack: ExitStack,
    ) -> None:
        self.origin = Origin("the rows", "row")
        self.size: int | None = None
        """In bytes if it is `text`, and otherwise in rows."""
        self.text: Source | None = None
        self.cells: Iterable[Cells] = ()
        self.event_blocks: Iterable[Block] | None = None
        self._options, self._refuse = options, refuse
        if isinstance(source, File):
            self._options = replace(options, partition=source.partition)
            self._open_file(stack.enter_context(open_source(source.path)), stack)
            return
        self._check_has_header()
        if columnar.is_frame(source):
            self.size, self.cells = columnar.read_frame(source, self.origin.name, options)
        elif isinstance(source, Iterable):
            self.cells = record_cells(python_records(source), self.origin, options)
        else:
            raise InputError(f"The log is {quoted(source)}.", "Give a path, a data frame or rows.")

    def refuse(self, bad_row: BadRow) -> None:
        self._refuse(self.origin, bad_row)

    def _check_has_header(self) -> None:
        if self._options.no_header:
            cause = f"--no-header is for CSV and TSV, not {self.origin.name}."
            raise InputError(cause, "Leave it out.")

    def _open_file(self, source: Source, stack: ExitStack) -> None:
        kind = self._options.format
        if kind == "parquet" or (kind is None and source.start.startswith(b"PAR1")):
            self.origin = Origin(source.name, "row")
            self._check_has_header()
            file = stack.enter_context(source.seekable())
            self.size, self.cells = columnar.read_parquet(file, source.name, self._options)
            return
        self.origin, self.text, self.size = Origin(source.name), source, source.size
        blocks = read_blocks(source, self._options.encoding, self.refuse)
        first = next((block for block in blocks if block.data.strip()), None)
        if first is None:
            raise InputError(f"{source.name} is empty.", "Give a log that has rows.")
        if self._options.is_catalogue or self._options.holds == "rewards":
            kind = "jsonl" if _is_json(first, source.name) else "csv"
        self._open_text(kind or _text_format(first, source.name), first, blocks)

    def _open_text(self, kind: str, first: Block, rest: Iterator[Block]) -> None:
        origin, options = self.origin, self._options
        if kind in ("csv", "tsv"):
            self.cells = read_delimited(first, rest, origin, options)
            return
        self._check_has_header()
        blocks = chain.from_iterable(map(Block.pieces, chain([first], rest)))
        if kind == "vw":
            runs = vowpal.read_text(first, blocks, origin, options)
        elif kind == "dsjson":
            runs = vowpal.read_dsjson(blocks, origin, options)
        elif json_lines.holds_events(json_lines.sample_records(first), options):
            self.event_blocks = blocks
            return
        else:
            runs = (parse_lines(block, decode_object) for block in blocks)
        if kind != "jsonl":  # Vowpal Wabbit's readers have found the fields among the features.
            anonymous, context = options.anonymous or options.has_no_users, ["context"]
            wanted = context if options.context else ()
            kept = {name: getattr(options, name) for name in ("positions", "candidates")}
            options = ReadOptions(anonymous=anonymous, context=wanted, **kept)
        self.cells = record_cells(runs, origin, options)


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
    return (
        name.lower()
        .removesuffix(".gz")
        .removesuffix(".zst")
        .endswith((".jsonl", ".ndjson", ".json"))
    )
