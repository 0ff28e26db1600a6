"""What a worker counts, beyond what every service does."""

import numpy as np

from streambandit.kafka.worker.partition import Results
from streambandit.web.metrics import Metrics


class WorkerMetrics(Metrics):
    def __init__(self) -> None:
        super().__init__()
        self.rerouted = self.failures = self.skipped = self.future_times = 0
        self.broadcasts = self.claimed = 0
        self.restore_seconds = 0.0

    def note_commit(self, results: Results, epoch_seconds: float) -> None:
        latencies = np.maximum(epoch_seconds - np.array(results.arrival_times_ms) / 1000, 0)
        reasons = [rejected.reason for rejected in results.faults]
        self.note(results.records, results.change, results.finished, reasons, latencies)
        with self.lock:
            self.rerouted += len(results.routed.forwarded)
            self.broadcasts += results.routed.broadcasts
            self.claimed += results.routed.claimed
            self.skipped += sum(map(len, results.gaps))
            self.future_times += len(results.future_offsets)

    def note_restore(self, seconds: float) -> None:
        self.restore_seconds = seconds

    def note_failure(self) -> None:
        self.failures += 1
