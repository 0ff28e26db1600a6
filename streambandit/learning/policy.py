"""The contract of a policy: it scores arms for a user, and learns from rewards."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from streambandit.learning.context import Context
from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.decay import Decay, decay_factor
from streambandit.learning.evidence.offer_counts import OfferCounts
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.evidence.unanswered import Unanswered
from streambandit.learning.history.interactions import Interactions, Pairs
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import clear_slot, prefetch_slot
from streambandit.learning.menu import Menu
from streambandit.learning.regression.arm_priors import ArmFeatures
from streambandit.learning.setup import Setup
from streambandit.learning.signals import Signals
from streambandit.learning.state import Dispatching, Flags, Floats, Ints, linked, scratch
from streambandit.summary import HoldOut


class Policy(Dispatching):
    """Scores arms for users, and learns. Both are given as slots: small numbers, from 0 up.

    A policy overrides `weigh`, and what it needs of the other methods from `predict` to
    `memberships`. As it stands, all users are in one cluster. Keyword arguments of its `__init__`
    become its options, as in `kmeans-ucb:threshold=20`.

    Parameters
    ----------
    setup
        The bandit's settings that bear on learning.

    Attributes
    ----------
    menu
        The arms on offer, with the scores and probabilities that `weigh` fills.
    context
        The visit's context, for `weigh`, `predict` and `update`.
    signals
        What the visit's candidates and vectors say of each arm, likewise.
    history
        What each user has bought or clicked, apart from what they were shown.
    users
        Each user's pulls and successes, for the arms that they have seen.
    sums
        Each cluster's pulls and successes, of shape (arms, clusters), and its size.
    pending
        The decisions whose rewards are still to come, by arm and by user.
    """

    can_save: ClassVar[bool] = True
    decays_on_shock: ClassVar[bool] = False
    """With a half-life, whether to decay faster while its predictions are plainly wrong."""
    number_axes: ClassVar[tuple[str, ...]] = ("number",)
    """The axes that end with a cell for each of the context's numbers."""
    former_names: ClassVar[dict[str, str]] = {
        "needs_upkeep": "needs_maintenance",
        "upkeep": "maintain",
        "fade_sums": "decay_sums",
        "fade_user": "decay_user",
        "plan": "cluster_map",
        "adopt_plan": "adopt_cluster_map",
    }

    users: SparseCounts
    sums: ClusterSums
    menu: Menu
    offers: OfferCounts
    unanswered: Unanswered
    context: Context
    signals: Signals
    history: Interactions
    decay: Decay
    pending: Pending = linked()
    user_count: int
    """No user has a slot at or above this."""
    needs_maintenance: bool
    """Set by `update`, to have `maintain` called before any other kernel."""
    predicted: float = scratch(math.nan)
    predicted_cluster: int = scratch()
    """What `update` expected of its reward, and in which cluster, for the drift detector."""
    reward_size: float = scratch(1.0)
    """How much a reward that is not 0 weighs against a click, if the policy has learned that."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(pending=Pending())
        Policy.configure(self, setup)
        self.on_renumbering: Callable[[list[int]], None] = lambda numbers: None
        self.on_cluster_reset: Callable[[int], None] = lambda cluster: None
        self.menu.rng.start(setup.seed, stream=0)
        self.resize("cluster", 1)

    # To override.

    @kernel
    def weigh(self, user: int) -> int:
        """Fill the menu's probabilities and return the user's cluster. Change nothing else."""
        raise NotImplementedError

    @kernel
    def predict(self, user: int) -> None:
        """Fill the menu's scores with expected rewards. Change nothing else."""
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
        """Learn from a reward between 0 and 1, with no use of the menu."""
        self.update_cluster(0, user, arm, reward)

    @kernel
    def update_lower(self, user: int, arm: int, reward: float, position: int, seen: float) -> None:
        """Learn from a ranking's second position or lower, where the arm was `seen` with this
        chance, and if so earned `reward`. As it stands, `update` is called with that chance."""
        if self.menu.rng.uniform() < seen:
            self.update(user, arm, reward)

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        """Add all the user's evidence to the shared arrays (sign 1), or take it out (-1)."""
        self.count_user_in(0, user, sign)

    @kernel
    def retire_from(self, user: int, is_retired: Flags) -> None:
        """Drop the user's evidence on retired arms."""
        self.drop_evidence(0, user, is_retired)

    @kernel
    def decay_sums(self, factor: float) -> None:
        """Shrink the shared arrays that decay."""
        self.sums.decay(factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        """Shrink what is kept of one user."""
        self.users.decay(user, factor)

    def configure(self, setup: Setup) -> None:
        """Called when the settings are changed. An override calls this too."""
        self.setup, self.menu.explore = setup, setup.explore
        self.decay.half_life = setup.half_life or math.inf

    def retire(self, is_retired: Flags) -> None:
        """Drop every user's evidence on retired arms."""
        self._retire_from_all(is_retired)

    def maintain(self) -> None:
        """Do what a kernel cannot. An override calls this too, and may be called needlessly."""
        self.needs_maintenance = False
        self.users.make_room(1)

    def name_arms(self, names: dict[int, str]) -> None:
        """`name_arm` for each slot. Override this instead where many at once are faster."""
        for arm, name in names.items():
            self.name_arm(arm, name)

    def name_arm(self, arm: int, name: str) -> None:
        """Called when an arm is added, after arrays have grown to hold it."""

    def describe_arm(self, arm: int, features: ArmFeatures) -> None:
        """Called when an arm with features is added, and when its features change."""

    def fit_arm_priors(self) -> None:
        """The part of `maintain` that new features call for. It changes nothing kept by user."""

    def widen_context(self) -> None:
        """Called at the first context, and whenever `context` has gained slots for numbers."""

    def widen_signals(self) -> None:
        """Called before `signals` are used, and when another partition has used some."""

    @property
    def uses_signals(self) -> bool:
        """Whether that has made room for anything."""
        return False

    def fit_history(
        self, pairs: Pairs, allows_repeats: bool, on_progress: Callable[[float], None]
    ) -> HoldOut | None:
        """Called with all that `history` is about to hold."""
        return None

    def bought(self, cluster: int) -> tuple[Ints, Floats]:
        """The arms of the history that most set a cluster apart, and its share that had each."""
        return np.zeros(0, np.int64), np.zeros(0)

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        """Where the cells of another partition's `sums` belong in ours, for each axis on which the
        two may differ. `numbers` are our slots for its contexts' numbers."""
        return {}

    def recount(self) -> None:
        """Called when users were moved in or out wholesale, to split or merge a model."""

    def refresh(self) -> None:
        """Called when arms were retired, or the shared arrays were changed from outside."""

    def refresh_clusters(self) -> None:
        """Called in place of that when a user was forgotten, which changes only `sums`."""
        self.refresh()

    def cluster_map(self) -> bytes:
        """What partitions must agree on besides their sums."""
        return b""

    def adopt_cluster_map(self, encoded: bytes) -> list[int]:
        """Take in another partition's map. Returns our number for each of its clusters, if they
        may differ. A policy that renumbers its own clusters calls `on_renumbering`."""
        return []

    def clusters_in_use(self) -> list[int]:
        """The numbers of the clusters to report."""
        return np.flatnonzero(self.sums.sizes >= 0.5).tolist() or [0]

    def cluster_totals(self) -> dict[int, tuple[float, Floats, Floats]]:
        """The size, pulls and successes of each cluster in use, for people to read."""
        sums = self.sums
        sizes, pulls, successes = map(self.reported, (sums.sizes, sums.pulls, sums.successes))
        return {
            k: (max(float(sizes[k]), 0.0), pulls[:, k], successes[:, k])
            for k in self.clusters_in_use()
        }

    def reported(self, by_cluster: Floats) -> Floats:
        """Sums by cluster, on the last axis, under the numbers that are reported."""
        return by_cluster

    def memberships(self, users: Ints) -> Floats:
        """Each user's share in each cluster, of shape (users, clusters)."""
        return np.ones((len(users), 1))

    # For the driver, which is compiled once and reaches every policy through these.

    @virtual
    @kernel
    def run_weigh(self, user: int) -> int:
        self.catch_up(user)
        return np.int64(self.weigh(user))  # type: ignore[return-value]

    @virtual
    @kernel
    def run_predict(self, user: int) -> None:
        self.catch_up(user)
        self.predict(user)

    @virtual
    @kernel
    def run_update(self, user: int, arm: int, reward: float) -> None:
        self.catch_up(user)
        self.update(user, arm, reward)
        self._end_update(user)

    @virtual
    @kernel
    def run_update_lower(
        self, user: int, arm: int, reward: float, position: int, seen: float
    ) -> None:
        self.catch_up(user)
        self.update_lower(user, arm, reward, position, seen)
        self._end_update(user)

    @kernel
    def _end_update(self, user: int) -> None:
        if user == ANONYMOUS:  # As a user of one visit who is then evicted.
            self.users.remove_user(user)
            clear_slot(self, user)
        self.needs_maintenance |= self.users.is_full()

    @virtual
    @kernel
    def run_decay(self, steps: float) -> None:
        self.decay_sums(decay_factor(steps))
        self.context.decay(decay_factor(steps))
        self.decay.steps += steps

    @virtual
    @kernel
    def run_prefetch(self, user: int) -> None:
        prefetch_slot(self, user)
        prefetch_slot(self.pending, user)

    @kernel
    def count_users(self, users: Ints, sign: float) -> None:
        for user in users:
            self.catch_up(user)
            self.count_user(user, sign)

    @kernel
    def _retire_from_all(self, is_retired: Flags) -> None:
        for user in range(self.user_count):
            self.retire_from(user, is_retired)
            self.history.remove_arms(user, is_retired)

    # For subclasses.

    @property
    def arm_count(self) -> int:
        """The length of every array's arm axis."""
        return len(self.menu.scores)

    def fit_pending_features(self) -> None:
        """Every call does this first, so it makes no difference which call that is."""
        if self.needs_maintenance:
            self.fit_arm_priors()

    @staticmethod
    def after(count: int, positions: Ints) -> Ints:
        """For `alignment`: so many cells that stay where they are, and then these."""
        return np.append(np.arange(count), count + positions)

    @kernel
    def update_cluster(self, cluster: int, user: int, arm: int, reward: float) -> None:
        """Count a reward for a user, and for the one cluster that holds them."""
        sums = self.sums
        self.predicted = (sums.successes[arm, cluster] + 0.5) / (sums.pulls[arm, cluster] + 1.0)
        self.predicted_cluster = cluster
        sums.sizes[cluster] += not self.users.first[user]
        self.users.add(user, arm, reward)
        sums.add(arm, cluster, 1.0, reward)

    @kernel
    def count_user_in(self, cluster: int, user: int, sign: float) -> None:
        """`count_user`, for a user who is in one cluster."""
        if self.users.first[user]:
            self.sums.sizes[cluster] += sign
        for entry in self.users.of(user):
            self.sums.add(entry.arm, cluster, sign * entry.pulls, sign * entry.successes)

    @kernel
    def drop_evidence(self, cluster: int, user: int, is_retired: Flags) -> None:
        """`retire_from`, for a user who is in one cluster."""
        if self.users.first[user]:
            self.users.remove_arms(user, is_retired)
            self.sums.sizes[cluster] -= not self.users.first[user]

    @kernel
    def catch_up(self, user: int) -> None:
        """Decay a user's counts as far as the sums. Call it before reading another user's."""
        decay = self.decay
        if decay.user_steps[user] != decay.steps and user != ANONYMOUS:
            self.decay_user(user, decay_factor(decay.steps - decay.user_steps[user]))
            decay.user_steps[user] = decay.steps
