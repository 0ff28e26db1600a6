"""Propensity strata: groups of rows within which the logger's mix of arms was the same.

They are the leaves of a classification tree that predicts the arm from the context and the time.
A tree is poor at sums of many small effects, so it may also split on a linear model's scores.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.tree import DecisionTreeClassifier

from streambandit.evaluation.log.sample import Context, Sample
from streambandit.learning.state import Floats, Ints

_MOST_FEATURES = 256
_MOST_SCORED_ARMS = 32
_LEAF_COUNTS = (2, 4, 8, 16, 32, 64, 128)
_LEAF_ROWS_PER_ARM, _LEAST_LEAF_ROWS = 10, 50
_LEAST_GAIN = 3.0
"""In the log-likelihood of the rows held out, for a larger tree to be taken."""

Feature = tuple[str, Any]
"""A key with a category, or with None for its number."""


class Strata:
    def __init__(self, sample: Sample, left_out: Collection[str]) -> None:
        """`left_out` are keys of the context that the logger cannot have known."""
        counts = Counter(name for each in sample.contexts for name, _ in _features(each))
        common = (name for name, _ in counts.most_common() if name[0] not in left_out)
        self._places = dict(zip(common, range(_MOST_FEATURES), strict=False))
        self._linear: Any = None
        self._tree: Any = None
        arms, arm_count = sample.arms, sample.possible.shape[1]
        self._leaf_rows = max(_LEAF_ROWS_PER_ARM * arm_count, _LEAST_LEAF_ROWS)
        if len(arms) < 3 * self._leaf_rows:
            return
        raw = self._raw(sample.contexts, sample.times)
        self._means, self._spreads = raw.mean(axis=0), raw.std(axis=0)
        if not self._spreads.any():
            return
        is_held_out = np.random.default_rng(0).random(len(arms)) < 1 / 3
        if 1 < len(np.unique(arms[~is_held_out])) <= _MOST_SCORED_ARMS:
            scaled = self._inputs(raw)[~is_held_out]
            self._linear = RidgeClassifier(alpha=10.0).fit(scaled, arms[~is_held_out])
        inputs = self._inputs(raw)
        if (leaves := self._best_size(inputs, arms, is_held_out, arm_count)) > 1:
            self._tree = self._grown(inputs, arms, leaves)

    @property
    def count(self) -> int:
        """One more than the highest stratum."""
        return int(self._tree.tree_.node_count) if self._tree else 1

    def of(self, contexts: list[Context], times: Floats) -> Ints:
        if not (self._tree and contexts):
            return np.zeros(len(contexts), np.int64)
        return np.asarray(self._tree.apply(self._inputs(self._raw(contexts, times))))

    def _raw(self, contexts: list[Context], times: Floats) -> Floats:
        raw = np.zeros((len(contexts), len(self._places) + 1))
        raw[:, -1] = np.nan_to_num(times)
        for row, context in enumerate(contexts):
            for name, value in _features(context):
                if name in self._places:
                    raw[row, self._places[name]] = value
        return raw.clip(-1e100, 1e100)

    def _inputs(self, raw: Floats) -> Floats:
        scaled: Floats = (raw - self._means) / np.where(self._spreads, self._spreads, 1.0)
        scaled = scaled.clip(-1e6, 1e6)
        if self._linear is None:
            return scaled
        return np.column_stack([scaled, self._linear.decision_function(scaled)])

    def _grown(self, inputs: Floats, arms: Ints, leaves: int) -> Any:
        tree = DecisionTreeClassifier(
            criterion="log_loss",
            max_leaf_nodes=leaves,
            min_samples_leaf=self._leaf_rows,
            random_state=0,
        )
        return tree.fit(inputs, arms)

    def _best_size(self, inputs: Floats, arms: Ints, is_held_out: Any, arm_count: int) -> int:
        def likelihood(strata: Ints) -> float:
            counts = np.full((strata.max() + 1, arm_count), 0.5)
            np.add.at(counts, (strata[~is_held_out], arms[~is_held_out]), 1.0)
            shares = counts / counts.sum(axis=1, keepdims=True)
            return float(np.log(shares[strata[is_held_out], arms[is_held_out]]).sum())

        size, best = 1, likelihood(np.zeros(len(arms), np.int64))
        for leaves in _LEAF_COUNTS:
            if leaves > 8 * size:  # Three larger trees have gained nothing.
                break
            tree = self._grown(inputs[~is_held_out], arms[~is_held_out], leaves)
            if (found := likelihood(tree.apply(inputs))) > best + _LEAST_GAIN:
                size, best = leaves, found
        return size


def _features(context: Context) -> Iterator[tuple[Feature, float]]:
    for key, value in context.items():
        if type(value) in (int, float):
            yield (key, None), value
        else:
            for category in value if isinstance(value, list) else [value]:
                yield (key, category), 1.0
