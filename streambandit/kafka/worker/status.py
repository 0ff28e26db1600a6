"""How a worker is doing, at one moment, for its routes to report."""

import time
from typing import NamedTuple

from streambandit.kafka.worker.polling import Worker
from streambandit.stream.control.report import Overview
from streambandit.summary import ModelSummary
from streambandit.web.status import Part

STALLED_SECONDS = 15.0
"""A commit or a read that takes less is merely slow."""
STALL_REASONS = ("failing", "unreachable", "restoring", "committing", "reading")
_ENGINE_WAIT_SECONDS = 2.0


class Stall(NamedTuple):
    """Why a partition makes no progress."""

    reason: str
    seconds: float
    detail: str


def why_not_ready(worker: Worker) -> str | None:
    """A line for each cause."""
    coordinator = worker.coordinator
    if coordinator and coordinator.trouble:
        return f"Kafka does not answer: {coordinator.trouble.cause}"
    if not coordinator or coordinator.share is None:
        return "The worker is joining its group."
    stalled = [
        f"Partition {number} has been {stall.reason} for {stall.seconds:.0f} s: {stall.detail}"
        for number, stall in stalls(worker).items()
        if stall
    ]
    return "\n".join([*complaints(worker), *stalled]) or None


def complaints(worker: Worker) -> list[str]:
    return worker.coordinator.inspection.complaints if worker.coordinator else []


def stalls(worker: Worker) -> dict[int, Stall | None]:
    """For each of our partitions."""
    share = worker.coordinator.share if worker.coordinator else None
    numbers = {*(share or ()), *worker.runners.copy(), *worker.failures.copy()}
    return {number: _stall(worker, number) for number in sorted(numbers)}


def _stall(worker: Worker, number: int) -> Stall | None:
    now, runner = time.monotonic(), worker.runners.get(number)
    if failure := worker.failures.get(number):
        return Stall("failing", now - failure.since, failure.cause)
    if trouble := worker.coordinator.trouble if worker.coordinator else None:
        return Stall("unreachable", now - trouble.since, trouble.cause)
    if not (runner and runner.partition):
        return Stall("restoring", now - runner.started_at if runner else 0, "it reads its state.")
    if (seconds := now - (runner.committing_since or now)) > STALLED_SECONDS:
        return Stall("committing", seconds, "Kafka has not confirmed its transaction.")
    backlog = worker.backlogs.get(number)
    if backlog and backlog.unread and now > backlog.since + STALLED_SECONDS:
        detail = (
            f"nothing comes from offset {backlog.position} on. "
            "A producer may have left a transaction open on the events topic."
        )
        return Stall("reading", now - backlog.since, detail)
    return None


def parts(worker: Worker) -> list[Part]:
    runners = sorted(worker.runners.copy().items())
    return [Part.of(n, held.log.engine) for n, runner in runners if (held := runner.partition)]


def lags(worker: Worker) -> dict[int, int]:
    backlogs = worker.backlogs
    return {
        number: runner.waiting + (backlog.unread if (backlog := backlogs.get(number)) else 0)
        for number, runner in sorted(worker.runners.copy().items())
        if runner.partition
    }


def view(worker: Worker) -> tuple[ModelSummary, Overview] | None:
    """Any one partition's view, since each holds the sums of all. None if we have none."""
    for _, runner in sorted(worker.runners.copy().items()):
        if runner.partition and runner.engine_lock.acquire(timeout=_ENGINE_WAIT_SECONDS):
            try:
                return runner.partition.log.engine.bandit.summary(), runner.partition.log.overview()
            finally:
                runner.engine_lock.release()
    return None
