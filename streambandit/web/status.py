"""What a service says of itself, and the page that shows it."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

from msgspec.structs import replace
from prometheus_client import Metric

from streambandit.errors import duration_text
from streambandit.learning.state import Floats
from streambandit.report.charts import Axis
from streambandit.report.lift import decimals_for
from streambandit.report.model_page import model_page
from streambandit.settings import JoinRules, unscaled
from streambandit.stream.control.report import Overview
from streambandit.stream.counts import Counts
from streambandit.stream.engine import Engine
from streambandit.summary import ModelSummary
from streambandit.web.metrics import Metrics

REFRESH_SECONDS = 3
STUCK_SECONDS = 60.0


class Part(NamedTuple):
    """One engine, since its state began. Plain numbers are safe to read while it works."""

    number: int
    users: int
    pending: int
    counts: Counts
    payoff: Floats
    explore: float

    @classmethod
    def of(cls, number: int, engine: Engine) -> Self:
        users, explore = engine.bandit.user_count, engine.bandit.policy.setup.explore
        return cls(number, users, engine.pending, engine.counts, engine.payoff, explore)


@dataclass(frozen=True)
class Status:
    title: str
    facts: dict[str, str] = field(default_factory=dict)
    """Beside those that every service has."""
    summary: ModelSummary | None = None
    """None where there is no model."""
    parts: list[Part] = field(default_factory=list)
    overview: Overview | None = None
    """None until the deployment is known."""

    @property
    def rules(self) -> JoinRules:
        return self.overview.configuration.rules if self.overview else JoinRules()


class Monitored(Protocol):
    """A service that the routes report on. They ask from threads of their own."""

    metrics: Metrics

    def status(self) -> Status: ...

    def own_metrics(self) -> Iterable[Metric]: ...

    def why_unhealthy(self) -> str | None:
        """Only what a restart would mend."""

    def why_not_ready(self) -> str | None:
        """A line for each cause."""


def why_stuck(looped_at: float) -> str | None:
    seconds = time.monotonic() - looped_at
    return f"The worker has been stuck for {seconds:.0f} s." if seconds > STUCK_SECONDS else None


def status_page(service: Monitored) -> str:
    status, facts = service.status(), dict[str, str]()
    with service.metrics.lock:
        seconds = time.monotonic() - service.metrics.started_at
        rejected, means = (
            service.metrics.rejected.total(),
            service.metrics.history.means(seconds, 0),
        )
    summary, rules, earnings = status.summary, status.rules, None
    if summary:
        summary = replace(summary, users=sum(part.users for part in status.parts))
        counts = sum((part.counts for part in status.parts), Counts())
        facts = {
            "Decisions": f"{counts.decisions:,}",
            "Mean reward": "–" if counts.mean_reward is None else f"{counts.mean_reward:.4f}",
            "Pending": f"{sum(part.pending for part in status.parts):,}",
        }
        if added := service.metrics.added_arms:
            facts["Arms added by requests"] = f"{added:,}"
        earnings = _earnings(status, means, seconds)
    if status.overview and (blocked := status.overview.configuration.blocked):
        facts["Blocked arms"] = f"{len(blocked):,}"
    return model_page(
        summary,
        title=status.title,
        facts=facts | status.facts | {"Rejected since start": f"{rejected:,}"},
        warnings=(service.why_not_ready() or "").splitlines(),
        reward_range=rules.reward_range,
        refresh_seconds=REFRESH_SECONDS,
        earnings=earnings,
        overview=status.overview,
    )


def _earnings(status: Status, means: list[float | None], seconds: float) -> dict[str, object]:
    """For the template of that name."""
    from streambandit.evaluation.statistics.gain import gain_over_uniform  # It is slow to import.

    ends, gain = status.rules.reward_range, None
    explores = all(part.explore for part in status.parts)
    if explores and status.parts:
        gain = gain_over_uniform(sum(part.payoff for part in status.parts), ends)
    curve = [None if mean is None else unscaled(mean, ends) for mean in means]
    heights = [each for each in [*curve, gain and gain.uniform] if each is not None]
    return {
        "gain": gain,
        "decimals": decimals_for(gain.high - gain.low) if gain else 0,
        "explores": explores,
        "curve": curve,
        "axis": Axis.spanning(heights) if curve.count(None) < len(curve) else None,
        "since": duration_text(seconds),
        "window": duration_text(status.rules.reward_window_seconds),
    }
