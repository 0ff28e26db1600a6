"""The unfinished reward window at the end of a running service's outcomes.

A click is written at once, and a silence only when its window closes. So in time order, such
outcomes end in a *tail* of clicks alone, which would make every rate too high.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.state import Flags, Floats, Ints
from streambandit.logs.chunks import Chunk
from streambandit.logs.values.times import time_text
from streambandit.settings import JoinRules

_RECENT_ROWS = 1000
"""Those before the tail that say how long a tail to expect."""
_SIGNIFICANCE, _TOPIC_SIGNIFICANCE = 1e-6, 1e-3
"""A file may be finished, and must then lose nothing. A topic is never finished."""
_FEWEST_CLICKS = 30
"""In a file with no silence. Fewer do little harm, and may well be all that there was."""
_SAME_PACE = 0.25

_RULE = "A rate leaves out the decisions from the oldest unfinished window on."


class UnfinishedWindow:
    """Looks at the last rows of a table log, and takes the tail off our own outcomes."""

    def __init__(self, rules: JoinRules) -> None:
        self._rules = rules
        self._silence = float(np.clip(0.0, *rules.reward_range))
        self.left_out = 0
        self.doubtful = 0
        """Rows that look like a tail, in a log that may be finished. They are kept."""
        self.warning: str | None = None

    def without_tail(self, chunks: Sequence[Chunk]) -> Sequence[Chunk]:
        """`chunks` end the log, and are in time order."""
        if not chunks or self._rules.missing_reward == "ignore":
            return chunks
        is_tail = self._find_tail(chunks)
        if not self.left_out:
            return chunks
        parts = np.split(is_tail, np.cumsum([len(chunk) for chunk in chunks[:-1]], dtype=int))
        return [
            chunk.take(np.flatnonzero(~part)) if part.any() else chunk
            for chunk, part in zip(chunks, parts, strict=True)
            if not part.all()
        ]

    def _find_tail(self, chunks: Sequence[Chunk]) -> Flags:
        times = _joined([chunk.times for chunk in chunks])
        rewards = _joined([chunk.batch.rows["reward"] for chunk in chunks])
        is_silent: Flags = rewards == self._silence
        is_ours = chunks[0].is_ours
        is_topic = all(chunk.partitions is not None for chunk in chunks)
        if not is_silent.any():
            if is_ours and (is_topic or len(times) >= _FEWEST_CLICKS):
                self._judge_without_silence(times, rewards, is_topic)
            return ~is_silent
        partitions = _joined([chunk.partitions for chunk in chunks]) if is_topic else None
        is_tail, tails = _after_last_silence(times, is_silent, partitions)
        recent, rows = np.flatnonzero(~is_tail)[-_RECENT_ROWS:], int(is_tail.sum())
        rate = (np.count_nonzero(~is_silent[recent]) + 1) / (len(recent) + 2)
        if _chance_of(rows, tails, rate) > (_TOPIC_SIGNIFICANCE if is_topic else _SIGNIFICANCE):
            return is_tail
        if is_topic or (
            is_ours
            and _has_late_silence(_joined([chunk.lines for chunk in chunks]), is_silent)
            and not _keeps_pace(times[recent], times[is_tail], rate)
        ):
            self._leave_out(times[is_tail])
        else:
            self.doubtful = rows
            self.warning = (
                f"The last {rows:,} rows all have a reward. If their windows were still open, the "
                "silences among them are missing, and every value is too high. Leave out the rows "
                f"after the time {times[recent[-1]]:.15g}."
            )
        return is_tail

    def _judge_without_silence(self, times: Floats, rewards: Floats, is_topic: bool) -> None:
        """Equal rewards are clicks. Others may be orders, or from callers who always answer."""
        is_first_window = np.ptp(times) < self._rules.reward_window_seconds
        if rewards.min() == rewards.max() and (is_first_window or is_topic):
            self._leave_out(times)
        elif is_first_window:
            self.warning = (
                f"No row has the reward of a silence, {self._silence:g}, and all are within one "
                "reward window. If the service has yet to close its first, every value is too high."
            )

    def _leave_out(self, times: Floats) -> None:
        self.left_out = len(times)
        self.warning = (
            f"Rows in an unfinished reward window were left out: {len(times):,}, from "
            f"{time_text(times[0])}. They are rewards whose silences are not yet written. {_RULE}"
        )


def _joined(parts: list[Any]) -> NDArray[Any]:
    return np.concatenate(parts)


def _after_last_silence(
    times: Floats, is_silent: Flags, partitions: Ints | None
) -> tuple[Flags, int]:
    """Which rows are, and in how many partitions. Each closes its windows by its own clock."""
    if partitions is None:
        return times > times[is_silent][-1], 1
    numbers, codes = np.unique(partitions, return_inverse=True)
    last_silences = np.full(len(numbers), -np.inf)
    np.maximum.at(last_silences, codes[is_silent], times[is_silent])
    return times > last_silences[codes], len(numbers)


def _chance_of(rows: int, tails: int, rate: float) -> float:
    """That finished logs end in so many rewards: the tail of a negative binomial."""
    if tails == 1 or not rows:
        return rate**rows
    from scipy.special import nbdtrc

    return float(nbdtrc(rows - 1, tails, 1 - rate))


def _has_late_silence(lines: Ints, is_silent: Flags) -> bool:
    """Whether one was written after a later row. A replayed table has none, and no windows."""
    first_line_from_here = np.minimum.accumulate(lines[::-1])[::-1]
    return bool((lines > first_line_from_here)[is_silent].any())


def _keeps_pace(earlier: Floats, tail: Floats, rate: float) -> bool:
    """Whether the tail's rows come as often as all rows did, so that none is missing."""
    if not (span := np.ptp(earlier)):
        return False
    expected = (tail[-1] - earlier[-1]) * (len(earlier) - 1) / span
    return bool(abs(len(tail) - expected) < expected * min(_SAME_PACE, (1 - rate) / 2))
