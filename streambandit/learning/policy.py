"""What every policy has: users' counts, clusters' sums, a menu and a clock."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.drift import DriftWatch
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.binding import clear_slot
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, State, array
from streambandit.model.clock import Clock

FADES_PER_HALF_LIFE = 16
ANONYMOUS = -1
"""The last row of every array of users belongs to no one, and is blank between visits."""


class Policy(State):
    """Chooses arms for users, both given as slots: small numbers that `Bandit` hands out.

    A policy overrides `weigh`, and what it needs of the other methods under "To override".
    Keyword arguments of its `__init__` become its options, as in `kmeans-ucb:threshold=20`.
    As it stands, all users are in one cluster.
    """

    can_save: ClassVar[bool] = True

    users: SparseCounts
    waiting: SparseCounts
    """Decisions whose windows are open: `pulls` counts all, and `counted_pulls` and
    `counted_successes` those whose reward has come early."""
    pending: Floats = array("arm")
    """The open decisions on each arm, over all users."""
    sums: ClusterSums
    menu: Menu
    clock: Clock
    drift: DriftWatch
    user_count: int
    """No user has a slot at or above this."""
    user_seen_at: Floats = array("user")
    user_fades: Floats = array("user")
    arm_seen_at: Floats = array("arm")
    half_life: float = math.inf
    fades: float
    fades_by_clock: float
    next_sweep: float = math.inf
    """When the caller wants to look for idle users and arms."""
    needs_upkeep: bool
    """Set by a kernel that wants `upkeep` called before any other kernel."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.setup = setup
        self.on_renumbering: Callable[[list[int]], None] = lambda numbers: None
        self.menu.explore = setup.explore
        self.menu.dice.start(setup.seed, stream=0)
        self.half_life = setup.half_life or math.inf
        self.resize("cluster", 1)
        self.make_room_for_users()

    # To override.

    @kernel
    def weigh(self, user: int) -> int:
        """Fill the menu's chances and return the user's cluster. Must change nothing else."""
        raise NotImplementedError

    @kernel
    def predict(self, user: int) -> None:
        """Fill the menu's scores with expected rewards. Must change nothing else."""
        cluster, sums = self.weigh(user), self.sums
        pulls = successes = 0.0
        for arm in self.menu.in_service[: self.menu.in_service_count]:
            pulls += sums.pulls[arm, cluster]
            successes += sums.successes[arm, cluster]
        overall = (successes + 0.5) / (pulls + 1.0)
        for arm in self.menu.offered():
            successes, pulls = sums.successes[arm, cluster], sums.pulls[arm, cluster]
            self.menu.scores[arm] = (successes + overall) / (pulls + 1.0)

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        """Learn from a reward, with no use of the menu's dice."""
        self.update_cluster(0, user, arm, reward)

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        """Add all the user's evidence to the shared arrays (sign 1), or take it out (-1)."""
        self.count_user_in(0, user, sign)

    @kernel
    def retire_from(self, user: int, is_retired: Flags) -> None:
        """Drop the user's evidence on retired arms."""
        self.drop_evidence(0, user, is_retired)

    @kernel
    def fade_sums(self, factor: float) -> None:
        """Shrink the shared arrays that fade."""
        self.sums.fade(factor)

    @kernel
    def fade_user(self, user: int, factor: float) -> None:
        self.users.fade(user, factor)

    def retire(self, is_retired: Flags) -> None:
        self._retire_from_all(is_retired)

    def upkeep(self) -> None:
        """Do what a kernel cannot. An override calls this too, and may be called needlessly."""
        self.needs_upkeep = False
        self.users.make_room()
        self.waiting.make_room()
        self.drift.check()

    def name_arm(self, arm: int, name: str) -> None:
        """Called when an arm is added, after arrays have grown to hold it."""

    def refresh(self) -> None:
        """Called when arms were retired, or the shared arrays were changed from outside."""

    def plan(self) -> bytes:
        """What partitions must agree on besides their sums."""
        return b""

    def adopt_plan(self, plan: bytes) -> list[int]:
        """Hear another partition's plan. Returns our number for each of its clusters, if they
        may differ. A policy that renumbers its own clusters calls `on_renumbering`."""
        return []

    def clusters_in_use(self) -> list[int]:
        return np.flatnonzero(self.sums.sizes >= 0.5).tolist() or [0]

    def cluster_totals(self) -> dict[int, tuple[float, Floats, Floats]]:
        """The size, pulls and successes of each cluster in use, for people to read."""
        sums = self.sums
        return {
            k: (max(float(sums.sizes[k]), 0.0), sums.pulls[:, k], sums.successes[:, k])
            for k in self.clusters_in_use()
        }

    def memberships(self, users: Ints) -> Floats:
        """A row for each user, with their share in each cluster."""
        return np.ones((len(users), 1))

    # For callers.

    def make_room_for_users(self) -> None:
        """A row for each of `user_count`, and one for ANONYMOUS."""
        if self.user_count >= len(self.user_seen_at):
            self.resize("user", self.user_count * 9 // 8 + 256)

    @kernel
    def offer(self, arms: Ints) -> None:
        """Limit the menu to these distinct arms, which are then not idle."""
        self.menu.offer(arms)
        for arm in arms:
            self.arm_seen_at[arm] = self.clock.elapsed

    @kernel
    def weigh_arms(self, user: int) -> int:
        """Work out the menu's chances, without a draw. Returns the user's cluster."""
        self.catch_up(user)
        return self.weigh(user)

    @kernel
    def predict_arms(self, user: int) -> None:
        self.catch_up(user)
        self.predict(user)

    @kernel
    def decide(self, user: int) -> tuple[int, float, int]:
        """An arm, its probability and the user's cluster."""
        cluster = self.weigh_arms(user)
        arm = self.menu.draw()
        if user != ANONYMOUS:
            self.user_seen_at[user] = self.clock.elapsed
        return arm, self.menu.chance_of(arm), cluster

    @kernel
    def learn(self, user: int, arm: int, reward: float) -> bool:
        """Learn from one visit. Returns `needs_upkeep`, as the next few methods do."""
        self.absorb(user, arm, reward)
        return self.tick()

    @kernel
    def absorb(self, user: int, arm: int, reward: float) -> bool:
        """Learn from a reward without counting a visit on the clock."""
        self.catch_up(user)
        self.update(user, arm, reward)
        self.user_seen_at[user] = self.arm_seen_at[arm] = self.clock.elapsed
        if user == ANONYMOUS:  # As a user of one visit who is then evicted.
            self.users.remove_user(user)
            clear_slot(self, user)
        self.needs_upkeep |= self.users.is_full() or self.drift.is_full()
        return self.needs_upkeep

    @kernel
    def tick(self) -> bool:
        self.clock.tick()
        return self._follow_clock()

    @kernel
    def advance(self, time: float) -> bool:
        self.clock.move_to(time)
        return self._follow_clock()

    @kernel
    def hear_time(self, time: float, longest_step: float) -> bool:
        self.clock.hear(time, longest_step)
        return self._follow_clock()

    @kernel
    def read_clock(self, time: float, longest_step: float) -> tuple[float, bool]:
        """`hear_time`. Returns the elapsed time, and whether there is more to it than that."""
        is_eventful = self.hear_time(time, longest_step) or not math.isnan(self.clock.doubted)
        return self.clock.elapsed, is_eventful

    @kernel
    def expect(self, user: int, arm: int) -> bool:
        """Open a window: the arm was shown, and its reward is not yet known."""
        if user != ANONYMOUS:
            self.waiting.entry(user, arm).pulls += 1.0
        self.pending[arm] += 1.0
        self.needs_upkeep |= self.waiting.is_full()
        return self.needs_upkeep

    @kernel
    def decide_and_expect(self, user: int) -> tuple[int, float, int, bool]:
        """Both in one call, since a call from Python costs more than either."""
        arm, probability, cluster = self.decide(user)
        return arm, probability, cluster, self.expect(user, arm)

    @kernel
    def settle(self, user: int, arm: int, previewed: float, reward: float) -> bool:
        """Close a window, and learn from `reward` unless it is NaN."""
        self._release(user, arm, previewed)
        return self.needs_upkeep if math.isnan(reward) else self.absorb(user, arm, reward)

    @kernel
    def preview(self, user: int, arm: int, previewed: float, reward: float) -> None:
        """Let a reward whose window is open bear on this user's choices, but on no one else's.

        It takes the place of `previewed`, which is NaN the first time.
        """
        index = self.waiting.find(user, arm)
        if index:
            entry, is_first = self.waiting.entries[index], math.isnan(previewed)
            if is_first or entry.counted_pulls > 0.0:
                entry.counted_pulls += is_first
                change = reward if is_first else reward - previewed
                entry.counted_successes = max(entry.counted_successes + change, 0.0)

    @kernel
    def _release(self, user: int, arm: int, previewed: float) -> None:
        """`previewed` is the reward given to `preview`, or NaN."""
        self.pending[arm] -= 1.0
        index = self.waiting.find(user, arm)
        if not index:  # The user is anonymous, or was evicted meanwhile.
            return
        entry = self.waiting.entries[index]
        entry.pulls -= 1.0
        if not math.isnan(previewed) and entry.counted_pulls > 0.0:
            entry.counted_pulls -= 1.0
            entry.counted_successes = max(entry.counted_successes - previewed, 0.0)
        if entry.pulls <= 0.0:
            self.waiting.remove(user, index)

    @kernel
    def drop_users(self, users: Ints, keep_evidence: bool) -> None:
        for user in users:
            if not keep_evidence:
                self.catch_up(user)
                self.count_user(user, -1.0)
            self.waiting.remove_user(user)
            self.users.remove_user(user)

    @kernel
    def count_users(self, users: Ints, sign: float) -> None:
        for user in users:
            self.catch_up(user)
            self.count_user(user, sign)

    @kernel
    def _retire_from_all(self, is_retired: Flags) -> None:
        for user in range(self.user_count):
            self.retire_from(user, is_retired)
            self.waiting.remove_arms(user, is_retired)

    # For subclasses.

    @kernel
    def update_cluster(self, cluster: int, user: int, arm: int, reward: float) -> None:
        """Count a reward for a user, and for the one cluster that holds them."""
        sums = self.sums
        predicted = (sums.successes[arm, cluster] + 0.5) / (sums.pulls[arm, cluster] + 1.0)
        self.drift.note(cluster, predicted, reward)
        sums.sizes[cluster] += not self.users.first[user]
        self.users.add(user, arm, reward)
        sums.add(arm, cluster, 1.0, reward)

    @kernel
    def count_user_in(self, cluster: int, user: int, sign: float) -> None:
        if self.users.first[user]:
            self.sums.sizes[cluster] += sign
        for entry in self.users.of(user):
            self.sums.add(entry.arm, cluster, sign * entry.pulls, sign * entry.successes)

    @kernel
    def drop_evidence(self, cluster: int, user: int, is_retired: Flags) -> None:
        if self.users.first[user]:
            self.users.remove_arms(user, is_retired)
            self.sums.sizes[cluster] -= not self.users.first[user]

    @kernel
    def age(self, fades: float) -> None:
        """Fade all evidence: the sums now, and each user when they are next needed."""
        self.fade_sums(fading(fades))
        self.fades += fades

    @kernel
    def catch_up(self, user: int) -> None:
        """Fade a user's counts as far as the sums have faded. It is done when they are needed."""
        if self.user_fades[user] != self.fades and user != ANONYMOUS:
            self.fade_user(user, fading(self.fades - self.user_fades[user]))
            self.user_fades[user] = self.fades

    @kernel
    def _follow_clock(self) -> bool:
        if self.half_life < math.inf:
            fades = np.floor(self.clock.elapsed * FADES_PER_HALF_LIFE / self.half_life)
            if fades > self.fades_by_clock:
                self.age(fades - self.fades_by_clock)
                self.fades_by_clock = fades
        self.needs_upkeep |= self.clock.elapsed >= self.next_sweep
        return self.needs_upkeep


def merge_columns(values: NDArray[Any], numbers: list[int]) -> None:
    """Move what stands under cluster k, on the last axis, to cluster `numbers[k]`."""
    moves = [(old, new) for old, new in enumerate(numbers) if old != new]
    moved = [values[..., old].copy() for old, _ in moves]
    for old, _ in moves:
        values[..., old] = 0
    for (_, new), column in zip(moves, moved, strict=True):
        values[..., new] += column


@kernel
def fading(fades: float) -> float:
    """The share of evidence that is left after so many fades."""
    return math.exp2(-fades / FADES_PER_HALF_LIFE)
