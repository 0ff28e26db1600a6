"""A returning user's clues add up: their usual context says more than this visit's alone."""

import math

from streambandit.learning.context import bin_code
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parts.regulars import RegularsPart
from streambandit.learning.regression.category_effects import BUCKETS
from streambandit.learning.state import ShortFloats, array, scratch

_KEYS = 8
"""Each takes 12 bytes for every user."""
_KEY, _VALUE, _VOTES = range(3)
_MOST_VOTES = 16.0
"""So that a user who changes is followed."""


class UsualContexts(RegularsPart):
    """Each user keeps, for the first few keys that they came with, a number's running mean, or a
    category's commonest value by Boyer and Moore's majority vote."""

    section = "usual_contexts"

    input: int = scratch(3)
    usual: ShortFloats = array("user", "usual key", 3)
    """`_KEY` is a hash that is negative for a number, and 0 in a free cell."""

    def widen_context(self) -> None:
        self.resize("usual key", _KEYS * self.is_enabled)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        weight = self.combiner.weight(self.input, user)
        if weight and self._load(user):
            for place, arm in enumerate(self.menu.offered()):
                self.estimates.means[place] += weight * self.effects.predict(arm)[0]

    @virtual
    @kernel
    def _learn(self) -> None:
        seen, context = self.observation, self.context
        self._load(seen.user)
        mean, leverage = self.effects.predict(seen.arm)
        self.learn_effects(seen.reward - seen.predicted - mean, leverage)
        self.propose(mean)
        for index in range(context.category_count):
            cell = self._cell(seen.user, 1 + context.category_keys[index] % BUCKETS)
            if len(cell):
                bucket = context.categories[index] % BUCKETS
                cell[_VOTES] = min(
                    cell[_VOTES] + (1 if cell[_VALUE] == bucket else -1), _MOST_VOTES
                )
                if cell[_VOTES] <= 0.0:
                    cell[_VALUE], cell[_VOTES] = bucket, 1.0
        for slot in range(len(context.raw)):
            if not math.isnan(context.raw[slot]):
                cell = self._cell(seen.user, -1 - context.number_keys[slot] % BUCKETS)
                if len(cell):
                    cell[_VOTES] = min(cell[_VOTES] + 1.0, _MOST_VOTES)
                    cell[_VALUE] += (context.scores[slot] - cell[_VALUE]) / cell[_VOTES]

    @kernel
    def _cell(self, user: int, key: int) -> ShortFloats:
        """Empty if the user has no room for the key."""
        cells = self.usual[user]
        for place in range(len(cells)):
            if cells[place, _KEY] == key or not cells[place, _KEY]:
                cells[place, _KEY] = key
                return cells[place]  # type: ignore[no-any-return]
        return cells[0][:0]  # type: ignore[no-any-return]

    @kernel
    def _load(self, user: int) -> int:
        cells, effects = self.usual[user], self.effects
        effects.count = 0
        for place in range(len(cells)):
            key, value = int(cells[place, _KEY]), float(cells[place, _VALUE])
            if key > 0:
                effects.append(int(value), key, 1.0)
            elif key < 0:
                effects.append(bin_code(-key, value), -key, 1.0)
                effects.append(-key, 1 - key, value)
        return effects.count
