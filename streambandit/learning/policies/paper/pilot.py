"""Explore on pilot users, cluster them, then run UCB-ET(δ): the paper's Algorithms 2 and 3."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from streambandit.learning.clustering.batch_kmeans import estimate_types
from streambandit.learning.evidence.cluster_sums import NO_EVIDENCE
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policies.paper.ucb_kt import Match, Share, TypeMatchingUCB
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, array
from streambandit.learning.ucb import score_user_by_ucb

Count = Annotated[int, Meta(ge=1, le=10**9)]
DEFAULT_TYPES = 2


class PilotUniform(TypeMatchingUCB):
    """The first M₀ users get uniform arms. The k-means centres of their mean rewards stand in for
    the true types in UCB-KT(δ), which makes it UCB-ET(δ), for everyone else.

    The centres are found again after every `recluster` rewards from pilots. A new user takes the
    place of a pilot who was forgotten or evicted.
    """

    is_pilot: Flags = array("user")
    pilot_count: int
    pilots_wanted: int
    rewards_wanted: int
    new_rewards: int
    lost_pilot: bool

    def __init__(
        self,
        setup: Setup,
        pilots: Count = 40,
        delta: Share = 0.01,
        match: Match = "epsilon",
        epsilon: Share = 0.0,
        recluster: Count = 1,
    ) -> None:
        super().__init__(setup, delta, match, epsilon)
        self.pilots_wanted, self.rewards_wanted = pilots, recluster
        self.resize("cluster", setup.clusters or DEFAULT_TYPES)

    @kernel
    def weigh_for_pilot(self, user: int) -> None:
        self.menu.favour_none()

    @kernel
    def weigh(self, user: int) -> int:
        if self._is_or_becomes_pilot(user) or not self.type_count:
            self.weigh_for_pilot(user)
        else:
            self.weigh_by_type(user)
        return int(self.type_of[user])

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        if self._is_or_becomes_pilot(user):
            self.pilot_count += not self.is_pilot[user]
            self.is_pilot[user] = True
            self.new_rewards += 1
            self.needs_maintenance |= self._is_clustering_due()
        self.update_type(user, arm, reward)

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        if self.is_pilot[user]:
            self.lost_pilot = sign < 0  # One who is counted in again only changed partition.
        self.count_user_in(self.type_of[user], user, sign)

    def maintain(self) -> None:
        super().maintain()
        if self._is_clustering_due():
            self.pilot_count = int(self.is_pilot.sum())
            if self._is_clustering_due():
                self._cluster()

    def refresh(self) -> None:
        if self.lost_pilot:  # The centres must not keep a forgotten user's evidence.
            self.lost_pilot, self.pilot_count = False, int(self.is_pilot.sum())
            if self.type_count:
                self._cluster()
        elif self.type_count:  # A retired arm may have been a type's best.
            arms = np.flatnonzero(self.is_known)
            self._adopt(self.parameters[arms, : self.type_count].T, arms)

    def _cluster(self) -> None:
        self.new_rewards = 0
        pilots = np.flatnonzero(self.is_pilot)
        means = np.zeros((len(pilots), len(self.is_known)))
        tried = np.zeros(len(self.is_known), np.bool_)
        self._read_means(pilots, means, tried)
        centres = means[:, tried]
        if centres.size:
            centres = estimate_types(centres, len(self.sums.sizes), self.setup.seed)
            # k-means numbers its centres at random, and a cluster should keep its number.
            centres = centres[np.lexsort((centres.mean(axis=1), centres.argmax(axis=1)))]
        self._adopt(centres, np.flatnonzero(tried))

    def _adopt(self, centres: Floats, arms: Ints) -> None:
        if centres.size:
            self.adopt_types(centres, arms)
        else:
            self.type_count = 0
            for table in (self.parameters, self.log_success, self.log_failure):
                table.fill(0.0)

    @kernel
    def _read_means(self, pilots: Ints, means: Floats, tried: Flags) -> None:
        for row in range(len(pilots)):
            for entry in self.users.of(pilots[row]):
                if entry.pulls >= NO_EVIDENCE:
                    means[row, entry.arm] = min(entry.successes / entry.pulls, 1.0)
                    tried[entry.arm] = True

    @kernel
    def _is_or_becomes_pilot(self, user: int) -> bool:
        has_room = self.pilot_count < self.pilots_wanted
        return bool(self.is_pilot[user] or (has_room and not self.users.first[user]))

    @kernel
    def _is_clustering_due(self) -> bool:
        return self.pilot_count >= self.pilots_wanted and self.new_rewards >= self.rewards_wanted


class PilotUCB(PilotUniform):
    """The same, but each pilot user gets a UCB of their own."""

    @kernel
    def weigh_for_pilot(self, user: int) -> None:
        score_user_by_ucb(self, user)
        self.menu.favour_best()
