"""Which of a log's columns holds each field."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from streambandit.errors import InputError, quoted, suggestion
from streambandit.logs.options import ReadOptions
from streambandit.settings import ALL_KEYS

Layout = dict[str, list[int]]
"""For each field that the log has, the position of its column, or of those joined to make it.
A column of the context is under its name, after CONTEXT; one that is only sampled, after OTHER."""
CONTEXT, OTHER = "context:", "other:"
UNUSED_REWARD = "unused reward"
"""That of an impression. It is in the layout so that it cannot become part of the context."""

NO_USERS = "If the log has no users, --columns user=none makes every row anonymous. "

_REQUIRED = ("user", "arm", "reward")
_OF_HISTORY = (*_REQUIRED, "time")
_REQUIRED_OF = {"history": _REQUIRED[:2], "impressions": _REQUIRED[:2], "rewards": ()}
_JOINABLE = ("user", "arm", "id", "time")
_OTHER_NAMES = {"time": ["timestamp"], "probability": ["propensity", "propensity_score"]}
_OPEN_BANDIT = {
    "user": "user_feature_0+user_feature_1+user_feature_2+user_feature_3",
    "arm": "item_id",
    "reward": "click",
}
# Other people's logs have a `version` too, so ours are known by all that they share.
_OUR_COLUMNS = {"id", "user", "time", "arm", "probability", "version"}
_OUR_MARKS = ("version", "fallback", "control", "partition", "exclude")
# Only ever offered in a message: a wrong guess must not pass unseen.
_LIKELY_WORDS = {
    "user": ["user", "visitor", "customer", "voter", "member", "person", "uid", "session"],
    "arm": [
        "arm",
        "action",
        "item",
        "variant",
        "banner",
        "comment",
        "product",
        "article",
        "sku",
        "stock",
    ],
    "reward": ["reward", "click", "vote", "rating", "conver", "score", "outcome", "value"],
}


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def find_layout(header: Sequence[str], options: ReadOptions) -> Layout:
    """Match fields to the header, by `--columns` or else by name. Ours also get their marks."""
    if options.is_catalogue:
        return _catalogue_layout(header, options)
    header = [*header, *options.partition_columns(header)]
    keys, likely = [plain(name) for name in header], options.likely_columns.items()
    columns = {field: name for field, name in likely if name == "none" or has_column(name, header)}
    columns |= options.columns
    if is_open_bandit := {"itemid", "click", "propensityscore", "userfeature0"} <= set(keys):
        columns = {**_OPEN_BANDIT, **columns}
    named, is_ours = columns, set(keys) >= _OUR_COLUMNS and bool({"arms", "cluster"} & set(keys))
    if not (options.positions or is_ours):
        columns = {**columns, "position": "none"}
    if not (options.candidates or is_ours):
        columns = {**columns, "candidates": "none"}
    layout: Layout = {}
    missing, required = [], _REQUIRED_OF.get(options.holds, _REQUIRED)
    if options.holds == "impressions" and not has_column(columns.get("reward", ""), header):
        columns = {field: name for field, name in columns.items() if field != "reward"}
    for field in _OF_HISTORY if options.holds == "history" else options.fields:
        if columns.get(field) == "none" and field not in required[1:]:
            continue
        names = [columns[field]] if field in columns else [field, *_OTHER_NAMES.get(field, [])]
        found = next(filter(None, (_positions(name, header, keys) for name in names)), None)
        if found:
            layout[field] = found
        elif field in columns or field in required:
            missing.append(field)
    if options.holds == "rewards" and not missing and "id" not in layout:
        needed = ("user", "time") if columns.get("arm") == "none" else ("user", "arm", "time")
        missing = [field for field in needed if field not in layout]
    if missing:
        raise InputError(_explain_missing(missing, header, named, options))
    if is_ours:
        layout |= {name: [keys.index(name)] for name in _OUR_MARKS if name in keys}
    layout = _without_clashes(layout, columns)
    if options.holds == "impressions" and is_ours and "ranking" in keys:
        raise InputError("a row is a whole ranking.", "Give a row for each position.")
    if options.holds == "impressions" and "reward" in layout:
        layout[UNUSED_REWARD] = layout.pop("reward")
    if ALL_KEYS not in options.context:
        layout |= _named_context(header, keys, options)
        return layout | _other_columns(header, layout) if options.samples_others else layout
    # Open Bandit's user is made of features, and its position is not known before the choice.
    taken = {
        at for field in layout if field != "user" or not is_open_bandit for at in layout[field]
    }
    unwanted = ["position"] * is_open_bandit + ["type", "cluster", "ranking"] * (
        "version" in layout
    )
    return layout | {
        CONTEXT + name: _positions(name, header, keys) or []
        for at, name in enumerate(header)
        if name and at not in taken and name not in unwanted
    }


def key_column(header: Sequence[str], options: ReadOptions) -> list[int] | None:
    """Where a catalogue has its arms or users, if it uses the log's name for them, or ours."""
    keys, key = [plain(name) for name in header], options.holds
    names = [options.columns.get(key, key), key]
    return next(filter(None, (_positions(name, header, keys) for name in names)), None)


def _catalogue_layout(header: Sequence[str], options: ReadOptions) -> Layout:
    header = [*header, *options.partition_columns(header)]
    named = {name: at for at, name in enumerate(header) if name}
    if not named or len(named) < sum(map(bool, header)):
        raise InputError("the header has one name, or repeats one.", "Give each column its own.")
    key = key_column(header, options) or [min(named.values())]
    features = {CONTEXT + name: [at] for name, at in named.items() if at not in key}
    return {options.holds: key, **features}


def _named_context(header: Sequence[str], keys: list[str], options: ReadOptions) -> Layout:
    """A name that is no column's may be a key within the column `context`."""
    layout: Layout = {}
    for name in options.context:
        found = _positions(name, header, keys) or _positions("context", header, keys)
        if found is None:
            raise InputError(
                f"there is no column {quoted(name)} for --context.", suggestion(name, header[:200])
            )
        layout |= {CONTEXT + header[position]: [position] for position in found}
    return layout


def _other_columns(header: Sequence[str], layout: Layout) -> Layout:
    """A column `context` may hold more keys than were named."""
    taken, counts = {at for each in layout.values() for at in each}, Counter(header)
    return {
        OTHER + name: [at]
        for at, name in enumerate(header)
        if name and counts[name] == 1 and (at not in taken or name == "context")
    }


def has_column(name: str, header: Sequence[str]) -> bool:
    return _positions(name, header, [plain(each) for each in header]) is not None


def _positions(name: str, header: Sequence[str], keys: list[str]) -> list[int] | None:
    positions = []
    for part in [name] if name in header else name.split("+"):
        exact = [position for position, each in enumerate(header) if each == part]
        matches = exact or [position for position, key in enumerate(keys) if key == plain(part)]
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} columns are named {quoted(part)}.", "Rename all but one."
            )
        if not matches or not part:
            return None
        positions += matches
    return positions


def _without_clashes(layout: Layout, columns: Mapping[str, str]) -> Layout:
    """With `--columns user=id`, the column `id` is not also the row's id."""
    for field, positions in layout.items():
        if len(positions) > 1 and field not in _JOINABLE:
            raise InputError(f"--columns joins several columns for {field}.", "Give just one.")
    taken = [layout[field] for field in columns if field in layout]
    return {
        field: positions
        for field, positions in layout.items()
        if field in columns or field in _REQUIRED or positions not in taken
    }


def _explain_missing(
    missing: list[str], header: Sequence[str], columns: Mapping[str, str], options: ReadOptions
) -> str:
    is_loose = columns.get("id") == "none"
    if options.holds == "rewards":
        columns = {field: name for field, name in columns.items() if name != "none"}
    wanted = ", ".join(quoted(columns.get(field, field)) for field in missing)
    guesses = {field: _guess(field, columns.get(field, field), header) for field in missing}
    to_type = ",".join(f"{field}={name}" for field, name in {**columns, **guesses}.items())
    hint = NO_USERS if "user" in missing and options.holds != "history" else ""
    if options.holds == "rewards":
        hint = "A reward needs its impression's id, or else a user, an arm and a time. "
        hint += "If the impressions have ids, name them with --columns id=COLUMN. " * is_loose
    return (
        f"there is no column {wanted}. The columns are {listed(header)}. {hint}"
        f"Say which to use, for example: {options.columns_flag} {shlex.quote(to_type)}"
    )


def _guess(field: str, wanted: str, header: Sequence[str]) -> str:
    names = [name for name in header[:200] if name.isprintable() and len(name) < 60]
    near = get_close_matches(wanted, names, n=1, cutoff=0.75)
    words = _LIKELY_WORDS.get(field, [field])
    likely = [name for word in words for name in names if word in name.casefold()]
    if field != "user":
        likely.sort(key=lambda name: _guess("user", "user", header) == name)
    return [*(near if wanted != field else []), *likely, *near, "COLUMN"][0]


def join_names(*parts: str) -> str:
    """One name from the cells of `a+b`, escaped so that different cells never give the same."""
    return "+".join(part.replace("\\", "\\\\").replace("+", "\\+") for part in parts)


def listed(names: Iterable[str], limit: int = 30) -> str:
    """Names for a message."""
    every = list(names)
    more = f" and {len(every) - limit:,} more" if len(every) > limit else ""
    return (", ".join(quoted(name, 40) for name in every[:limit]) or "none") + more
