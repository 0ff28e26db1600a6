"""The file of `--arm-features`: a table with a row for each arm."""

import math
import os
from collections.abc import Collection, Mapping
from typing import Any

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_DESCRIBED_ARMS
from streambandit.logs.formats.header import TOTAL
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from streambandit.model.batch import unpacked
from streambandit.model.features.checks import Features, checked_features
from streambandit.model.features.vectors import is_vector, with_lengths


def read_arm_features(path: str | os.PathLike[str], options: ReadOptions) -> dict[str, Features]:
    """`options` are those of the log. Further rows for an arm add categories."""
    by_arm: dict[str, Features] = {}
    lengths: dict[str, int] = {}
    with open_log(path, options.for_catalogue("arm")) as log:
        for chunk in log.tables():
            arms, rows = chunk.batch.texts("arm").to_list(), unpacked(chunk.batch.texts("context"))
            for row, (arm, features) in enumerate(zip(map(str, arms), rows, strict=True)):
                try:
                    with_lengths(lengths, [features])
                    _add(by_arm, arm, features or {})
                except InputError as error:
                    raise error.at(chunk.place(row)) from None
    if _ends_in_total(by_arm):
        by_arm.popitem()
    if not any(by_arm.values()):
        raise InputError(
            f"{log.name} has no features.",
            "Give a header, then a row for each arm: its name, and its features.",
        )
    return by_arm


def count_described(arms: Collection[str], by_arm: Mapping[str, Any]) -> int:
    return sum(bool(by_arm.get(arm)) for arm in arms)


def few_described(arms: Collection[str], by_arm: Mapping[str, Any]) -> str | None:
    """A warning, if features were given and under half of these arms have any."""
    if not by_arm or 2 * (count := count_described(arms, by_arm)) >= len(arms):
        return None
    lacking, known = next(arm for arm in arms if not by_arm.get(arm)), set(arms)
    unused = next((arm for arm in by_arm if arm not in known), None)
    return (
        f"Only {count:,} of the {len(arms):,} arms have features. "
        f"There are none for {quoted(lacking)}"
        f"{f', though there are for {quoted(unused)}' if unused else ''}. Arms are matched as "
        "text, so spell them alike in --arm-features, and name their column with --columns "
        "arm=COLUMN or call it arm."
    )


def _add(by_arm: dict[str, Features], arm: str, later: Features) -> None:
    if arm not in by_arm and len(by_arm) >= MAX_DESCRIBED_ARMS:
        raise InputError(f"there are over {MAX_DESCRIBED_ARMS:,} arms.", "Keep those in use.")
    earlier = by_arm.get(arm, {})
    merged: dict[str, Any] = earlier | later
    for key in earlier.keys() & later.keys():
        pair = earlier[key], later[key]
        if pair[0] != pair[1]:
            if any(map(is_vector, pair)) or not any(isinstance(each, str | list) for each in pair):
                raise InputError(
                    f"the arm {quoted(arm)} has a second number or vector for {quoted(key)}.",
                    "Keep one or, if they are labels, name the column with --categories.",
                )
            lists = (value if isinstance(value, list) else [str(value)] for value in pair)
            merged[key] = [each for values in lists for each in values]
    by_arm[arm] = (checked_features(merged, "arm's description") or {}) if earlier else merged


def _ends_in_total(by_arm: dict[str, dict[str, Any]]) -> bool:
    """An arm may be called Total too, but its numbers are not the sums of the others'."""
    if not by_arm or not TOTAL.fullmatch(last := next(reversed(by_arm))):
        return False
    sums = dict.fromkeys(by_arm[last], 0.0)
    for arm, features in by_arm.items():
        for key in sums.keys() & features.keys():
            if arm != last and type(features[key]) in (int, float):
                sums[key] += features[key]
    totals = by_arm[last].items()
    return not totals or any(
        type(total) in (int, float) and math.isclose(total, sums[key], rel_tol=1e-3)
        for key, total in totals
    )
