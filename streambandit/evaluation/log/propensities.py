"""The logger's probabilities: as logged, or supplied for the rows that lack them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import bdtr

from streambandit.errors import InputError, quoted
from streambandit.evaluation.log.coded_log import Block, CodedLog
from streambandit.evaluation.results import ProbabilitySource
from streambandit.learning.state import Flags, Floats

_FALSE_REFUSALS = 0.001
"""The share of truly uniform logs that the check may turn away."""
_SMALLEST = 1e-50
"""Keeps squared weights finite."""
_FITTING_ROUNDS = 8


class Propensities:
    """Make it before `log.arms` takes any arm that the logger could not have shown."""

    def __init__(self, log: CodedLog, source: ProbabilitySource) -> None:
        self._log = log
        self._appeal = np.ones(len(log.arms))
        """An arm's probability in a row is its share of the appeal of that row's arms."""
        self.supplied_rows = 0
        if source != "logged":
            self._fit(source)
        self.source: ProbabilitySource = source if self.supplied_rows else "logged"

    def blocks(self) -> Iterator[Block]:
        """The log's blocks, with a probability in every row."""
        for block in self._log.blocks():
            probabilities = block.probabilities.copy()
            lacking = np.isnan(probabilities)
            if lacking.any():
                by_arm = self._by_arm(block, lacking)
                probabilities[lacking] = by_arm[np.arange(len(by_arm)), block.arms[lacking]]
            yield replace(block, probabilities=np.maximum(probabilities, _SMALLEST))

    @cached_property
    def smallest(self) -> float:
        return min(float(block.probabilities.min()) for block in self.blocks())

    def _fit(self, source: ProbabilitySource) -> None:
        shown, expected = self._count()
        self.supplied_rows = int(shown.sum())
        if not self.supplied_rows:
            return
        if self._log.is_sample:
            raise InputError(
                "Some rows have no probability, and the log dropped events (pdrop), so the arms' "
                "counts cannot stand in for it. Log _label_probability or p in every event."
            )
        if source == "estimated" and self._log.positions > 1:
            raise InputError(
                "--estimate-probabilities cannot tell which arms the logger put in which position. "
                "Log each row's probability, or evaluate one position's rows without --positions."
            )
        if source == "assumed uniform":
            _check_uniform(self._log.arms, shown, expected)
            return
        # Where rows offer different arms, scale each arm's appeal until its count is matched.
        for _ in range(_FITTING_ROUNDS):
            if np.allclose(shown, expected, rtol=1e-3):
                break
            self._appeal *= shown / np.maximum(expected, _SMALLEST)
            shown, expected = self._count()

    def _count(self) -> tuple[Floats, Floats]:
        """How often each arm was shown in the rows that lack a probability, and should be."""
        shown, expected = np.zeros((2, len(self._appeal)))
        for block in self._log.blocks():
            lacking = np.isnan(block.probabilities)
            np.add.at(shown, block.arms[lacking], 1.0)
            expected += self._by_arm(block, lacking).sum(axis=0)
        return shown, expected

    def _by_arm(self, block: Block, rows: Flags) -> Floats:
        possible = block.offered[rows, : len(self._appeal)]
        possible[~possible.any(axis=1)] = True
        possible[np.arange(len(possible)), block.arms[rows]] = True
        appeal = possible * self._appeal
        return np.asarray(appeal / appeal.sum(axis=1, keepdims=True))


def _check_uniform(arms: list[str], shown: Floats, expected: Floats) -> None:
    """Exact binomial tails for each arm, which hold even where arms have few rows each."""
    rows = int(shown.sum())
    share = np.minimum(expected / rows, 1.0)
    tails = np.minimum(bdtr(shown, rows, share), bdtr(rows - shown, rows, 1 - share))
    worst = int(np.argmin(tails))
    if tails[worst] < _FALSE_REFUSALS / (2 * len(arms)):
        raise InputError(
            f"--assume-uniform does not fit this log: the arm {quoted(arms[worst])} was shown "
            f"{shown[worst]:,.0f} times, where a uniform logger would show it about "
            f"{expected[worst]:,.0f} times. Log the true probabilities or, "
            "for a rough answer, use --estimate-probabilities."
        )
