"""The cluster × arm heat map, laid out for the `heat_map` part of `templates/parts.html`."""

from dataclasses import dataclass

from streambandit.report.cluster_notes import cluster_notes
from streambandit.settings import unscaled
from streambandit.summary import ClusterSummary, ModelSummary

SHADES = 9
MOST_CLUSTERS = 24
MOST_ARMS = 1000
ARMS_IN_VIEW = 20
FEW_PULLS = 30


@dataclass(frozen=True, slots=True)
class Cell:
    mean: float | None
    """In the log's own units, or None where the cluster has not seen the arm."""
    pulls: float
    shade: int | None
    """None where the evidence is too thin to deserve a colour."""
    is_best: bool


@dataclass(frozen=True, slots=True)
class ArmRow:
    arm: str
    pulls: float
    cells: list[Cell]


@dataclass(frozen=True, slots=True)
class HeatMap:
    """Arms run down the page, because there can be many and their names can be long."""

    clusters: list[ClusterSummary]
    rows: list[ArmRow]
    folded_rows: list[ArmRow]
    """Shown on request."""
    lowest: float
    highest: float
    clusters_left_out: int
    arms_left_out: int
    few_pulls: int
    notes: list[str]


def heat_map(summary: ModelSummary, reward_range: tuple[float, float] = (0.0, 1.0)) -> HeatMap:
    """The largest clusters against the arms that matter most, in the units of `reward_range`."""
    clusters = summary.clusters[:MOST_CLUSTERS]
    arms = _by_interest(summary.arms, clusters)[:MOST_ARMS]
    scale = _Scale.fit(clusters, arms, reward_range)
    rows = [
        ArmRow(
            arm=summary.arms[arm],
            pulls=sum(cluster.pulls[arm] for cluster in clusters),
            cells=[scale.cell(cluster, arm, summary.arms[arm]) for cluster in clusters],
        )
        for arm in arms
    ]
    return HeatMap(
        clusters=clusters,
        rows=rows[:ARMS_IN_VIEW],
        folded_rows=rows[ARMS_IN_VIEW:],
        lowest=scale.in_log_units(scale.lowest),
        highest=scale.in_log_units(scale.highest),
        clusters_left_out=len(summary.clusters) - len(clusters),
        arms_left_out=len(summary.arms) - len(arms),
        few_pulls=FEW_PULLS,
        notes=list(cluster_notes(summary)),
    )


def _by_interest(arms: list[str], clusters: list[ClusterSummary]) -> list[int]:
    """Each cluster's best arm in the clusters' order, then the others by their pulls."""
    winners = [cluster.best_arms[0] for cluster in clusters if cluster.best_arms]

    def interest(arm: int) -> tuple[int, float]:
        place = winners.index(arms[arm]) if arms[arm] in winners else len(winners)
        return place, -sum(cluster.pulls[arm] for cluster in clusters)

    return sorted(range(len(arms)), key=interest)


@dataclass(frozen=True, slots=True)
class _Scale:
    """Spans the well-measured means only, so that one lucky pull cannot wash out the rest."""

    lowest: float
    highest: float
    reward_range: tuple[float, float]

    @classmethod
    def fit(
        cls, clusters: list[ClusterSummary], arms: list[int], reward_range: tuple[float, float]
    ) -> "_Scale":
        means = [
            mean
            for cluster in clusters
            for arm in arms
            if (mean := cluster.means[arm]) is not None and cluster.pulls[arm] >= FEW_PULLS
        ]
        return cls(min(means, default=0.0), max(means, default=1.0), reward_range)

    def in_log_units(self, mean: float) -> float:
        return unscaled(mean, self.reward_range)

    def cell(self, cluster: ClusterSummary, arm: int, name: str) -> Cell:
        mean, pulls = cluster.means[arm], cluster.pulls[arm]
        if mean is None:
            return Cell(None, pulls, None, is_best=False)
        shade = self._shade(mean) if pulls >= FEW_PULLS else None
        return Cell(self.in_log_units(mean), pulls, shade, cluster.best_arms[:1] == [name])

    def _shade(self, mean: float) -> int:
        if self.highest == self.lowest:
            return SHADES // 2
        return round((mean - self.lowest) / (self.highest - self.lowest) * (SHADES - 1))
