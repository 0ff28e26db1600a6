"""The logger's probabilities: as logged, or supplied for the rows that lack them."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError, quoted
from streambandit.evaluation.log.coded_log import Block, CodedLog
from streambandit.evaluation.log.confounding import (
    FALSE_ALARMS,
    Dependence,
    binomial_tails,
    dependences,
)
from streambandit.evaluation.log.sample import Sample, contexts_of, possible_arms
from streambandit.evaluation.results import ProbabilitySource
from streambandit.learning.state import Flags, Floats
from streambandit.logs.columns import plain

_SMALLEST = 1e-50
"""Keeps squared weights finite."""
_FITTING_ROUNDS = 8


class Propensities:
    """Make it before `log.arms` takes any arm that the logger could not have shown."""

    def __init__(
        self, log: CodedLog, source: ProbabilitySource, after_choice: Collection[str] = ()
    ) -> None:
        self._log, self._after_choice = log, after_choice
        self._appeal = np.ones((1, len(log.arms)))
        """Strata × arms. An arm's probability is its share of the appeal of the row's arms."""
        self._strata: list[NDArray[np.uint8]] = []
        """In runs, of the rows that lack a probability. Empty if there is one stratum."""
        self.supplied_rows = 0
        self.dependences: list[Dependence] = []
        """Those that the supplied probabilities do not explain."""
        if source != "logged":
            self._fit(source)
        self.source: ProbabilitySource = source if self.supplied_rows else "logged"

    def blocks(self) -> Iterator[Block]:
        """The log's blocks, with a probability in every row."""
        for block, lacking, _, by_arm in self._supplied():
            probabilities = block.probabilities.copy()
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
                "counts cannot stand in for it.",
                "Log _label_probability or p in every event.",
            )
        if source == "estimated" and self._log.positions > 1:
            raise InputError(
                "--estimate-probabilities cannot tell which arms the logger put in which position.",
                "Log each row's probability, or evaluate one position's rows without --positions.",
            )
        sample = Sample.of(self._log)
        if source == "estimated":
            self._estimate(sample)
            return
        _check_counts(self._log.arms, shown[0], expected[0])
        self._find_dependences(sample, 0)
        _check_columns(self.dependences)

    def _estimate(self, sample: Sample) -> None:
        from streambandit.evaluation.log.strata import Strata  # scikit-learn is slow to import.

        self._match_counts()
        self._find_dependences(sample, 0)
        later = set(map(plain, self._after_choice))
        left_out = {key for context in sample.contexts for key in context if plain(key) in later}
        left_out |= {each.column for each in self.dependences if each.kind == "effect"}
        strata = Strata(sample, left_out)
        if strata.count == 1:
            return
        for block in self._log.blocks():
            lacking = np.isnan(block.probabilities)
            found = strata.of(contexts_of(block, lacking), block.batch.rows["time"][lacking])
            self._strata.append(found.astype(np.uint8))
        self._appeal = np.ones((strata.count, self._appeal.shape[1]))
        self._match_counts()
        self._find_dependences(sample, strata.of(sample.contexts, sample.times))

    def _find_dependences(self, sample: Sample, strata: Any) -> None:
        if len(sample.arms):
            probabilities = self._by_arm(sample.possible, strata)
            self.dependences = dependences(sample, probabilities, self._after_choice)

    def _match_counts(self) -> None:
        """Iterative proportional fitting. One round is exact, unless rows offer different arms."""
        for _ in range(_FITTING_ROUNDS):
            shown, expected = self._count()
            if np.allclose(shown, expected, rtol=1e-3):
                break
            self._appeal *= shown / np.maximum(expected, _SMALLEST)

    def _count(self) -> tuple[Floats, Floats]:
        """Strata × arms: how often each was shown with no probability, and should have been."""
        shown, expected = np.zeros((2, *self._appeal.shape))
        for block, lacking, strata, by_arm in self._supplied():
            np.add.at(shown, (strata, block.arms[lacking]), 1.0)
            np.add.at(expected, strata, by_arm)
        return shown, expected

    def _supplied(self) -> Iterator[tuple[Block, Flags, NDArray[np.uint8], Floats]]:
        """Each block, its rows that lack a probability, their strata, and rows × arms."""
        strata = np.concatenate([np.empty(0, np.uint8), *self._strata])
        for block in self._log.blocks():
            lacking = np.isnan(block.probabilities)
            possible = possible_arms(block, lacking, self._appeal.shape[1])
            here, strata = strata[: len(possible)], strata[len(possible) :]
            here = here if self._strata else np.zeros(len(possible), np.uint8)
            yield block, lacking, here, self._by_arm(possible, here)

    def _by_arm(self, possible: Flags, strata: Any) -> Floats:
        appeal = possible * self._appeal[strata]
        return np.asarray(appeal / appeal.sum(axis=1, keepdims=True))


def _check_counts(arms: list[str], shown: Floats, expected: Floats) -> None:
    tails = binomial_tails(shown, shown.sum(), expected)
    worst = int(np.argmin(tails))
    if tails[worst] < FALSE_ALARMS / (2 * len(arms)):
        raise InputError(
            f"--assume-uniform does not fit this log: the arm {quoted(arms[worst])} was shown "
            f"{shown[worst]:,.0f} times, where a uniform logger would show it about "
            f"{expected[worst]:,.0f} times.",
            "Log the true probabilities or, for a rough answer, use --estimate-probabilities.",
        )


def _check_columns(found: list[Dependence]) -> None:
    for each in found:
        if each.kind == "cause":
            raise InputError(
                "--assume-uniform does not fit this log: which arm was shown depends on "
                f"{quoted(each.column)}.",
                "Log the true probabilities or, for a rough answer, use "
                f"--estimate-probabilities{'' if each.is_read else ' and name it with --context'}. "
                "If it was filled in after the choice, name it with --after-choice.",
                field="assume_uniform",
            )
