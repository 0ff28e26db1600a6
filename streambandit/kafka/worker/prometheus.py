"""A worker's metrics in Prometheus's terms."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from streambandit.kafka.worker import status
from streambandit.kafka.worker.metrics import LATENCY_BOUNDS_SECONDS, Metrics
from streambandit.kafka.worker.polling import Worker
from streambandit.kafka.worker.routing import REASONS


def registry_of(worker: Worker) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(worker))
    ProcessCollector(registry=registry)
    return registry


class _WorkerCollector(Collector):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> list[Metric]:
        metrics = self._worker.shared.metrics
        with metrics.lock:
            committed = [*_counters(metrics), _rewards(metrics), _latency(metrics)]
        return [*committed, *_gauges(self._worker), _stalls(self._worker)]


def _counters(metrics: Metrics) -> Iterator[Metric]:
    counts = metrics.counts
    for name, meaning, value in [
        ("events", "Records read from the events topic.", metrics.records),
        ("decisions", "Decisions written.", counts.decisions),
        ("rewards", "Rewards joined to an arrival.", counts.rewards),
        ("missing_rewards", "Windows that closed in silence.", counts.missing_rewards),
        ("repeats", "Repeats ignored.", counts.repeated_arrivals + counts.repeated_rewards),
        (
            "differing_repeats",
            "Repeats that differed from the first.",
            counts.differing_repeats + counts.differing_rewards,
        ),
        ("clipped_rewards", "Sums of rewards cut to the range.", counts.clipped_rewards),
        ("rerouted", "Events sent on to their user's partition.", metrics.rerouted),
        ("forgotten_users", "Users forgotten on request.", counts.forgotten_users),
        ("time_jumps", "Times far ahead that did not move the clock.", counts.time_jumps),
        ("future_times", "Events dated in the future, and corrected.", metrics.future_times),
        ("skipped_offsets", "Offsets deleted before they were read.", metrics.skipped),
        ("drift_alarms", "Times a cluster's rewards left its predictions.", metrics.drift_alarms),
        ("commits", "Transactions committed.", metrics.commits),
        ("partition_failures", "Times a partition stopped, to be restored.", metrics.failures),
    ]:
        yield CounterMetricFamily(f"streambandit_{name}", meaning, value)
    rejected = CounterMetricFamily("streambandit_rejected", "Records rejected.", labels=["reason"])
    for reason in REASONS:
        rejected.add_metric([reason], metrics.rejected[reason])
    yield rejected


def _rewards(metrics: Metrics) -> Metric:
    family = SummaryMetricFamily("streambandit_reward", "Outcomes' rewards.", labels=["arm"])
    for arm, (outcomes, total) in sorted(metrics.rewards_by_arm.items()):
        family.add_metric([arm], outcomes, total)
    return family


def _latency(metrics: Metrics) -> Metric:
    bounds = [*map(str, LATENCY_BOUNDS_SECONDS), "+Inf"]
    return HistogramMetricFamily(
        "streambandit_latency_seconds",
        "From an arrival's record time to the commit of its decision.",
        buckets=list(zip(bounds, accumulate(metrics.latency_counts.tolist()), strict=True)),
        sum_value=metrics.latency_total_seconds,
    )


def _gauges(worker: Worker) -> Iterator[Metric]:
    for name, meaning, value in [
        ("ready", "1 while /readyz answers 200.", not status.why_not_ready(worker)),
        ("restore_seconds", "The last restore.", worker.shared.metrics.restore_seconds),
        ("misconfigured_topics", "Topics that could lose records.", len(status.complaints(worker))),
    ]:
        yield GaugeMetricFamily(f"streambandit_{name}", meaning, value)
    statuses = status.partition_statuses(worker)
    for name, meaning in [
        ("lag", "Offsets of the events topic not yet handled."),
        ("pending", "Decisions that wait for their rewards."),
        ("users", "Users in memory."),
    ]:
        values = {each.number: getattr(each, name) for each in statuses}
        yield _gauge(name, meaning, "partition", values)
    summary = status.model_summary(worker)
    sizes = {cluster.number: cluster.size for cluster in summary.clusters} if summary else {}
    yield _gauge("cluster_size", "Users by cluster, over all partitions.", "cluster", sizes)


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


def _gauge(name: str, meaning: str, label: str, values: Mapping[int, float]) -> Metric:
    family = GaugeMetricFamily(f"streambandit_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family
