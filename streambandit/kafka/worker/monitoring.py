"""What a worker's HTTP routes show."""

from msgspec.structs import replace

from streambandit.kafka.changelog.log import Manifest
from streambandit.kafka.worker import status
from streambandit.kafka.worker.polling import Worker
from streambandit.kafka.worker.prometheus import registry_of
from streambandit.report.model_page import model_page
from streambandit.stream.counts import Counts
from streambandit.summary import ModelSummary

REFRESH_SECONDS = 3


class WorkerMonitor:
    def __init__(self, worker: Worker, manifest: Manifest) -> None:
        self._worker, self._manifest, self.registry = worker, manifest, registry_of(worker)

    def why_unhealthy(self) -> str | None:
        return status.why_unhealthy(self._worker)

    def why_not_ready(self) -> str | None:
        return status.why_not_ready(self._worker)

    def page(self) -> str:
        worker, manifest = self._worker, self._manifest
        statuses = status.partition_statuses(worker)
        summary = status.model_summary(worker) or ModelSummary(manifest.settings.policy, 0, [], [])
        counts = sum((each.counts for each in statuses), Counts())
        silent = counts.missing_rewards if manifest.rules.missing_reward == "0" else 0
        outcomes = counts.rewards + silent
        with worker.shared.metrics.lock:
            rejected = worker.shared.metrics.rejected.total()
        facts = {
            "Partitions here": f"{len(statuses)} of {manifest.partitions}",
            "Decisions": f"{counts.decisions:,}",
            "Mean reward": f"{counts.reward_total / outcomes:.4f}" if outcomes else "–",
            "Pending": f"{sum(each.pending for each in statuses):,}",
            "Lag": f"{sum(each.lag for each in statuses):,}",
            "Rejected since start": f"{rejected:,}",
        }
        return model_page(
            replace(summary, users=sum(each.users for each in statuses)),
            title=f"{worker.shared.deployment.names.group}: worker status",
            facts=facts,
            warnings=(status.why_not_ready(worker) or "").splitlines(),
            reward_range=manifest.rules.reward_range,
            refresh_seconds=REFRESH_SECONDS,
        )
