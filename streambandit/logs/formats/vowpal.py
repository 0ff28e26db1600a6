"""Vowpal Wabbit's logs: `--cb` and `--cb_adf` text, JSON and DSJSON. Reward is minus cost.

`--columns` names features: the one that holds the user and, if wanted, the arm, id and time.
With `--context`, the other shared features are the context, and each action's describe its arm.
With `--candidates`, an action's features hold for that visit alone.
"""

import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice, takewhile
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_LINE_BYTES, MAX_LISTED_ARMS
from streambandit.logs.chunks import Origin
from streambandit.logs.columns import NO_USERS, join_names, listed
from streambandit.logs.formats.records import Record, Records, parse_lines
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block, as_text
from streambandit.model.features.checks import checked_features, is_number
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import decode_object, selected
from streambandit.stream.parsing import is_blank, read_number

Features = dict[str, Any]

_LABEL = re.compile(r"([^\s:|]+):([^\s:|]+):([^\s:|]+)")
_EXAMPLE = re.compile(rb"shared\s[^|]*\||shared\||(\d+\s+)*\d+:[^\s:|]+:[^|]+\||\|[^|]*[\s=]")
_OTHER_LABEL = re.compile(r"(ccb|slates)(?=\s+(?:shared|action|slot)\b)|ca(?=\s+[-\d.]+:)")
_OTHER_KINDS = {
    "ccb": "conditional contextual bandit (CCB)",
    "slates": "slates",
    "ca": "continuous actions (CATS)",
}


def looks_like_text(block: Block) -> bool:
    return any(
        _EXAMPLE.match(line) or (b"|" in line and _OTHER_LABEL.match(as_text(line)))
        for _, line in islice(block.filled_lines(), 1)
    )


def looks_like_json(records: list[dict[str, Any]]) -> bool:
    return any(
        "_label_cost" in record
        or {"a", "c", "p"} <= set(record)
        or _other_kind(record)
        or (("_multi" in record or _label_in(record)) and "reward" not in record)
        for record in records
    )


def _label_in(example: object) -> Features | None:
    """The `_label` of an example or an action, under DSJSON's names."""
    label = example.get("_label") if isinstance(example, dict) else None
    if isinstance(label, str) and (found := _LABEL.search(label)):
        label = dict(zip(("Action", "Cost", "Probability"), found.groups(), strict=True))
    if not (isinstance(label, dict) and "cost" in (fields := _in_lower_case(label))):
        return None
    return {
        "_label_Action": fields.get("action"),
        "_label_cost": fields["cost"],
        "_label_probability": fields.get("probability"),
    }


def _in_lower_case(fields: Features) -> Features:
    return {key.lower(): value for key, value in fields.items()}


def _as_dsjson(example: Features) -> Features:
    """An example of `--json` is DSJSON's context, with the label in it or in an action."""
    actions = example.get("_multi")
    actions = actions if isinstance(actions, list) else []
    flat = {key[7:]: value for key, value in example.items() if key.startswith("_label_")}
    labels = [each for each in (_label_in(example) or _label_in({"_label": flat}),) if each]
    if labels and "_labelIndex" in example:
        labels[0]["_label_Action"] = read_number("_labelIndex", example["_labelIndex"]) + 1
    for number, label in enumerate(map(_label_in, actions), 1):
        labels += [label | {"_label_Action": number}] if label else []
    if len(labels) != 1:
        raise InputError(
            f"this example of Vowpal Wabbit's JSON has {len(labels)} contextual bandit labels.",
            "Give one, with an action, a cost and a probability.",
        )
    offered = list(range(1, len(actions) + 1)) or [labels[0]["_label_Action"]]
    return labels[0] | {"c": example, "a": offered}


def _other_kind(event: dict[str, Any]) -> str | None:
    """The key in `_OTHER_KINDS` of an event that is not one choice among actions."""
    context = event["c"] if isinstance(event.get("c"), dict) else event
    if "_outcomes" in event or "_slots" in context:
        # Slates have one cost for the whole event, and CCB one for each slot.
        return "slates" if "_label_cost" in event else "ccb"
    return "ca" if "_label_ca" in event else None


def _not_read(kind: str) -> InputError:
    return InputError(
        f"this is Vowpal Wabbit's {_OTHER_KINDS[kind]} format, which streambandit does not read.",
        "Give a --cb or --cb_adf log, or a table with a row for each arm that was shown.",
    )


def read_text(
    first: Block, blocks: Iterable[Block], origin: Origin, options: ReadOptions
) -> Iterator[Records]:
    """The examples in `blocks`. The first shows whether each takes a line or a paragraph."""
    paragraph = list(takewhile(bytes.strip, io.BytesIO(first.data.lstrip())))
    labels = sum(bool(_LABEL.search(as_text(line.partition(b"|")[0]))) for line in paragraph)
    if paragraph[0].startswith(b"shared") or (labels == 1 and len(paragraph) > 1):
        return _read_paragraphs(blocks, origin, options)
    return (parse_lines(block, partial(_parse_line, options)) for block in blocks)


def _parse_line(options: ReadOptions, line: bytes) -> Record:
    head, features = _split(as_text(line))
    labels = _LABEL.findall(head)
    arm, cost, probability = _only(labels)
    allowed = [word.partition(":")[0] for word in head.split() if word[0].isdigit()]
    return _row(options, features, cost, probability, lambda: _typed(as_text(line))) | {
        "arm": arm,
        "arms": allowed if len(allowed) > 1 else None,
    }


def _read_paragraphs(
    blocks: Iterable[Block], origin: Origin, options: ReadOptions
) -> Iterator[Records]:
    parse = partial(_parse_paragraph, options)
    paragraph: list[bytes] = []
    start = size = 0
    for block in blocks:
        run = Records(len(block.data))
        for number, line in block.filled_lines():
            if paragraph and (number > start + len(paragraph) or line.startswith(b"shared")):
                run.add(start, b"\n".join(paragraph), parse)
                paragraph = []
            start, size = (start, size + len(line)) if paragraph else (number, len(line))
            paragraph.append(line)
            if len(paragraph) > MAX_LISTED_ARMS + 1 or size > MAX_LINE_BYTES:
                raise InputError(
                    f"the example is over the limit of {MAX_LISTED_ARMS:,} actions or "
                    f"{MAX_LINE_BYTES:,} bytes.",
                    "End each example with an empty line.",
                ).at(origin.place(start))
        yield run
    if paragraph:
        run = Records(size)
        run.add(start, b"\n".join(paragraph), parse)
        yield run


def _parse_paragraph(options: ReadOptions, paragraph: bytes) -> Record:
    columns, lines = options.columns, as_text(paragraph).split("\n")
    shared = lines.pop(0) if lines[0].startswith("shared") else ""
    arms, labels = [], []
    for line in lines:
        head, features = _split(line)
        arm = _feature(features, "arm", columns) if "arm" in columns else _action_name(line)
        arms.append(arm)
        labels += [(arm, cost, probability) for _, cost, probability in _LABEL.findall(head)]
    arm, cost, probability = _only(labels)
    row = _row(options, _split(shared)[1], cost, probability, lambda: _typed(shared))
    if options.context or options.candidates:
        row |= _described(options, arms, map(_typed, lines))
    return row | {"arm": arm, "arms": list(dict.fromkeys(arms))}


def _described(options: ReadOptions, arms: list[Any], actions: Iterable[Any]) -> Features:
    """As a candidate, an action's one number called score is that, whatever its namespace."""
    by_arm = dict(zip(arms, actions, strict=True))
    if not options.candidates:
        return {"arm_features": by_arm}
    for arm, features in by_arm.items():
        by_arm[arm] = found = checked_features(features, "action") or {}
        if len(scores := selected(found, ["score"])) == 1 and is_number(*scores.values()):
            found["score"] = found.pop(*scores)
    return {"candidates": by_arm}


def _split(line: str) -> tuple[str, Features]:
    """A line's label, and its features by name. A namespace stands for all the words in it."""
    if other := _OTHER_LABEL.match(line):
        raise _not_read(other[0])
    head, *namespaces = line.split("|")
    features: Features = {}
    wholes: Features = {}
    for text in namespaces:
        words = text.split()
        space = words.pop(0).partition(":")[0] if text[:1].strip() else ""
        if space:
            wholes[space] = " ".join(words)
        for word in words:
            name, mark, value = word.partition("=" if "=" in word else ":")
            features.setdefault(name, value if mark else name)
            if space:
                features[f"{space}.{name}"] = value if mark else name
    return head, wholes | features


def _typed(line: str) -> Features:
    """`a=b` is a category, `a:2` a number, and a namespace's other words a set of categories."""
    features: Features = {}
    for text in line.split("|")[1:]:
        words = text.split()
        space = words.pop(0).partition(":")[0] if text[:1].strip() else ""
        for word in words:
            name, mark, value = word.partition("=" if "=" in word else ":")
            key = f"{space}.{name}" if space else name
            if mark:
                features[key] = value if mark == "=" else read_number(quoted(key), value, "point")
            elif isinstance(bag := features.setdefault(space or "words", []), list):
                bag.append(word)
    return features


def _nested(value: object) -> Any:
    """DSJSON as features: a list's objects are merged, and keys with `_` first are not features."""
    if isinstance(value, dict):
        return {key: _nested(item) for key, item in value.items() if key and key[0] != "_"}
    if not isinstance(value, list) or all(isinstance(item, str) for item in value):
        return value
    merged: Features = {}
    for position, item in enumerate(map(_nested, value)):
        merged |= item if isinstance(item, dict) else {str(position): item}
    return merged


def _action_name(line: str) -> str:
    """An action is known by its features; by the value alone, where it has just one."""
    words = re.sub(r"\|\S*", " ", line[line.find("|") :]).split() if "|" in line else []
    return (words[0].partition("=")[2] or words[0]) if len(words) == 1 else " ".join(words)


def _only(labels: list[tuple[str, str, str]]) -> tuple[str, str, str]:
    if len(labels) != 1:
        raise InputError(
            f"the example has {len(labels)} labels.", "Give one, as ACTION:COST:PROBABILITY."
        )
    return labels[0]


def read_dsjson(blocks: Iterable[Block], origin: Origin, options: ReadOptions) -> Iterator[Records]:
    """The decisions in `blocks`, but for those that were never shown."""
    passed_over = 0
    by_place: dict[int, Features] = {}
    moved: list[Features] = []

    def note_places(actions: list[Any]) -> None:
        """An action with no name is known by its place, which is right only if it stays there."""
        for place, action in enumerate(actions):
            if isinstance(action, dict) and "_tag" not in action:
                features = _flatten({k: v for k, v in action.items() if k != "_label"}, "", {})
                if by_place.setdefault(place, features) != features:
                    moved.append(features)

    def parse(line: bytes) -> Record | None:
        nonlocal passed_over
        event = decode_object(line)
        if event.get("_skipLearn") is True or "RewardValue" in event:
            passed_over += 1
            return None
        if kind := _other_kind(event):
            raise _not_read(kind)
        is_plain = "_multi" in event or not (isinstance(event.get("c"), dict) or "p" in event)
        event = _as_dsjson(event) if is_plain else event
        actions = event["c"].get("_multi") if isinstance(event.get("c"), dict) else None
        row = _parse_decision(options, event)
        if isinstance(actions, list) and not (moved or "arm" in options.columns):
            note_places(actions)
        return row if actions or not is_plain else {**row, "arms": None}

    for block in blocks:
        run = parse_lines(block, parse)
        weights = np.array([row["sample_weight"] for row in run.rows])
        run.sample_weights = weights if (weights > 1).any() else None
        yield run
    if moved:
        logging.getLogger("streambandit").warning(
            f"{origin.name}: actions have no _tag, so their places in the list are taken for the "
            "arms, though the action in a place changes. Say which feature names an action with "
            f"--columns arm=FEATURE. They have {listed(moved[0], 10)}."
        )
    if passed_over:
        logging.getLogger("streambandit").warning(
            f"{origin.name}: passed over {passed_over:,} of its lines, which are marked "
            "_skipLearn or hold a reward with no decision."
        )


def _parse_decision(options: ReadOptions, event: dict[str, Any]) -> Record:
    columns, context, ranking = options.columns, event.get("c"), event.get("a")
    if not (isinstance(context, dict) and isinstance(ranking, list) and ranking):
        raise InputError('the context "c" or the actions "a" are missing.', "Give a whole event.")
    actions = context.pop("_multi", None)
    chosen = event.get("_label_Action", ranking[0])
    arm, *arms = (_dsjson_arm(columns, actions, number) for number in [chosen, *ranking])
    probabilities = event.get("p")
    first_probability = (
        probabilities[0] if isinstance(probabilities, list) and probabilities else None
    )
    probability = event.get("_label_probability", first_probability)
    own = {"id": event.get("EventId"), "time": event.get("Timestamp")}
    cost, row = event.get("_label_cost"), {k: v for k, v in own.items() if v and k not in columns}
    row |= _row(options, _flatten(context, "", {}), cost, probability, lambda: _nested(context))
    if (options.context or options.candidates) and isinstance(actions, list):
        described = (actions[int(read_number("an action", number)) - 1] for number in ranking)
        row |= _described(options, arms, map(_nested, described))
    return row | {"arm": arm, "arms": arms, "sample_weight": _sample_weight(event.get("pdrop"))}


def _sample_weight(pdrop: object) -> float:
    """How many events this one stands for, if the logger dropped such events with that chance."""
    probability = 0.0 if is_blank(pdrop) else read_number("pdrop", pdrop, "point")
    if not 0 <= probability < 1:
        raise InputError(f"pdrop is {probability:g}.", "Give a chance of at least 0 and below 1.")
    return 1 / (1 - probability)


def _dsjson_arm(columns: Mapping[str, str], actions: object, written: object) -> Any:
    count = len(actions) if isinstance(actions, list) else MAX_LISTED_ARMS
    exact = read_number("an action", written)
    if not 1 <= (number := int(exact)) == exact <= count:
        raise InputError(f"an action is {quoted(written)}.", f"Give a number from 1 to {count:,}.")
    action = actions[number - 1] if isinstance(actions, list) else {}
    if "arm" in columns:
        return _feature(_flatten(action, "", {}), "arm", columns)
    return action.get("_tag", number) if isinstance(action, dict) else number


def _flatten(value: object, path: str, features: Features) -> Features:
    """Each plain value in nested JSON, under its own key and under its dotted path."""
    if isinstance(value, dict):
        for key, item in value.items():
            _flatten(item, f"{path}.{key}" if path else key, features)
    elif isinstance(value, list):
        for item in value:
            _flatten(item, path, features)
    else:
        features.setdefault(path.rpartition(".")[2], value)
        features[path] = value
    return features


def _row(
    options: ReadOptions,
    context: Features,
    cost: object,
    probability: object,
    typed: Callable[[], Features],
) -> Features:
    columns, row = options.columns, {}
    if not options.has_no_users:
        row["user"] = _feature(context, "user", columns, optional=options.anonymous)
    for field in ("id", "time"):
        if columns.get(field, "none") != "none":
            row[field] = _feature(context, field, columns)
    if ALL_KEYS in options.context:
        found = checked_features(typed()) or {}
        used = (part for field in row for part in columns.get(field, field).split("+"))
        taken = selected(found, list(used))
        row["context"] = {key: value for key, value in found.items() if key not in taken}
    elif options.context:
        row["context"] = selected(typed(), options.context)
    # Subtracting from 0.0 turns a cost of 0 into 0, not -0.
    return row | {"reward": 0.0 - read_number("cost", cost, "point"), "probability": probability}


def _feature(
    features: Features, field: str, columns: Mapping[str, str], *, optional: bool = False
) -> Any:
    wanted = columns.get(field, field)
    parts = [wanted] if wanted in features else wanted.split("+")
    if optional and any(is_blank(features.get(part)) for part in parts):
        return None
    if any(part not in features for part in parts):
        cures = f"{NO_USERS}If only some rows have one, give --anonymous. " * (field == "user")
        raise InputError(
            f"there is no feature {quoted(wanted)}. The features are {listed(features)}. {cures}"
            f"Say which is the {field} with --columns {field}=FEATURE."
        )
    return features[wanted] if len(parts) == 1 else join_names(*(str(features[p]) for p in parts))
