"""The page about a model: for `inspect --report`, and for a running service's status."""

from collections.abc import Mapping, Sequence

from streambandit.logs.values.times import time_text
from streambandit.report.cluster_notes import descriptions
from streambandit.report.heat_map import heat_map
from streambandit.report.lift import lift_section
from streambandit.report.pages import render
from streambandit.settings import unscaled
from streambandit.stream.control.report import Overview
from streambandit.summary import ModelSummary, UserSummary


def model_page(
    summary: ModelSummary | None,
    *,
    title: str,
    facts: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    user: UserSummary | None = None,
    reward_range: tuple[float, float] = (0.0, 1.0),
    refresh_seconds: int | None = None,
    earnings: Mapping[str, object] | None = None,
    overview: Overview | None = None,
) -> str:
    """The clusters and their heat map as HTML. `facts` join the model's own at the top."""
    page: dict[str, object] = {
        "title": title,
        "warnings": warnings,
        "refresh_seconds": refresh_seconds,
    }
    recent = overview.configuration.recent if overview else ()
    page["changes"] = [(each.time and time_text(each.time), each.text) for each in recent]
    page["lift"] = overview and lift_section(overview)
    if summary is None:
        return render("front.html", facts=facts, **page)
    own_facts = {
        "Policy": summary.policy,
        "Users": f"{summary.users:,}",
        "Arms": f"{len(summary.arms):,}",
        "Clusters": f"{len(summary.clusters):,}",
    }
    return render(
        "model.html",
        facts={**own_facts, **(facts or {})},
        summary=summary,
        heat=heat_map(summary, reward_range),
        descriptions=list(descriptions(summary)),
        user=user,
        unscaled=lambda share: unscaled(share, reward_range),
        earnings=earnings,
        **page,
    )
