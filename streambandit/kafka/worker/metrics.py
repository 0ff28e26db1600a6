"""What a worker has committed since it started."""

from collections import Counter
from threading import Lock

import numpy as np

from streambandit.kafka.worker.partition import Results
from streambandit.stream.counts import Counts

LATENCY_BOUNDS_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0)
MAX_ARM_SERIES = 1000
"""Arms come and go, so only those with the most recent outcomes keep a time series."""


class Metrics:
    """Hold `lock` to read."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.counts = Counts()
        self.records = self.rerouted = self.commits = self.failures = self.drift_alarms = 0
        self.skipped = self.future_times = 0
        self.restore_seconds = 0.0
        self.rejected: Counter[str] = Counter()
        self.rewards_by_arm: dict[str, tuple[int, float]] = {}
        """Outcomes, and the sum of their rewards."""
        self.latency_counts = np.zeros(len(LATENCY_BOUNDS_SECONDS) + 1, np.int64)
        self.latency_total_seconds = 0.0

    def note_commit(self, results: Results, epoch_seconds: float) -> None:
        latencies = np.maximum(epoch_seconds - np.array(results.arrival_times_ms) / 1000, 0)
        buckets = np.searchsorted(LATENCY_BOUNDS_SECONDS, latencies)
        with self.lock:
            self.commits += 1
            self.counts += results.counts
            self.records += results.records
            self.rerouted += len(results.rerouted)
            self.skipped += sum(map(len, results.gaps))
            self.future_times += len(results.future_offsets)
            self.drift_alarms += results.drift_alarms
            self.rejected.update(rejected.reason for _, rejected in results.rejected)
            self.latency_counts += np.bincount(buckets, minlength=len(self.latency_counts))
            self.latency_total_seconds += float(latencies.sum())
            by_arm = self.rewards_by_arm
            for batch in results.outcomes:
                # Counted from the end, so that each arm's place is that of its latest outcome.
                arms, rewards = batch.texts("arm").to_list(), batch.rows["reward"].tolist()
                pairs = Counter(zip(reversed(arms), reversed(rewards), strict=True))
                for (arm, reward), count in reversed(pairs.items()):
                    outcomes, total = by_arm.pop(arm or "", (0, 0.0))
                    by_arm[arm or ""] = (outcomes + count, total + count * reward)
            for arm in list(by_arm)[:-MAX_ARM_SERIES]:
                del by_arm[arm]

    def note_restore(self, seconds: float) -> None:
        self.restore_seconds = seconds

    def note_failure(self) -> None:
        self.failures += 1
