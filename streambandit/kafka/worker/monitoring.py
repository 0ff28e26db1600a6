"""What a worker's HTTP routes show."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric

from streambandit.kafka.changelog.log import Manifest
from streambandit.kafka.checkup import Checkup
from streambandit.kafka.worker import status
from streambandit.kafka.worker.polling import Worker
from streambandit.summary import ModelSummary
from streambandit.web.metrics import Metrics
from streambandit.web.prometheus import counters, gauge, gauge_by
from streambandit.web.status import Status, why_stuck


class WorkerMonitor:
    def __init__(self, worker: Worker, manifest: Manifest, checkup: Checkup) -> None:
        self._worker, self._manifest, self._checkup = worker, manifest, checkup
        self.metrics: Metrics = worker.shared.metrics

    def why_unhealthy(self) -> str | None:
        """An outage of Kafka is not that."""
        return why_stuck(self._worker.looped_at) or self._checkup.why_unhealthy()

    def why_not_ready(self) -> str | None:
        return status.why_not_ready(self._worker)

    def status(self) -> Status:
        worker, manifest, parts = self._worker, self._manifest, status.parts(self._worker)
        facts = {
            "Partitions here": f"{len(parts)} of {manifest.partitions}",
            "Lag": f"{sum(status.lags(worker).values()):,}",
        }
        blank = ModelSummary(manifest.settings.policy, 0, [], []), None
        summary, overview = status.view(worker) or blank
        title = f"{worker.shared.deployment.names.group}: worker status"
        return Status(title, facts, summary, parts, overview)

    def own_metrics(self) -> Iterator[Metric]:
        worker, metrics = self._worker, self._worker.shared.metrics
        table = [
            ("rerouted", "Events sent on to another partition.", metrics.rerouted),
            ("broadcast_rewards", "The API's rewards that named no user.", metrics.broadcasts),
            ("claimed_rewards", "Times a partition knew the id of one.", metrics.claimed),
            ("future_times", "Events dated in the future, and corrected.", metrics.future_times),
            ("skipped_offsets", "Offsets deleted before they were read.", metrics.skipped),
            ("partition_failures", "Times a partition stopped, to be restored.", metrics.failures),
        ]
        yield from counters(table)
        yield gauge("restore_seconds", "The last restore.", metrics.restore_seconds)
        wrong = len(status.complaints(worker))
        yield gauge("misconfigured_topics", "Topics that could lose records.", wrong)
        lags = status.lags(worker)
        yield gauge_by("lag", "Offsets of the events topic not yet handled.", "partition", lags)
        yield _stalls(worker)


def _stalls(worker: Worker) -> Metric:
    family = GaugeMetricFamily(
        "streambandit_stalled_seconds",
        "For how long a partition has made no progress, by the reason.",
        labels=["partition", "reason"],
    )
    for number, stall in status.stalls(worker).items():
        for reason in status.STALL_REASONS:
            seconds = stall.seconds if stall and stall.reason == reason else 0
            family.add_metric([str(number), reason], seconds)
    return family
