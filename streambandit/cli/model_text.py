"""A model's clusters, arms and users as text, with rewards in the log's own units."""

from streambandit.cli import printing
from streambandit.cli.printing import printable
from streambandit.report.cluster_notes import EVIDENCE, OWN_PULLS, cluster_notes, descriptions
from streambandit.report.lift import named_groups, verdict
from streambandit.report.pages import figure
from streambandit.settings import unscaled
from streambandit.stream.control.report import Report
from streambandit.summary import ModelSummary, UserSummary

_MOST_CLUSTERS = 12
_MOST_ARMS = 20
_NAME_CHARACTERS = 40

Range = tuple[float, float]


def show_lift(report: Report) -> None:
    if not report.control:
        return
    printing.show_paragraph(" ".join(verdict(report)[1:]))
    printing.show()
    rows = ([name, f"{each.visits:,}", figure(each.mean, 4)] for name, each in named_groups(report))
    printing.show_table(["Group", "Visits", "Reward per visit"], rows)
    for warning in report.warnings:
        printing.show_paragraph(warning)


def show_clusters(summary: "ModelSummary", reward_range: Range) -> None:
    """Each cluster's size and best arms."""
    position = {arm: index for index, arm in enumerate(summary.arms)}
    rows = []
    for cluster in summary.clusters:
        best = [
            f"{_short(arm)} ({_reward(cluster.means[position[arm]], reward_range)})"
            for arm in cluster.best_arms
        ]
        best = [f"{_short(arm)} ({share:.0%})" for arm, share in cluster.bought.items()] or best
        name = str(cluster.number) if len(summary.clusters) > 1 else "all"
        rows.append([name, f"{cluster.size:,.0f}", ", ".join(best)])
    is_fitted = any(cluster.bought for cluster in summary.clusters)
    label = (
        "Typically buys (share of its users)" if is_fitted else "Best arms (weighted mean reward)"
    )
    _show_some(["Cluster", "Users", label], rows, _MOST_CLUSTERS, (0, 2))
    for note in [*descriptions(summary, with_purchases=False), *cluster_notes(summary)]:
        printing.show_paragraph(note)


def show_arms(summary: "ModelSummary", reward_range: Range) -> None:
    """Each arm's evidence over all clusters, most first."""
    totals = []
    for index, arm in enumerate(summary.arms):
        cells = [(each.pulls[index], each.means[index] or 0.0) for each in summary.clusters]
        pulls = sum(weight for weight, _ in cells)
        totals.append((arm, pulls, sum(weight * mean for weight, mean in cells)))
    _show_evidence("Evidence", totals, reward_range, EVIDENCE)


def show_user(user: "UserSummary", summary: "ModelSummary", reward_range: Range) -> None:
    """One user's membership, and their own evidence."""
    shares = sorted(user.membership.items(), key=lambda item: -item[1])
    listed = [f"{share:.0%} in cluster {number}" for number, share in shares if share >= 0.005]
    if listed and len(summary.clusters) == 1:
        listed = ["in the only cluster"]
    printing.show(f"\nUser {printable(user.user)}: {', '.join(listed) or 'in no cluster'}.")
    if user.history:
        more = f" and {more:,} more" if (more := len(user.history[_MOST_ARMS:])) else ""
        printing.show_paragraph(
            f"History: {', '.join(map(_short, user.history[:_MOST_ARMS]))}{more}"
        )
    totals = [(arm, pulls, user.successes[arm]) for arm, pulls in user.pulls.items()]
    _show_evidence("Pulls", totals, reward_range, OWN_PULLS)


def _show_evidence(
    label: str, totals: list[tuple[str, float, float]], reward_range: Range, note: str
) -> None:
    rows = [
        [_short(arm), f"{pulls:,.0f}", _reward(successes / pulls if pulls else None, reward_range)]
        for arm, pulls, successes in sorted(totals, key=lambda total: -total[1])
    ]
    _show_some(["Arm", label, "Mean reward"], rows, _MOST_ARMS, (0,))
    if rows:
        printing.show_paragraph(note)


def _show_some(headers: list[str], rows: list[list[str]], most: int, left: tuple[int, ...]) -> None:
    if rows:
        printing.show()
        printing.show_table(headers, rows[:most], left=left)
    if len(rows) > most:
        printing.show(f"and {len(rows) - most:,} more")


def _reward(share: float | None, reward_range: Range) -> str:
    return "untried" if share is None else f"{unscaled(share, reward_range):.3f}"


def _short(name: str) -> str:
    return name if len(name) <= _NAME_CHARACTERS else name[: _NAME_CHARACTERS - 1] + "…"
