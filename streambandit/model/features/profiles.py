"""Which contexts go with each cluster and each arm, for people to read. It affects no decision."""

import math

import numpy as np

from streambandit.learning.context import Context
from streambandit.learning.evidence.arm_table import ArmTable
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.normal_scores import SCORE_CLIP
from streambandit.learning.regression.ridge import add_scaled
from streambandit.learning.state import Bytes, Floats, Ints, State, array, linked
from streambandit.model.features.reading import features_in
from streambandit.model.text.spans import str_of, text_at
from streambandit.summary import Trait, divergence, least_surprise

_NAMED = 128
_CANDIDATES = 4096
_CODE, _VISITOR, _VOTES, _TRAIT = range(4)
_VOTES_FOR_A_NAME = 20
_RARE_SHARE = 0.005
_MEMORY_VISITS = 8192.0
_SHOWN_TRAITS = 3
_LEAST_EFFECT = 0.25
"""A trait must stand out by so many standard deviations of one visit."""


class ArmProfiles(ArmTable):
    totals: Floats = array("row", "trait")
    """Visits count as much as their rewards."""


class Profiles(State):
    """Each row of totals is the count of visits, of each named category, and each number's sum.

    A category's text is kept only once it has often come from one visitor after another. So a value
    that is one person's own is never stored, only hashed.
    """

    context: Context = linked()
    candidates: Ints = array("candidate", 4)
    overall: Floats = array("trait")
    by_cluster: Floats = array("profiled cluster", "trait")
    by_arm: ArmProfiles
    visit: Floats = array("trait", scratch=True)

    def __init__(self) -> None:
        super().__init__()
        self.names: list[tuple[str, str]] = []
        """Of the traits from 1 up: a key and a category."""

    def widen(self) -> None:
        self.resize("candidate", _CANDIDATES)
        self.resize("trait", 1 + _NAMED + len(self.context.raw))

    def restart(self, cluster: int) -> None:
        self.by_cluster[cluster : cluster + 1] = 0.0

    def forget(self, users: Ints) -> None:
        codes, visitors, _, traits = self.candidates.T
        codes[np.isin(visitors, users) & (traits == 0)] = 0

    def traits(self, totals: Floats, keys: list[str], users: float, rivals: int) -> list[Trait]:
        """What most sets a row of totals apart from all visits, beyond chance.

        `keys` are those of the numbers. `users` is how many independent draws the row is worth at
        most, and `rivals` how many rows are searched.
        """
        if not len(totals) or totals[0] <= 0.0:
            return []
        here, overall = totals / totals[0], self.overall / self.overall[0]
        effects, named, numbers = here - overall, slice(1 + _NAMED), slice(1 + _NAMED, None)
        spreads = np.sqrt(np.maximum(overall[named] * (1.0 - overall[named]), 0.01))
        effects[named] = np.maximum(effects[named], 0.0) / spreads
        surprises = min(totals[0], users) * np.append(
            divergence(here[named], overall[named]),
            _bennett(abs(effects[numbers]), SCORE_CLIP + abs(overall[numbers])),
        )
        effects[surprises < least_surprise(rivals * (len(self.names) + 2 * len(keys)))] = 0.0
        found = []
        for trait in np.argsort(-abs(effects), kind="stable")[:_SHOWN_TRAITS].tolist():
            pair = float(here[trait]), float(overall[trait])
            if abs(effects[trait]) < _LEAST_EFFECT:
                break
            if trait <= _NAMED:
                key, category = self.names[trait - 1]
                found.append(Trait(key, category, *pair))
            else:
                slot = trait - 1 - _NAMED
                values = (self.context.value_at(slot, score) for score in pair)
                found.append(Trait(keys[slot], None, *values))
        return found

    @kernel
    def note(self, packed: Bytes, user: int, cluster: int, arm: int, reward: float) -> None:
        visit, numbers = self.visit, self.context.scores
        for trait in range(len(visit)):
            visit[trait] = numbers[trait - 1 - _NAMED] if trait > _NAMED else 0.0
        if self.context.category_count:
            self._note_categories(packed, user)
        visit[0] = 1.0
        if cluster >= len(self.by_cluster):
            self.watch(cluster)
        if cluster >= 0:
            _add(self.by_cluster[cluster], 1.0, visit)
        if reward > 0.0:
            row = self.by_arm.add(arm, 0)
            _add(self.by_arm.totals[row], reward, visit)
        _add(self.overall, 1.0, visit)

    @kernel
    def _note_categories(self, packed: Bytes, user: int) -> None:
        for feature in features_in(packed):
            if math.isnan(feature.number):
                candidate = self.candidates[feature.code % _CANDIDATES]
                if _vote(candidate, feature.code, user):
                    text = text_at(packed, max(feature.text, 0))
                    candidate[_TRAIT] = self.name(feature.key, text, feature.text == -2)
                if candidate[_CODE] == feature.code:
                    self.visit[candidate[_TRAIT]] = 1.0

    @callback
    def watch(self, cluster: int) -> None:
        self.resize("profiled cluster", cluster + 1)

    @callback
    def name(self, key: Bytes, text: Bytes, truth: int) -> int:
        """A new trait's number. If there is no room, that of one which has become rare, or 0."""
        name = str_of(key), str_of(text) or ("true" if truth else "false")
        if len(self.names) < _NAMED:
            self.names.append(name)
            return len(self.names)
        trait = 1 + int(self.overall[1 : 1 + _NAMED].argmin())
        if self.overall[trait] > _RARE_SHARE * self.overall[0]:
            return 0
        self.names[trait - 1] = name
        self.candidates[self.candidates[:, _TRAIT] == trait] = 0
        self.by_cluster[:, trait] = self.by_arm.totals[:, trait] = 0.0
        self.overall[trait] = 2.0 * _RARE_SHARE * self.overall[0]  # Time to prove itself.
        return trait


def _bennett(gaps: Floats, bounds: Floats) -> Floats:
    """The mean of n draws of variance 1, within `bounds`, strays so far with p ≤ exp(−n × this)."""
    scaled = gaps * bounds
    return np.asarray(((1 + scaled) * np.log1p(scaled) - scaled) / bounds**2)


@kernel
def _vote(candidate: Ints, code: int, user: int) -> bool:
    """Boyer and Moore's majority vote for a cell. Says whether its holder has earned a name."""
    if candidate[_TRAIT]:
        return False
    if candidate[_CODE] != code:
        candidate[_VOTES] -= 1
        if candidate[_VOTES] <= 0 or not candidate[_CODE]:
            candidate[_CODE], candidate[_VISITOR], candidate[_VOTES] = code, user, 1
    elif user == ANONYMOUS or user != candidate[_VISITOR]:
        candidate[_VISITOR] = user
        candidate[_VOTES] = (candidate[_VOTES] + 1) % _VOTES_FOR_A_NAME
        return not candidate[_VOTES]
    return False


@kernel
def _add(totals: Floats, weight: float, visit: Floats) -> None:
    add_scaled(totals, weight, visit)
    if totals[0] > _MEMORY_VISITS:
        shrink(totals, 0.5)
