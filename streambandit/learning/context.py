"""A visit's context, as a policy reads it: standardised numbers and hashed categories."""

import math

import numpy as np

from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.schedule import refit_gap
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.normal_scores import (
    BINS,
    LINE,
    SCORE_CLIP,
    add_value,
    bin_of,
    fit_lines,
    mean_and_spread,
    normal_score,
)
from streambandit.learning.state import Flags, Floats, Ints, State, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

_BINS_PER_DEVIATION = 2.0
"""About ten bins hold most values: few enough to learn, and enough for a curve."""


class Context(State):
    """The driver fills it from each request. Every key that has held a number has a slot.

    Attributes
    ----------
    is_given
        Whether this visit has a context. If not, the other fields are stale.
    raw, scores
        The numbers by slot: as given, with NaN if missing; and standardised, with 0 if missing.
    categories, category_keys
        The first `category_count` are hashes of each category with its key, and of the key alone.
    """

    is_used: bool
    """Whether any visit has had one. Until then, contexts take no memory."""
    is_given: bool = scratch()
    raw: Floats = array("number", scratch=True)
    scores: Floats = array("number", scratch=True)
    number_keys: Ints = array("number")
    categories: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    category_keys: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    category_count: int = scratch()
    cues: Ints = array(MAX_FEATURE_VALUES, 2, scratch=True)
    cue_count: int = scratch()
    """The hash and the key's hash of each category, and of each number's bin."""
    moments: Floats = array("number", 3, shared=True, decays=True)
    """The count, the sum and the sum of squares."""
    bins: Floats = array("number", BINS, 3, shared=True, decays=True)
    lines: Floats = array("number", BINS, LINE)
    is_ranked: Flags = array("number")
    until_fit: Floats = array("number")

    @kernel
    def standardise(self) -> None:
        self.cue_count = 0
        for index in range(self.category_count):
            self._add_cue(self.categories[index], self.category_keys[index])
        for slot in range(len(self.raw)):
            value, score = self.raw[slot], 0.0
            if not self.is_ranked[slot]:
                mean, spread = mean_and_spread(self.moments[slot])
                score = (value - mean) / spread
            elif not math.isnan(value):
                score = normal_score(self.lines[slot], value)
            is_finite = math.isfinite(score)
            self.scores[slot] = min(max(score, -SCORE_CLIP), SCORE_CLIP) if is_finite else 0.0
            if not math.isnan(value):
                key = self.number_keys[slot]
                self._add_cue(bin_code(key, self.scores[slot]), key)

    @kernel
    def _add_cue(self, code: int, key: int) -> None:
        self.cues[self.cue_count, 0], self.cues[self.cue_count, 1] = code, key
        self.cue_count += 1

    @kernel
    def learn_scales(self) -> None:
        for slot in range(len(self.raw)):
            value = self.raw[slot]
            if not math.isnan(value):
                add_value(self.moments[slot], value)
                add_value(self.bins[slot, bin_of(value)], value)
                self.until_fit[slot] -= 1.0
                if self.until_fit[slot] <= 0.0:
                    self.fit_scale(slot)

    @callback
    def fit_scale(self, slot: int) -> None:
        self.is_ranked[slot] = fit_lines(self.bins[slot], self.moments[slot], self.lines[slot])
        self.until_fit[slot] = refit_gap(float(self.bins[slot, :, 0].sum()), 0.0)

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.moments, factor)
        shrink(self.bins, factor)

    def value_at(self, slot: int, score: float) -> float:
        """The number that has this score."""
        if self.is_ranked[slot]:
            means, scores = self.lines[slot, self.lines[slot, :, 3] < self.lines[slot, :, 4], :2].T
            return float(np.interp(score, scores, means)) if len(means) else 0.0
        mean, spread = mean_and_spread(self.moments[slot])
        return float(mean + spread * score)


@kernel
def bin_code(key: int, score: float) -> int:
    """A number's bin is a category, so that its effect need not be a straight line."""
    return mixed(key, math.floor(_BINS_PER_DEVIATION * score))


@kernel
def mixed(code: int, salt: int) -> int:
    """31 bits that depend on all of both."""
    bits = (np.uint64(code) + np.uint64(np.int64(salt) << 32)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(bits >> np.uint64(33))  # type: ignore[return-value]
