"""What a service has committed since it started."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from threading import Lock

import numpy as np

from streambandit.learning.state import Floats
from streambandit.model.batch import Batch
from streambandit.stream.control.periods import Periods
from streambandit.stream.counts import Counts
from streambandit.stream.engine import Engine
from streambandit.stream.joining.payoff import ONE, REWARD

LATENCY_BOUNDS_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)
MAX_ARM_SERIES = 1000
"""Arms come and go, so only those with the most recent outcomes keep a time series."""


@dataclass(frozen=True)
class Totals:
    """An engine's. Subtract earlier ones to get a commit's."""

    counts: Counts = field(default_factory=Counts)
    drift_alarms: int = 0
    left_out_numbers: int = 0
    added_arms: int = 0
    finished: float = 0.0
    earned: float = 0.0
    """How many of our own decisions have finished, and their rewards' sum from 0 to 1."""

    @classmethod
    def of(cls, engine: Engine) -> "Totals":
        sums, driver = engine.payoff[ONE], engine.bandit.driver
        others = driver.drift.alarms, driver.contexts.left_out, driver.arms.added_by_requests
        return cls(engine.counts, *others, sums[ONE], sums[REWARD])

    def __sub__(self, earlier: "Totals") -> "Totals":
        return Totals(*(now - vars(earlier)[name] for name, now in vars(self).items()))


class Metrics:
    """Hold `lock` to read."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.counts, self.history, self.started_at = Counts(), Periods(), time.monotonic()
        self.records = self.commits = self.drift_alarms = self.left_out_numbers = (
            self.added_arms
        ) = 0
        self.rejected: Counter[str] = Counter()
        self.rewards_by_arm: dict[str, tuple[int, float]] = {}
        """Finished outcomes, and the sum of their rewards."""
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS_SECONDS) + 1, np.int64)
        self.latency_total_seconds = 0.0
        self.requests: Counter[tuple[str, int]] = Counter()
        """To the API, by route and status. One thread adds to it, without the lock."""

    def note(
        self,
        records: int,
        change: Totals,
        finished: Iterable[Batch] = (),
        rejected: Iterable[str] = (),
        latencies: Floats | list[float] | tuple[()] = (),
    ) -> None:
        """One commit. `rejected` are reasons, and `latencies` are the decisions', in seconds."""
        buckets = np.searchsorted(LATENCY_BOUNDS_SECONDS, latencies)
        with self.lock:
            self.commits += 1
            self.counts += change.counts
            self.records += records
            self.drift_alarms += change.drift_alarms
            self.left_out_numbers += change.left_out_numbers
            self.added_arms += change.added_arms
            if change.finished:
                seconds = time.monotonic() - self.started_at
                self.history.add(seconds, 0, float(change.finished), float(change.earned))
            self.rejected.update(rejected)
            self.latency_counts += np.bincount(buckets, minlength=len(self.latency_counts))
            self.latency_total_seconds += float(np.sum(latencies))
            for batch in filter(len, finished):
                self._note_rewards(batch)

    def _note_rewards(self, outcomes: Batch) -> None:
        by_arm = self.rewards_by_arm
        # Counted from the end, so that each arm's place is that of its latest outcome.
        arms, rewards = outcomes.texts("arm").to_list(), outcomes.rows["reward"].tolist()
        pairs = Counter(zip(reversed(arms), reversed(rewards), strict=True))
        for (arm, reward), count in reversed(pairs.items()):
            earlier, total = by_arm.pop(arm or "", (0, 0.0))
            by_arm[arm or ""] = (earlier + count, total + count * reward)
        for arm in list(by_arm)[:-MAX_ARM_SERIES]:
            del by_arm[arm]
