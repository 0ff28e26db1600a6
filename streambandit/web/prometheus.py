"""The metrics that every service has, in Prometheus's terms."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any, get_args

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from streambandit.stream.events import DropReason
from streambandit.web.metrics import LATENCY_BOUNDS_SECONDS, Metrics
from streambandit.web.status import Monitored, Status

_REASONS = ("invalid", "no-user", *get_args(DropReason))
Services = Callable[[], Mapping[Any, Monitored | None]]


def registry_of(service: Monitored | Services, model: str | None = None) -> CollectorRegistry:
    """Of one service, or of several by their models' names, where one that has stopped is None."""
    registry = CollectorRegistry()
    registry.register(_ServiceCollector(service if callable(service) else lambda: {model: service}))
    ProcessCollector(registry=registry)
    return registry


def counters(table: Iterable[tuple[str, str, float]]) -> Iterator[Metric]:
    """From names, meanings and values."""
    for name, meaning, value in table:
        yield CounterMetricFamily(f"streambandit_{name}", meaning, value)


def gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"streambandit_{name}", meaning, value)


def gauge_by(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"streambandit_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family


class _ServiceCollector(Collector):
    def __init__(self, services: Services) -> None:
        self._services = services

    def collect(self) -> list[Metric]:
        families: dict[str, Metric] = {}
        for model, service in self._services().items():
            label = {"model": model} if model else {}
            for family in _families(service):
                samples = [each._replace(labels=each.labels | label) for each in family.samples]
                family.samples = []
                families.setdefault(family.name, family).samples += samples
        return list(families.values())


def _families(service: Monitored | None) -> list[Metric]:
    is_ready = service is not None and not service.why_not_ready()
    ready = gauge("ready", "1 while /readyz answers 200.", is_ready)
    if service is None:
        return [ready]
    metrics, status = service.metrics, service.status()
    with metrics.lock:
        committed = [*_counters(metrics), *_labelled(metrics), _latency(metrics)]
    return [*committed, ready, *_model(status), *_lift(status), *service.own_metrics()]


def _lift(status: Status) -> Iterator[Metric]:
    if not status.overview:
        return
    report, blocked = status.overview.report(), status.overview.configuration.blocked
    yield gauge("blocked_arms", "Arms that are blocked.", len(blocked))
    yield gauge("control_share", "The share of users in the control group.", report.control)
    if report.control:
        groups, lift = asdict(report.groups), asdict(report.lift) if report.lift else {}
        for name, meaning in [("visits", "Finished visits."), ("reward", "Their rewards' sum.")]:
            values = {group: getattr(each, name) for group, each in groups.items()}
            yield gauge_by(f"group_{name}", meaning, "group", values)
        yield gauge_by("lift", "Reward per visit, less the control group's.", "bound", lift)
        yield gauge("groups_fit_share", "1 while their sizes fit the share.", report.fits_share)
        yield gauge("uncompared_visits", "Visits with no baseline.", report.uncompared_visits)


def _counters(metrics: Metrics) -> Iterator[Metric]:
    counts = metrics.counts
    differing = counts.differing_repeats + counts.differing_rewards
    table = [
        ("events", "Events taken in.", metrics.records),
        ("decisions", "Decisions written.", counts.decisions),
        ("rewards", "Rewards joined to an arrival.", counts.rewards),
        ("missing_rewards", "Windows that closed in silence.", counts.missing_rewards),
        ("repeats", "Repeats ignored.", counts.repeated_arrivals + counts.repeated_rewards),
        ("differing_repeats", "Repeats that differed from the first.", differing),
        ("clipped_rewards", "Sums of rewards cut to the range.", counts.clipped_rewards),
        ("forgotten_users", "Users forgotten on request.", counts.forgotten_users),
        ("time_jumps", "Times far ahead that did not move the clock.", counts.time_jumps),
        ("drift_alarms", "Times a cluster's rewards left its predictions.", metrics.drift_alarms),
        ("left_out_numbers", "Context's numbers whose key had no slot.", metrics.left_out_numbers),
        ("added_arms", "Arms that requests have put in service.", metrics.added_arms),
        ("commits", "Transactions committed.", metrics.commits),
    ]
    return counters(table)


def _labelled(metrics: Metrics) -> list[Metric]:
    rejected = CounterMetricFamily("streambandit_rejected", "Events rejected.", labels=["reason"])
    for reason in _REASONS:
        rejected.add_metric([reason], metrics.rejected[reason])
    rewards = SummaryMetricFamily("streambandit_reward", "Finished outcomes.", labels=["arm"])
    for arm, (outcomes, total) in sorted(metrics.rewards_by_arm.items()):
        rewards.add_metric([arm], outcomes, total)
    labels = ["route", "status"]
    requests = CounterMetricFamily("streambandit_requests", "To the API.", labels=labels)
    for (route, status), count in sorted(dict(metrics.requests).items()):
        requests.add_metric([route, str(status)], count)
    return [rejected, rewards, requests]


def _latency(metrics: Metrics) -> Metric:
    bounds = [*map(str, LATENCY_BOUNDS_SECONDS), "+Inf"]
    return HistogramMetricFamily(
        "streambandit_latency_seconds",
        "From an arrival's record or request to the commit of its decision.",
        buckets=list(zip(bounds, accumulate(metrics.latency_counts.tolist()), strict=True)),
        sum_value=metrics.latency_total_seconds,
    )


def _model(status: Status) -> Iterator[Metric]:
    for name, meaning in [
        ("pending", "Decisions that wait for their rewards."),
        ("users", "Users in memory."),
    ]:
        values = {part.number: getattr(part, name) for part in status.parts}
        yield gauge_by(name, meaning, "partition", values)
    sizes = {each.number: each.size for each in status.summary.clusters} if status.summary else {}
    yield gauge_by("cluster_size", "Users by cluster, over all partitions.", "cluster", sizes)
