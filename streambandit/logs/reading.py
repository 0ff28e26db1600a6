"""Open a log of any format, and read it once through, in time order."""

import logging
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgspec

from streambandit.errors import InputError
from streambandit.logs.chunks import FILE_LINES, BadRow, Chunk, Origin
from streambandit.logs.columns import UNUSED_REWARD
from streambandit.logs.files import check_apart, files_of, is_files
from streambandit.logs.formats import json_lines
from streambandit.logs.formats.opening import Part
from streambandit.logs.joining.rewards import join_rewards
from streambandit.logs.joining.spelling import warn_of_spelling
from streambandit.logs.joining.spool import Spool, Table, open_spool
from streambandit.logs.joining.summary import Joined
from streambandit.logs.joining.users import with_user_features
from streambandit.logs.options import ReadOptions
from streambandit.logs.ordering import in_time_order
from streambandit.logs.sampling import OtherColumns
from streambandit.logs.unfinished import UnfinishedWindow
from streambandit.logs.values.cells import Cells, read_tables
from streambandit.logs.writing import Writer, open_writer
from streambandit.settings import UNIT_RANGE, JoinRules
from streambandit.stream.columns import events_of
from streambandit.stream.events import RECORD_VERSION
from streambandit.stream.parsing import AmbiguousError

_IN_EVERY_FILE = {"id", "time", "reward"}


class RejectedRow(msgspec.Struct, tag="rejected"):
    """A line of the `--rejects` file."""

    file: str
    line: int
    reason: str
    text: str
    version: int = RECORD_VERSION


@dataclass(frozen=True, kw_only=True)
class Beside:
    """The other tables that are joined to a log. Each is given as a log is."""

    rewards: Any = None
    reward_columns: dict[str, str] = field(default_factory=dict)
    rules: JoinRules = field(default_factory=JoinRules)
    user_features: Any = None


class Log:
    """An open log: a table log or an event log. Its first file is open, and the others follow."""

    def __init__(
        self, source: Any, options: ReadOptions, rejects: Writer | None, beside: Beside
    ) -> None:
        self.rejected = 0
        """How many bad rows have been set aside."""
        self.rejects, self.positions = rejects, options.positions
        self.unfinished = UnfinishedWindow(
            JoinRules(reward_range=options.reward_range or UNIT_RANGE)
        )
        """What was left out at its end, once it has been read."""
        self.others = OtherColumns()
        """Empty, unless the options ask for it."""
        self.joined: Joined | None = None
        """What became of the rewards beside it, once its first chunk has come."""
        self._options, self._beside = options, beside
        self._sources = files_of(source) if is_files(source) else [source]
        if is_files(source) and is_files(beside.rewards):
            check_apart(self._sources, files_of(beside.rewards))
        self._files, self._spools = ExitStack(), ExitStack()
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._part = Part(self._sources[0], options, self._refuse, self._files)
            self.is_table = self._part.event_blocks is None
            self._origin = self._origin_of(source)
            if options.holds != "visits":
                self._check_is_table()
            on_failure.pop_all()
        self._fields: set[str] | None = None
        self._rows_read, self._share_given = 0, 0.0
        is_joined = beside.rewards is not None or beside.user_features is not None
        self._is_spooled = is_joined or len(self._sources) > 1

    def close(self) -> None:
        with self._files:
            self._spools.close()

    def _origin_of(self, source: Any) -> Origin:
        if len(self._sources) == 1:
            return self._part.origin
        first, *others = source if isinstance(source, list | tuple) else [source]
        return Origin(f"{first}{f' and {len(others):,} more' * bool(others)}", files=[])

    @property
    def name(self) -> str:
        return self._origin.name

    @property
    def size(self) -> float | None:
        """What `position` will reach, if that is known."""
        return 1.0 if self._is_spooled else self._part.size

    @property
    def position(self) -> float:
        """How far reading has come."""
        if self._is_spooled:
            return self._share_given
        return self._rows_read if self._part.text is None else self._part.text.position

    def chunks(self, rules: JoinRules | None = None) -> Iterator[Chunk]:
        """The tables or the events, with a warning if there are none, or some are left out.

        `rules` are those under which outcomes were written, where they are known.
        """
        is_empty = True
        if rules:
            self.unfinished = UnfinishedWindow(rules)
        for chunk in self._in_order():
            is_empty = False
            yield chunk
        if self.unfinished.warning:
            logging.getLogger("streambandit").warning(self.unfinished.warning)
        elif is_empty:
            self._warn("has no rows that can be used. Check that it is the right file, and whole.")

    def tables(self) -> Iterator[Chunk]:
        self._check_is_table()
        return self._in_order()

    def _check_is_table(self) -> None:
        if not self.is_table:
            raise InputError(
                f"{self.name} is an event log, and this needs a table log.",
                "Make one with: streambandit replay LOG --outcomes outcomes.csv",
            )

    def _in_order(self) -> Iterator[Chunk]:
        if self._options.holds not in ("visits", "impressions"):  # The others' order is of no use.
            return self._as_stored()
        chunks = self._checked_for_gaps(self._as_stored())
        if self._is_spooled:
            chunks = self._spools.enter_context(closing(self._through_spool(chunks)))
        if self._beside.rewards is not None:
            return chunks
        return in_time_order(chunks, self.unfinished.without_tail if self.is_table else list)

    def _as_stored(self) -> Iterator[Chunk]:
        """File after file."""
        for number, source in enumerate(self._sources):
            if number:
                self._files.close()
                self._part = Part(source, self._options, self._refuse, self._files)
            part, offset = self._part, number * FILE_LINES
            if self.is_table != (part.event_blocks is None):
                cause = f"{self.name} mixes event logs and tables, as {part.origin.name} shows."
                raise InputError(cause, "Give files of one kind.")
            if self._origin.files is not None:
                self._origin.files.append(part.origin)
            reading = part.origin, self._options, part.refuse
            for chunk in (
                read_tables(self._checked_cells(offset), *reading)
                if part.event_blocks is None
                else json_lines.read_events(part.event_blocks, *reading)
            ):
                self._share_given = number / len(self._sources)
                yield replace(chunk, origin=self._origin, lines=chunk.lines + offset)

    def _checked_cells(self, offset: int) -> Iterator[Cells]:
        is_first = True
        for cells in self._part.cells:
            self._rows_read += len(cells.lines)
            if self._options.samples_others:
                self.others.add(replace(cells, lines=cells.lines + offset))
            if is_first and len(cells.lines):
                is_first = False
                self._check_fields(set(cells.columns))
            yield cells

    def _check_fields(self, fields: set[str]) -> None:
        if self._fields is None:
            self._fields = fields
            if UNUSED_REWARD in fields:
                self._warn("has rewards of its own. Those of --rewards are used instead.")
        if odd := (self._fields ^ fields) & _IN_EVERY_FILE:
            raise InputError(
                f"Only some files of {self.name} have {min(odd)}s: {self._part.origin.name} has "
                f"{'them' if min(odd) in fields else 'none'}.",
                "Give files that have the same columns.",
            )

    def _through_spool(self, chunks: Iterator[Chunk]) -> Generator[Chunk, None, None]:
        with open_spool() as spool:
            yield from self._sorted_and_joined(spool, chunks)

    def _sorted_and_joined(self, spool: Spool, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        def stored(name: str, source: Any, options: ReadOptions) -> Table:
            with closing(Log(source, options, self.rejects, Beside())) as log:
                table = spool.store(name, log._origin, log.tables())
            self.rejected += log.rejected
            if name == "rewards" and table.rows:
                log._note_gaps_of_rewards(self._fields or set())
            return table

        beside = self._beside
        first, rewards, users = list(islice(chunks, 1)), None, None
        # The smaller files come first, so that a mistake in them shows soon.
        if beside.rewards is not None:
            has_ids = "id" in (self._fields or ["id"])
            options = self._options.for_rewards(beside.reward_columns, has_ids)
            rewards = stored("rewards", beside.rewards, options)
        if beside.user_features is not None:
            users = stored("users", beside.user_features, self._options.for_catalogue("user"))
        table = spool.store("visits", self._origin, chain(first, chunks))
        for other in filter(None, [rewards, users]):
            warn_of_spelling(spool, table, other)
        if rewards:
            table, self.joined = join_rewards(spool, table, rewards, beside.rules)
            for warning in self.joined.warnings(beside.rules):
                logging.getLogger("streambandit").warning(warning)
        self._share_given = 0.0
        for chunk in (
            with_user_features(spool, table, users, self.reject)
            if users
            else (chunk for chunk, _ in spool.in_time_order(table))
        ):
            self._share_given += len(chunk) / table.rows
            yield chunk

    def _note_gaps_of_rewards(self, of_impressions: set[str]) -> None:
        fields = self._fields or set()
        if "id" not in fields and "time" not in of_impressions:
            raise InputError(
                f"With no ids, a row of {self.name} goes to the latest impression, and those have "
                "no times.",
                "Say where they are, with --columns time=COLUMN or id=COLUMN.",
            )
        if ("time" in fields) != ("time" in of_impressions):
            self._warn(
                "or the impressions have no times, so no reward is late. If both have them, say "
                "where with --columns time=COLUMN and --reward-columns time=COLUMN."
            )
        if "reward" not in fields and self._options.reward_range not in (None, UNIT_RANGE):
            self._warn(
                "has no column of rewards, so each row is a 1. If it has one, say where with "
                "--reward-columns reward=COLUMN."
            )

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
        origin, line = chunk.origin.find(int(chunk.lines[row]))
        self._refuse(origin, BadRow(line, error, text))

    def _refuse(self, origin: Origin, bad_row: BadRow) -> None:
        # Setting ambiguous rows aside would drop, say, the first twelve days of every month.
        if self.rejects is None or isinstance(bad_row.error, AmbiguousError):
            raise bad_row.error.at(origin.place(bad_row.line))
        self.rejected += 1
        name, reason, text = map(_encodable, (origin.name, str(bad_row.error), bad_row.text))
        self.rejects.write([RejectedRow(name, bad_row.line, reason, text)])

    def _checked_for_gaps(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """`--anonymous` must not hide that the users are under another name, nor `--context` and
        `--positions` that there are none."""
        lacks_users, has_rows = self._options.anonymous and not self._options.has_no_users, False
        lacks_context = bool(self._options.context)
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


@contextmanager
def open_log(
    source: Any,
    options: ReadOptions | None = None,
    rejects: Path | None = None,
    beside: Beside | None = None,
) -> Iterator[Log]:
    """Open a path, a list of them, "-" for standard input, a pandas, polars or Arrow table, or rows
    of dicts. A path may be a folder or a pattern.

    A bad row is an InputError that names its place, unless it can go to the file `rejects`.

    >>> with open_log([{"user": 7, "arm": "a", "reward": "yes"}]) as log:
    ...     [chunk.batch.texts("user").to_list() for chunk in log.tables()]
    [['7']]
    """
    options, beside = options or ReadOptions(), beside or Beside()
    if beside.rewards is not None:
        options = replace(options, holds="impressions")
    elif beside.reward_columns:
        raise InputError("--reward-columns has no file to apply to.", "Give --rewards FILE too.")
    if beside.user_features is not None and options.has_no_users:
        raise InputError("--user-features needs users.", "Name them with --columns user=NAME.")
    with ExitStack() as stack:
        writer = stack.enter_context(open_writer(rejects, RejectedRow)) if rejects else None
        yield stack.enter_context(closing(Log(source, options, writer, beside)))


def _encodable(text: str) -> str:
    """Show bytes that are not UTF-8 as escapes."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return text.encode(errors="backslashreplace").decode()
