"""The lift over the control group, in plain words and as a chart."""

import math

from streambandit.errors import duration_text
from streambandit.report.charts import Axis
from streambandit.stream.control.comparison import Comparison
from streambandit.stream.control.report import Group, Overview, Report


def decimals_for(width: float) -> int:
    """Enough to show an interval of this width to two digits."""
    return min(max(0, 1 - math.floor(math.log10(width or 1e-9))), 9)


def named_groups(report: Report) -> list[tuple[str, Group]]:
    return [("The learner", report.groups.treatment), ("The control group", report.groups.control)]


def verdict(report: Report) -> tuple[str, str, str]:
    """A class of the style sheet, a short answer, and its grounds."""
    lift, usual = report.lift, report.groups.control.mean
    if report.control == 1:
        return (
            "unreliable",
            "Not known.",
            "Everyone is in the control group, so the learner only watches.",
        )
    if lift is None:
        return (
            "unreliable",
            "Not yet known.",
            "Too few users' visits have finished, or their rewards are all alike.",
        )
    places = decimals_for(lift.high - lift.low)
    share = f", or {lift.value / usual:+z,.1%}" if usual and usual > 0 else ""
    grounds = (
        f"The lift over the control group is {lift.value:+z,.{places}f} a visit{share} "
        f"(95% interval {lift.low:+z,.{places}f} to {lift.high:+z,.{places}f})."
    )
    if lift.low > 0:
        return "better", "The learner earns more than your present system.", grounds
    if lift.high < 0:
        return "worse", "The learner earns less than your present system.", grounds
    return "unreliable", "Not yet known.", grounds


def lift_section(overview: Overview) -> dict[str, object] | None:
    """For the template of that name. None with no control group."""
    report, tally = overview.report(), overview.tally
    if not (report.control and tally):
        return None
    periods = Comparison.of([tally]).periods
    curves = [periods.means(tally.seconds, side) for side in range(2)]
    heights = [each for curve in curves for each in curve if each is not None]
    return {
        "report": report,
        "verdict": verdict(report),
        "groups": named_groups(report),
        "curves": curves,
        "axis": Axis.spanning(heights) if heights else None,
        "since": duration_text(tally.seconds),
    }
