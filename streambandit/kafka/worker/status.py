"""How a worker is doing, at one moment, for its routes to report."""

import time
from dataclasses import dataclass

from streambandit.kafka.worker.polling import Worker
from streambandit.stream.counts import Counts
from streambandit.summary import ModelSummary

STUCK_SECONDS = 60.0
_ENGINE_WAIT_SECONDS = 2.0


@dataclass(frozen=True)
class PartitionStatus:
    number: int
    users: int
    pending: int
    lag: int
    counts: Counts
    """Since the deployment began."""


def why_unhealthy(worker: Worker) -> str | None:
    """Only what a restart would mend. An outage is not that."""
    seconds = time.monotonic() - worker.looped_at
    return f"The worker has been stuck for {seconds:.0f} s." if seconds > STUCK_SECONDS else None


def why_not_ready(worker: Worker) -> str | None:
    coordinator = worker.coordinator
    if coordinator and coordinator.trouble:
        return f"Kafka does not answer: {coordinator.trouble}"
    share = coordinator.share if coordinator else None
    if share is None:
        return "The worker is joining its group."
    runners = worker.runners.copy()
    restoring = [str(n) for n in sorted(share) if n not in runners or not runners[n].partition]
    return f"Restoring partitions: {', '.join(restoring)}." if restoring else None


def partition_statuses(worker: Worker) -> list[PartitionStatus]:
    """Plain numbers are safe to read while their runner works."""
    return [
        PartitionStatus(
            number=number,
            users=engine.bandit.user_count,
            pending=engine.pending,
            lag=worker.lags.get(number, 0),
            counts=engine.counts,
        )
        for number, runner in sorted(worker.runners.copy().items())
        if runner.partition and (engine := runner.partition.log.engine)
    ]


def model_summary(worker: Worker) -> ModelSummary | None:
    """Any one partition's view, since each holds the sums of all. None if we have none."""
    for _, runner in sorted(worker.runners.copy().items()):
        if runner.partition and runner.engine_lock.acquire(timeout=_ENGINE_WAIT_SECONDS):
            try:
                return runner.partition.log.engine.bandit.summary()
            finally:
                runner.engine_lock.release()
    return None
