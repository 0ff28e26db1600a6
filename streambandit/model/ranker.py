"""Rankings for any policy, with each arm's true probability in each position."""

import math

from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.state import Bytes, Dispatching, Floats, Ints, array, linked, scratch
from streambandit.limits import MAX_POSITIONS
from streambandit.model.arms import ArmStore
from streambandit.model.text.packing import pack_float, pack_list, pack_text, read_item
from streambandit.model.text.spans import TextBuffer, text_at

_ROUNDING = 1e-12
_BEFORE_ARM, _BEFORE_PROBABILITY = tuple(b"\x82\xa3arm"), tuple(b"\xabprobability")


class Ranker(Dispatching):
    """The first arm is drawn as a single one is. The others follow by score, with ties shuffled.

    Exploration replaces the whole ranking by a uniform one. With `show_once`, the arms that a user
    has had are ranked after those that they have not. `offer` and `exclude` are the request's.
    """

    policy: Policy = linked()
    store: ArmStore = linked()
    arms: Ints = array(MAX_POSITIONS, scratch=True)
    probabilities: Floats = array(MAX_POSITIONS, scratch=True)
    length: int = scratch()
    tier_scores: Floats = array(MAX_POSITIONS, scratch=True)
    """A tier is the arms that have one score. The best comes first."""
    tier_sizes: Ints = array(MAX_POSITIONS, scratch=True)
    tier_shares: Floats = array(MAX_POSITIONS, scratch=True)
    """The probability that the policy's first arm is in the tier."""
    tier_count: int = scratch()
    packed: TextBuffer = linked()

    @virtual
    @kernel
    def rank(self, user: int, count: int, offer: Bytes, exclude: Bytes) -> int:
        """Fill `arms` and `probabilities` from the menu, and return the user's cluster."""
        self.length = 0
        cluster = self._score(user, count)
        self._draw(count)
        if self.length < count and self._offer_the_rest(offer, exclude):
            self._score(user, count - self.length)
            self._draw(count - self.length)
        return cluster

    @virtual
    @kernel
    def weigh(self, user: int, position: int, offer: Bytes, exclude: Bytes) -> bool:
        """Make the menu's probabilities those of a position. False if no arm is left for it."""
        menu, self.length = self.policy.menu, 0
        if position > len(menu.offered()):
            for arm in menu.offered():
                self.arms[self.length] = arm
                self.length += 1
            position -= self.length
            if not self._offer_the_rest(offer, exclude) or position > len(menu.offered()):
                return False
        self._score(user, position)
        for arm in menu.offered():
            menu.probabilities[arm] = self._probability(arm, position)
        return True

    @virtual
    @kernel
    def pack(self) -> None:
        """Put the ranking in `packed`, as a list of {arm, probability} in MessagePack."""
        self.packed.end = 0
        pack_list(self.packed, self.length)
        for place in range(self.length):
            for byte in _BEFORE_ARM:
                self.packed.extend(1)[0] = byte
            pack_text(self.packed, self.store.ids.text_of(self.arms[place]))
            for byte in _BEFORE_PROBABILITY:
                self.packed.extend(1)[0] = byte
            pack_float(self.packed, self.probabilities[place])

    @kernel
    def _offer_the_rest(self, offer: Bytes, exclude: Bytes) -> bool:
        self.store.offer_known(offer)
        if self.store.restricts(exclude):
            self.store.exclude(exclude)
        return self.store.exclude_slots(self.arms[: self.length])

    @kernel
    def _score(self, user: int, positions: int) -> int:
        """Have the policy weigh the arms, and find the tiers that reach so many positions."""
        menu = self.policy.menu
        for arm in menu.offered():
            menu.scores[arm] = 0.0
        cluster = self.policy.run_weigh(user)
        for arm in menu.offered():  # Some policies give probabilities, and no scores.
            score = menu.scores[arm] + menu.probabilities[arm]
            menu.scores[arm] = -math.inf if math.isnan(score) else score
        self.tier_count = ranked = 0
        while ranked < min(positions, len(menu.offered())):
            ranked += self._add_tier()
        return cluster

    @kernel
    def _add_tier(self) -> int:
        menu, tier = self.policy.menu, self.tier_count
        best, size, share = -math.inf, 0, 0.0
        for arm in menu.offered():
            score = menu.scores[arm]
            if score >= best and (not tier or score < self.tier_scores[tier - 1]):
                if score > best:
                    best, size, share = score, 0, 0.0
                size, share = size + 1, share + menu.probabilities[arm]
        self.tier_scores[tier], self.tier_sizes[tier], self.tier_shares[tier] = best, size, share
        self.tier_count += 1
        return size

    @kernel
    def _probability(self, arm: int, position: int) -> float:
        """Without exploration. The first arm came from above this one's tier, from below it, which
        moves the tier down by one, or from the tier itself."""
        own: float = self.policy.menu.probabilities[arm]
        if position == 1:
            return own
        place, above = position - 1, 0.0
        for tier in range(self.tier_count):
            size, share = int(self.tier_sizes[tier]), float(self.tier_shares[tier])
            if self.tier_scores[tier] == self.policy.menu.scores[arm]:
                total = (0 <= place < size) * above / size
                total += (0 < place <= size) * (1.0 - above - share) / size
                total += (0 < place < size) * (share - own) / max(size - 1, 1)
                return min(total, 1.0) if total > _ROUNDING else 0.0
            place, above = place - size, above + share
        return 0.0

    @kernel
    def _draw(self, count: int) -> None:
        menu = self.policy.menu
        arm, count = menu.draw(), min(count, len(menu.offered()))
        # Given the first arm, by Bayes's rule. So a ranking of one draws as `choose` does.
        explores = count > 1 and (
            menu.rng.uniform() * menu.probability_of(arm) < menu.with_exploration(0.0)
        )
        for position in range(1, count + 1):
            arm = arm if position == 1 else self._draw_next(explores)
            self.arms[self.length] = arm
            self.probabilities[self.length] = menu.with_exploration(
                self._probability(arm, position)
            )
            self.length += 1
            menu.scores[arm] = math.nan

    @kernel
    def _draw_next(self, explores: bool) -> int:
        """Among the best of the arms that are left, or among them all. Those taken score NaN."""
        menu, lowest, candidates = self.policy.menu, -math.inf, 0
        for arm in menu.offered():
            if menu.scores[arm] > lowest and not explores:
                lowest, candidates = menu.scores[arm], 0
            candidates += menu.scores[arm] >= lowest
        skipped = int(menu.rng.uniform() * candidates)
        for arm in menu.offered():
            skipped -= menu.scores[arm] >= lowest
            if skipped < 0:
                break
        return int(arm)


@kernel
def next_ranked(packed: Bytes, at: int) -> tuple[Bytes, float, int]:
    """An arm of a packed ranking, its probability, and where the next starts. Begin `at` 0."""
    arm = read_item(packed, (at or read_item(packed, 0).end) + len(_BEFORE_ARM))
    probability = read_item(packed, arm.end + len(_BEFORE_PROBABILITY))
    return text_at(packed, arm.span), probability.number, probability.end
