"""How often each position of a ranking is seen, and so how much its silence says of an arm."""

import math

import numpy as np

from streambandit.learning.evidence.decay import decay_factor
from streambandit.learning.jit.calls import callback, virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.state import Dispatching, Floats, array, linked, scratch
from streambandit.settings import scaled

_LEVELS_PER_LOGIT, _LOWEST_LOGIT, _HIGHEST_LOGIT = 4, -8, 4
_ARM_GROUPS, _GAPS, _GAP_RATIO = 16, 9, 1.065
_STRATA = (_LEVELS_PER_LOGIT * (_HIGHEST_LOGIT - _LOWEST_LOGIT) + 1) * _GAPS * _ARM_GROUPS
_PRIOR_REWARDS, _OPTIMISM = 8.0, 2.0
_LEAST_CHANCE, _MOST_PREDICTED = 0.01, 0.99


class PositionBias(Dispatching):
    """The position-based click model: a reward needs its position seen, and its arm liked.

    Lower positions hold worse arms, so rewards are compared only within strata: the same arm, with
    the same prediction, as far below the user's best. All is empty until a second position comes.
    """

    policy: Policy = linked()
    chances: Floats = array("position", fill=1.0)
    """Of being seen, relative to the first position."""
    lower_bounds: Floats = array("position", fill=1.0)
    """What the policy learns by. Too high a chance would keep an arm low for good, and nothing
    would correct it. One too low promotes the arm, which is then seen in both positions."""
    shown: Floats = array("position", _STRATA)
    responses: Floats = array("position", _STRATA)
    """How far rewards were from silence, either way, as a share of the most that they can be."""
    silence: float = scratch()
    """What an unseen position earns: a reward of 0, on the scale from 0 to 1."""
    rewards: float
    next_fit: float
    decayed_steps: float

    @virtual
    @kernel
    def note(self, user: int, arm: int, reward: float, position: int) -> float:
        """Learn from a reward before the policy does. Returns the chance that its arm was seen."""
        if position > len(self.chances):
            self.extend(position)
        predicted, stratum = self._stratify(user, arm)
        shown, responses = self.shown[position - 1], self.responses[position - 1]
        gap = reward - self.silence
        response = gap / (1.0 - self.silence) if gap > 0.0 else -gap / max(self.silence, 1e-100)
        chance: float = self.lower_bounds[position - 1]
        if self.silence:  # Likes and dislikes cancel out in the prediction.
            predicted = _within_bounds((responses[stratum] + 0.5) / (chance * shown[stratum] + 1.0))
        shown[stratum] += 1.0
        responses[stratum] += response
        self.rewards += 1.0
        if self.rewards >= self.next_fit:
            self.fit()
        seen_if_silent = chance * (1.0 - predicted) / (1.0 - chance * predicted)
        return response + (1.0 - response) * seen_if_silent

    def set_range(self, reward_range: tuple[float, float]) -> None:
        self.silence = min(max(scaled(0.0, reward_range), 0.0), 1.0)

    @kernel
    def chance_of(self, position: int) -> float:
        return self.chances[position - 1] if 0 < position <= len(self.chances) else 1.0

    @kernel
    def _stratify(self, user: int, arm: int) -> tuple[float, int]:
        """The reward that the policy predicts, and the stratum."""
        menu = self.policy.menu
        menu.limited_count = 0
        self.policy.run_predict(user)
        best = predicted = _within_bounds(menu.scores[arm])
        for other in menu.offered():
            best = max(best, _within_bounds(menu.scores[other]))
        logit = min(max(math.log(predicted / (1.0 - predicted)), _LOWEST_LOGIT), _HIGHEST_LOGIT)
        level = int(_LEVELS_PER_LOGIT * (logit - _LOWEST_LOGIT))
        gap = min(math.ceil(math.log(best / predicted) / math.log(_GAP_RATIO)), _GAPS - 1)
        return predicted, (level * _GAPS + gap) * _ARM_GROUPS + arm % _ARM_GROUPS

    @callback
    def extend(self, positions: int) -> None:
        self.resize("position", positions)
        self.next_fit = 0.0

    @callback
    def fit(self) -> None:
        """Mantel and Haenszel's rate ratio, of each position against all those above it."""
        left = decay_factor(self.policy.decay.steps - self.decayed_steps)
        self.decayed_steps = self.policy.decay.steps
        self.shown *= left
        size = 1.0 if self.silence else self.policy.reward_size
        self.responses *= left
        seen_above, earned_above, chance = np.zeros(_STRATA), np.zeros(_STRATA), 1.0
        for place, (shown, earned) in enumerate(zip(self.shown, self.responses, strict=True)):
            share = shown / np.maximum(shown + seen_above, 1e-100)
            observed = (earned * (1.0 - share)).sum() / size if place else 0.0
            expected = (earned_above * share).sum() / size
            chance = (observed + _PRIOR_REWARDS * chance) / (expected + _PRIOR_REWARDS)
            chance = self.chances[place] = min(max(chance, _LEAST_CHANCE), 1.0)
            error = math.sqrt(1.0 / (observed + _PRIOR_REWARDS) + 1.0 / (expected + _PRIOR_REWARDS))
            self.lower_bounds[place] = chance * math.exp(-_OPTIMISM * error) if place else 1.0
            seen_above, earned_above = seen_above + chance * shown, earned_above + earned
        self.next_fit = self.rewards + min(16.0 + self.rewards / 16.0, 1024.0 * len(self.chances))


@kernel
def _within_bounds(predicted: float) -> float:
    return min(predicted, _MOST_PREDICTED) if predicted > 1e-9 else 1e-9
