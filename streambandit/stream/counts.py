"""What an engine has seen."""

import msgspec
import numpy as np


class Counts(msgspec.Struct):
    """Totals since the state began. Subtract an earlier copy to get one run's."""

    decisions: int = 0
    rewards: int = 0
    """Rewards that were joined to an arrival."""
    reward_total: float = 0.0
    """Their sum, in the log's own units."""
    rewards_for_ours: int = 0
    """Those of them that named no arm, and so were credited to our decision."""
    rewards_agreeing: int = 0
    """Those of them that named the same arm as our decision."""
    missing_rewards: int = 0
    """Windows that closed in silence."""
    repeated_arrivals: int = 0
    repeated_rewards: int = 0
    late_rewards: int = 0
    unmatched_rewards: int = 0
    forgotten_users: int = 0
    time_jumps: int = 0
    """Times far ahead of their neighbours, which did not move the clock."""
    differing_repeats: int = 0
    """Those of the repeated arrivals that differ from the first with their id."""
    differing_rewards: int = 0
    """Those of the repeated rewards that differ from the first, which alone was used."""
    combined_rewards: int = 0
    """Further rewards for one decision, which went into its sum or its maximum."""
    clipped_rewards: int = 0
    """Sums that were cut to the reward range."""
    retired_rewards: int = 0
    """Rewards and silences that taught nothing, because their arm was retired."""
    table_rows: int = 0
    """Those of the decisions and rewards that came together, and needed no window."""
    table_rows_agreeing: int = 0
    finished: int = 0
    """Outcomes from before the oldest unfinished window, where no click lacks its silences."""
    finished_total: float = 0.0
    """The sum of their rewards, in the log's own units."""

    @property
    def mean_reward(self) -> float | None:
        """Over the finished outcomes. None if there are none."""
        return self.finished_total / self.finished if self.finished else None

    def __sub__(self, earlier: "Counts") -> "Counts":
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(earlier), strict=True)
        return Counts(*(now - before for now, before in pairs))

    def __add__(self, other: "Counts") -> "Counts":
        return self - (Counts() - other)


COUNTS = np.dtype([(field.name, field.type) for field in msgspec.structs.fields(Counts)])
"""The same as a record, for kernels to count in."""
