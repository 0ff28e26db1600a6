"""Some of the rows that lack a probability, from all over a log, with every column of theirs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambandit.evaluation.log.coded_log import Block, CodedLog
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.logs.sampling import Columns, ranks_of
from streambandit.model.batch import unpacked

_MOST_CELLS = 2**22
"""Of rows × arms."""

Context = dict[str, Any]


@dataclass(frozen=True)
class Sample:
    users: Ints
    arms: Ints
    rewards: Floats
    times: Floats
    positions: Ints
    possible: Flags
    contexts: list[Context]
    others: Columns

    @classmethod
    def of(cls, log: CodedLog) -> "Sample":
        arm_count, parts, contexts = len(log.arms), [], []
        share = min(log.others.share, _MOST_CELLS / arm_count / log.rows)
        for block in log.blocks():
            rows = np.isnan(block.probabilities) & (ranks_of(block.lines) < share)
            events = block.batch.rows
            columns = block.users, block.arms, block.rewards, events["time"], events["position"]
            parts.append([each[rows] for each in (*columns, block.lines)])
            parts[-1].append(possible_arms(block, rows, arm_count))
            contexts += contexts_of(block, rows)
        users, arms, rewards, times, positions, lines, possible = map(
            np.concatenate, zip(*parts, strict=True)
        )
        return cls(users, arms, rewards, times, positions, possible, contexts, log.others.at(lines))


def possible_arms(block: Block, rows: Flags, arm_count: int) -> Flags:
    """Rows × arms: those that the logger could have shown."""
    possible = block.offered[rows, :arm_count]
    possible[~possible.any(axis=1)] = True
    possible[np.arange(len(possible)), block.arms[rows]] = True
    return possible


def contexts_of(block: Block, rows: Flags) -> list[Context]:
    return [each or {} for each in unpacked(block.batch.take(rows).texts("context"))]
