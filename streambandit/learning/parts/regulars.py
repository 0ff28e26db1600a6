"""What the parts that need both a returning user and a context have in common."""

from typing import TYPE_CHECKING

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.context import Context
from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.regression.category_effects import ENOUGH_PULLS, CategoryEffects
from streambandit.learning.state import linked


class RegularsPart(Part):
    """A regression for each arm on terms that are made of a user's past and the present context.

    A subclass has the virtual kernels `_score` and `_learn`, so that it compiles only if needed.
    """

    kmeans: SoftKMeans = linked()
    context: Context = linked()
    menu: Menu = linked()
    effects: CategoryEffects

    if TYPE_CHECKING:

        def _score(self, user: int) -> None: ...
        def _learn(self) -> None: ...

    @kernel
    def score(self, user: int) -> None:
        if self.applies_to(user):
            self._score(user)

    @kernel
    def learn(self) -> None:
        if self.applies_to(self.observation.user):
            self._learn()

    @kernel
    def applies_to(self, user: int) -> bool:
        has_scale = self.kmeans.centres.arms.scale.has_varied
        return self.context.is_given and user != ANONYMOUS and self.is_enabled and has_scale

    @kernel
    def decay_sums(self, factor: float) -> None:
        if self.context.is_used:
            self.effects.decay(factor)

    @kernel
    def learn_effects(self, error: float, leverage: float) -> None:
        seen, arms = self.observation, self.kmeans.centres.arms
        if self.effects.count and arms.pulls[seen.arm] >= ENOUGH_PULLS:
            self.effects.fit_priors_if_due(arms.reward_variance(), arms.effect_variance())
            self.effects.learn(seen.arm, error, 1.0 / seen.weight + leverage)
