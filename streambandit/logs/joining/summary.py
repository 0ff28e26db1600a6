"""What a join of rewards to impressions found, and what may be wrong with it."""

from collections.abc import Iterator

import msgspec

from streambandit.settings import JoinRules

_SURELY_SOME = 20.0
"""Where so many rewards are expected, to find none is no chance."""


class Joined(msgspec.Struct, frozen=True, kw_only=True):
    """Every row of the rewards is matched, late, unmatched or repeated."""

    impressions: int
    matched_rewards: int
    late_rewards: int
    unmatched_rewards: int
    repeated_rewards: int
    differing_rewards: int
    combined_rewards: int
    clipped_rewards: int
    missing_rewards: int
    repeated_arrivals: int
    differing_repeats: int
    other_arms: int
    """Impressions whose reward names another arm."""
    outside: int
    """Impressions whose windows lie before the first reward, or after the last."""
    is_by_id: bool

    def figures(self) -> dict[str, int]:
        """Under the names that an event log's have."""
        counts = msgspec.structs.asdict(self).items()
        return {name: n for name, n in counts if name.endswith(("rewards", "arrivals", "repeats"))}

    def sentence(self) -> str:
        return (
            f"Rewards joined by {'id' if self.is_by_id else 'the latest impression'}: "
            f"{self.matched_rewards:,} matched, {self.late_rewards:,} came late, "
            f"{self.unmatched_rewards:,} matched nothing, {self.repeated_rewards:,} were repeats."
        )

    def warnings(self, rules: JoinRules) -> Iterator[str]:
        lost = self.late_rewards + self.unmatched_rewards
        if lost > self.matched_rewards or not self.matched_rewards:
            cure = "Check that the files cover the same days, in one time zone, and spell "
            if self.late_rewards > self.unmatched_rewards:
                cure = "Give a longer --reward-window, or check the files' time zones."
            elif self.is_by_id:
                cure += "ids alike. If a reward's id is its own, give --reward-columns id=COLUMN "
                cure += "or id=none."
            else:
                cure += "users and arms alike."
            counts = f"{self.matched_rewards:,} of {self.matched_rewards + lost:,}"
            yield f"Few rewards matched an impression: {counts}. {cure}"
        answered = self.impressions - self.missing_rewards
        if self.outside * answered > _SURELY_SOME * (self.impressions - self.outside):
            yield (
                f"Impressions before the first reward or after the last: {self.outside:,}. They "
                "count as having had none. Check that the rewards cover the same days."
            )
        if self.other_arms:
            yield (
                f"Rewards name another arm than their impression does: {self.other_arms:,}. That "
                "arm is taken for the one shown, with no probability. If the column means "
                "something else, give --reward-columns arm=none."
            )
        if self.differing_repeats:
            yield (
                "Impressions that share an id differ, and only the first was used: "
                f"{self.differing_repeats:,} left out. If they are separate visits, give --columns "
                "id=none; if they are a ranking, --positions N."
            )
        yield from combining_warnings(self.differing_rewards, self.clipped_rewards, rules)


def combining_warnings(differing: int, clipped: int, rules: JoinRules) -> Iterator[str]:
    if differing:
        yield (
            f"Further rewards for an arrival were dropped: {differing:,}. "
            "To count them, give --combine-rewards sum or --combine-rewards max."
        )
    if clipped:
        low, high = rules.reward_range
        yield (
            f"Sums of rewards were clipped to the range {low:g} to {high:g}: {clipped:,}. "
            "Give a --reward-range that holds the sums."
        )
