"""Finds the keys of a context that give the reward away, as those written after the choice do."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from streambandit.errors import quoted
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.state import Floats, Ints
from streambandit.model.batch import unpacked

_SAMPLE_ROWS = 30_000
_BINS = 16
_LEAST_ROWS = 10
_SURPRISE = 25.0
"""The log of the odds against a run of equal rewards, among the many groups that are tried."""
_EXPLAINED_SHARE = 0.8


def leak_warnings(log: CodedLog) -> Iterator[str]:
    """A true context makes some arms better. A leak fixes the reward whichever arm is shown."""
    cells: defaultdict[str, dict[int, Any]] = defaultdict(dict)
    arms, rewards = np.empty(0, np.int64), np.empty(0)
    for block in log.blocks():
        for row, context in enumerate(unpacked(block.batch.texts("context")), len(arms)):
            for key, value in (context or {}).items():
                cells[key][row] = value
        arms, rewards = np.append(arms, block.arms), np.append(rewards, block.rewards)
        if len(arms) >= _SAMPLE_ROWS:
            break
    for key, values in cells.items():
        if len(values) >= 2 * _LEAST_ROWS and _gives_away(
            _groups(values, len(arms)), arms, rewards
        ):
            yield (
                f"The context's {quoted(key)} gives the reward away: some of its values fix the "
                "reward, whichever arm was shown. If it was not known before the choice, the "
                "estimates are false: leave it out of --context."
            )


def _groups(values: dict[int, Any], rows: int) -> Ints:
    """A group for each category or range of numbers, and 0 for the rows that have no value."""
    groups, column = np.zeros(rows, np.int64), list(values.values())
    if all(type(value) in (int, float) for value in column):
        edges = np.unique(np.quantile(column, np.linspace(0, 1, _BINS + 1), method="nearest"))
        # A value that is common enough to be an edge, such as 0, is a group by itself.
        codes = np.searchsorted(edges, column) + np.searchsorted(edges, column, "right")
    else:
        codes = np.unique(list(map(str, column)), return_inverse=True)[1]
    groups[list(values)] = 1 + codes
    return groups


def _gives_away(groups: Ints, arms: Ints, rewards: Floats) -> bool:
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
