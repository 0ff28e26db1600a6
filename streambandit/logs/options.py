"""What a reader can be told about a log. Whatever is left out is detected."""

import codecs
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from streambandit.errors import InputError, quoted, suggestion
from streambandit.model.arguments import checked_position
from streambandit.model.fields import OTHERS_IN_OUTCOME
from streambandit.settings import ALL_KEYS

FIELDS: tuple[str, ...] = ("user", "arm", "reward", "id", "time", "probability", "arms", "position")
FIELDS += tuple(each.name for each in OTHERS_IN_OUTCOME)
REWARD_FIELDS = ("id", "user", "arm", "time", "reward")
FORMATS = ("csv", "tsv", "jsonl", "parquet", "vw", "dsjson")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field up to `reward_range` is the flag of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The column that holds each field. `a+b` joins two, and `none` leaves a field out."""
    format: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    no_header: bool = False
    anonymous: bool = False
    context: Sequence[str] = ()
    """The columns, or an event's keys, to read as the context; or just "all"."""
    categories: Sequence[str] = ()
    """Those of a table's columns of features whose numbers are only labels."""
    sets: Sequence[str] = ()
    """Those whose cells each hold several categories, such as `Drama|Comedy`."""
    positions: int | None = None
    """The length of a ranking: the default and the limit of `count`, and of `position`."""
    candidates: bool = False
    control: bool = False
    """Whether an event's `baseline` is read."""
    reward_range: tuple[float, float] | None = None
    """A table row whose reward lies outside this is bad. None allows any finite reward."""
    samples_others: bool = False
    """Whether to keep a sample of the columns that are not otherwise read."""
    holds: Literal["visits", "impressions", "rewards", "history", "arm", "user"] = "visits"
    """What the rows are. Impressions are visits whose rewards are in another table. The last two
    are catalogues: a row is an arm or a user, whose features are read as its context."""
    likely_columns: Mapping[str, str] = field(default_factory=dict)
    """As `columns`, but used only if they are there."""
    partition: Mapping[str, str] = field(default_factory=dict)
    """Columns that a file's path gives."""

    def __post_init__(self) -> None:
        # In Python, a column's position is naturally given as a number.
        object.__setattr__(self, "columns", {key: str(name) for key, name in self.columns.items()})
        for flag in ("context", "categories", "sets"):
            names = getattr(self, flag) or ()
            names = names.split(",") if isinstance(names, str) else names
            object.__setattr__(self, flag, tuple(str(name).strip() for name in names))
        if ALL_KEYS in self.context and len(self.context) > 1:
            raise InputError("--context has both all and names.", "Give one or the other.")
        if self.positions is not None:
            checked_position("--positions", self.positions)
        elif self.columns.get("position", "none") != "none":
            raise InputError("--columns names a position.", "Give their number too: --positions N.")
        if not self.candidates and self.columns.get("candidates", "none") != "none":
            raise InputError("--columns names the candidates.", "Give --candidates too.")
        for name in self.columns:
            _check_choice(f"{self.columns_flag} field", name, self.fields)
        _check_choice("--format", self.format, FORMATS)
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--time-format", self.time_format, ("epoch", "date"))
        _check_choice("--decimal", self.decimal, ("point", "comma"))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"There is no --encoding {quoted(self.encoding)}.",
                    "Give a name such as utf-8, cp1252 or shift-jis.",
                ) from None

    def for_catalogue(self, key: Literal["arm", "user"]) -> "ReadOptions":
        """Those of a log's options that also apply to `--arm-features` or `--user-features`."""
        column = self.columns.get(key)
        return ReadOptions(
            columns={key: column} if column and not self.no_header else {},
            encoding=self.encoding,
            decimal=self.decimal,
            context=[ALL_KEYS],
            categories=self.categories,
            sets=self.sets,
            holds=key,
        )

    def for_rewards(self, columns: Mapping[str, str], has_ids: bool) -> "ReadOptions":
        """And to its `--rewards`, which has these `columns` of its own."""
        named = {} if self.no_header else self.columns
        if not has_ids and columns.get("id", "none") != "none":
            cause = "--reward-columns names an id, and the impressions have none."
            raise InputError(cause, "Say where they are, with --columns id=COLUMN.")
        own = {"reward": named["reward"]} if "reward" in named else {}
        return ReadOptions(
            columns=own | dict(columns) | ({} if has_ids else {"id": "none"}),
            likely_columns={name: named[name] for name in named.keys() & REWARD_FIELDS},
            encoding=self.encoding,
            date_order=self.date_order,
            time_format=self.time_format,
            decimal=self.decimal,
            no_header=self.no_header and any(str(name).isdecimal() for name in columns.values()),
            reward_range=self.reward_range,
            holds="rewards",
        )

    @property
    def is_catalogue(self) -> bool:
        return self.holds in ("arm", "user")

    @property
    def fields(self) -> tuple[str, ...]:
        return REWARD_FIELDS if self.holds == "rewards" else FIELDS

    @property
    def columns_flag(self) -> str:
        return "--reward-columns" if self.holds == "rewards" else "--columns"

    @property
    def dotted_paths(self) -> list[str]:
        """Those of the names given that may lead into an object."""
        names = [*self.columns.values(), *self.likely_columns.values()]
        names += (name for name in self.context if not name.startswith("context."))
        return [*dict.fromkeys(path for name in names for path in name.split("+") if "." in path)]

    def partition_columns(self, header: Collection[str]) -> dict[str, str]:
        """A column of the file itself comes first."""
        return {name: value for name, value in self.partition.items() if name not in header}

    @property
    def has_no_users(self) -> bool:
        """Whether every row is anonymous."""
        return self.columns.get("user") == "none"


def _check_choice(flag: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"There is no {flag} {quoted(value)}.", suggestion(value, choices))
