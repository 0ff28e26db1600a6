"""Finds the keys of a context that give the reward away, as those written after the choice do."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from streambandit.errors import quoted
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.state import Floats, Ints
from streambandit.logs.sampling import Columns
from streambandit.model.batch import unpacked

_SAMPLE_ROWS = 30_000
_BINS = 16
_LEAST_ROWS = 10
_SURPRISE = 25.0
"""The log of the odds against a run of equal rewards, among the many groups that are tried."""
_EXPLAINED_SHARE = 0.8


def leak_warnings(log: CodedLog) -> Iterator[str]:
    """A true context makes some arms better. A leak fixes the reward whichever arm is shown."""
    contexts: list[Any] = []
    arms, rewards = np.empty(0, np.int64), np.empty(0)
    for block in log.blocks():
        contexts += unpacked(block.batch.texts("context"))
        arms, rewards = np.append(arms, block.arms), np.append(rewards, block.rewards)
        if len(arms) >= _SAMPLE_ROWS:
            break
    for key, values in by_key(contexts).items():
        if len(values) >= 2 * _LEAST_ROWS and gives_away(
            groups_of(values, len(arms)), arms, rewards
        ):
            yield (
                f"The context's {quoted(key)} gives the reward away: some of its values fix the "
                "reward, whichever arm was shown. If it was not known before the choice, the "
                "estimates are false: leave it out of --context."
            )


def by_key(contexts: list[Any]) -> Columns:
    columns: Columns = defaultdict(dict)
    for row, context in enumerate(contexts):
        for key, value in (context or {}).items():
            columns[key][row] = value
    return columns


def groups_of(values: dict[int, Any], rows: int) -> Ints:
    """A group for each category or range of numbers, and 0 for the rows that have no value."""
    groups, column = np.zeros(rows, np.int64), list(values.values())
    if all(type(value) in (int, float) for value in column):
        numbers = np.array([min(max(value, -1e300), 1e300) for value in column], np.float64)
        edges = np.unique(np.quantile(numbers, np.linspace(0, 1, _BINS + 1), method="nearest"))
        # A value that is common enough to be an edge, such as 0, is a group by itself.
        codes = np.searchsorted(edges, numbers) + np.searchsorted(edges, numbers, "right")
    else:
        known: dict[str, int] = {}
        codes = np.array([known.setdefault(str(value), len(known)) for value in column])
    groups[list(values)] = 1 + codes
    return groups


def gives_away(groups: Ints, arms: Ints, rewards: Floats) -> bool:
    counts = np.bincount(groups)
    pairs, pair_counts = np.unique(groups * (arms.max() + 1) + arms, return_counts=True)
    arms_shown = np.bincount(pairs // (arms.max() + 1), minlength=len(counts))
    most_shown = np.zeros(len(counts), np.int64)
    np.maximum.at(most_shown, pairs // (arms.max() + 1), pair_counts)
    is_varied = (counts - most_shown >= _LEAST_ROWS) & (arms_shown > 1)
    means = np.bincount(groups, rewards) / np.maximum(counts, 1)
    explained = (counts * (means - rewards.mean()) ** 2)[is_varied].sum()
    if explained > _EXPLAINED_SHARE * len(rewards) * rewards.var() > 0:
        return True
    for is_alike in (rewards > rewards.min(), rewards == rewards.min()):
        chances = np.bincount(arms, is_alike) / np.maximum(np.bincount(arms), 1)
        surprise = np.bincount(groups, -np.log(np.maximum(chances[arms], 1e-9)))
        if (is_varied & (np.bincount(groups, is_alike) == counts) & (surprise > _SURPRISE)).any():
            return True
    return False
