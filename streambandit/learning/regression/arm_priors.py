"""Priors for arms, from what arms with the same features have earned."""

import math

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.normal_scores import BINS, LINE, lines_for, normal_score
from streambandit.learning.regression.random_effects import PRIOR_GROUPS
from streambandit.learning.state import Floats, Ints, State, array
from streambandit.limits import MAX_FEATURE_VALUES

_MOST_RETIRED = 512
"""Each takes time at every fit."""


ArmFeatures = Floats
"""A row for each value: 1 + a hash of its key, a hash of its key with its category if it is one,
and its number, which is NaN for a category."""


class FeatureEffects(State):
    """What arms' features have shown of one set of parameters. See `ArmPriors.fit`."""

    weights: Floats = array("retired arm", "parameter")
    totals: Floats = array("retired arm", "parameter")
    """The evidence of retired arms."""
    centre: Floats = array("parameter")
    codes: Floats = array("fitted code")
    """The features' hashes, in order."""
    effects: Floats = array("fitted code", "parameter")

    def keep(self, weights: Floats, totals: Floats) -> None:
        self.resize("parameter", weights.shape[1])
        self.weights = np.vstack([self.weights, weights])[-_MOST_RETIRED:]
        self.totals = np.vstack([self.totals, totals])[-_MOST_RETIRED:]

    def predict(self, features: Floats, parameters: int) -> Floats:
        """The offsets of arms that were not in the last fit, from `ArmPriors.scored`."""
        offsets = np.zeros((len(features), max(parameters, len(self.centre))))
        fitted = offsets[:, : len(self.centre)]
        fitted += self.centre
        for _, codes, values in features.transpose(1, 2, 0) if len(self.codes) else ():
            places = np.minimum(self.codes.searchsorted(codes), len(self.codes) - 1)
            fitted += (values * (self.codes[places] == codes))[:, None] * self.effects[places]
        return offsets[:, :parameters]


class ArmPriors(State):
    """Each feature predicts the mean of the *other* arms that have it, or for a number their slope.

    Those predictions are weighted, key by key, by how well they fit. So a key that says nothing
    gets no weight, and an arm never confirms itself.
    """

    section = "arm_priors"

    next_fit: float = np.inf
    """The count of rewards at which to fit again."""
    features: Floats = array("arm", "arm feature", 3)
    """`ArmFeatures`, padded with zeros."""
    retired: Floats = array("retired arm", "arm feature", 3)
    number_codes: Floats = array("arm number")
    """The hashes of the keys that hold numbers, in order."""
    lines: Floats = array("arm number", BINS, LINE)

    def fit_scales(self, arms: Ints) -> None:
        keys, codes, numbers = np.vstack([self.features[arms], self.retired]).reshape(-1, 3).T
        is_number = (keys > 0) & ~np.isnan(numbers)
        found, counts = np.unique(codes[is_number], return_counts=True)
        self.number_codes = np.sort(found[np.argsort(-counts, kind="stable")[:MAX_FEATURE_VALUES]])
        lines = [lines_for(numbers[is_number & (codes == code)]) for code in self.number_codes]
        self.lines = np.reshape(lines, (-1, BINS, LINE))

    def scored(self, features: Floats) -> Floats:
        """With 1 as a category's value, and a number's score as its own."""
        scored = features.copy()
        _score(
            scored.reshape(-1, 3), self.number_codes.searchsorted(features[..., 1].ravel()), self
        )
        return scored

    def describe(self, arm: int, features: ArmFeatures) -> None:
        self.resize("arm feature", max(len(features), self.features.shape[1]))
        self.features[arm] = 0.0
        self.features[arm, : len(features)] = features

    def described(self, arms: Ints) -> Ints:
        return arms[self.features[arms, :1, 0].any(axis=1)]

    def keep(self, arms: Ints) -> None:
        """These are about to retire. Each `FeatureEffects` must be given them too."""
        self.retired = np.vstack([self.retired, self.features[arms]])[-_MOST_RETIRED:]

    def fit(self, arms: Ints, weights: Floats, totals: Floats, past: FeatureEffects) -> Floats:
        """What to add to these arms' priors. `past` keeps the fit, to predict for other arms.

        `weights` say how well each of their parameters is known, from 0 to 1. `totals` are those
        times how far the arm's own rewards put the parameter from the prior that all arms have.
        """
        past.resize("parameter", weights.shape[1])
        weights, totals = np.vstack([weights, past.weights]), np.vstack([totals, past.totals])
        retired = self.retired[len(self.retired) - len(past.weights) :]
        rows, keys, codes, values, past.codes = _entries(
            self.scored(np.vstack([self.features[arms], retired]))
        )
        centre = totals.sum(axis=0) / (weights.sum(axis=0) + 1.0)
        totals -= weights * centre
        spread = float((totals**2 / np.maximum(weights, 1e-3)).sum()) + 1e-12
        caution = PRIOR_GROUPS * spread / len(weights)

        own_totals, own_weights = values * totals[rows], values**2 * weights[rows]
        code_totals, code_weights = _grouped(own_totals, codes), _grouped(own_weights, codes) + 1.0
        guesses = values * (code_totals[codes] - own_totals) / (code_weights[codes] - own_weights)
        fits = _grouped((totals[rows] * guesses).sum(axis=1), keys)
        sizes = _grouped((weights[rows] * guesses**2).sum(axis=1), keys)
        gains = np.maximum(fits / (sizes + caution), 0.0)[keys, None]
        guesses *= gains

        guess = _grouped(guesses, rows)
        fit = max(float((totals * guess).sum()), 0.0)
        slope = min(fit / (float((weights * guess**2).sum()) + 1e-12), 1.0)
        past.centre = centre
        past.effects = np.zeros_like(code_totals)
        past.effects[codes] = slope * gains * (code_totals / code_weights)[codes]
        return np.asarray(centre + slope * guess[: len(arms)])


def _entries(features: Floats) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Each entry's arm, key and code, numbered from 0; a column of their values; and the codes."""
    is_used = features[:, :, 0] > 0
    hashed_keys, hashed_codes, values = features[is_used].T
    keys = np.unique(hashed_keys, return_inverse=True)[1]
    hashes, codes = np.unique(hashed_codes, return_inverse=True)
    return np.nonzero(is_used)[0], keys, codes, values[:, None], hashes


@kernel
def _score(features: Floats, places: Ints, priors: ArmPriors) -> None:
    for row, place in enumerate(places):
        if math.isnan(features[row, 2]):
            features[row, 2] = 1.0
        elif place < len(priors.lines) and priors.number_codes[place] == features[row, 1]:
            features[row, 2] = normal_score(priors.lines[place], features[row, 2])
        else:
            features[row, 2] = 0.0


def _grouped(values: Floats, groups: Ints) -> Floats:
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums
