"""Puts the callers' scores, and the vectors' products, on one scale over all visits."""

from streambandit.learning.evidence.schedule import refit_gap
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.normal_scores import (
    BINS,
    LINE,
    add_value,
    bin_of,
    fit_lines,
    normal_score,
)
from streambandit.learning.state import Floats, State, array

_LEAST_VALUES = 10.0
"""Fewer say nothing of a scale, and all scores are then 0."""


class SignalScales(State):
    """Normal scores, which no sentinel or skew upsets, and whose sums add up over partitions."""

    bins: Floats = array("opinion", BINS, 3, shared=True, decays=True)
    lines: Floats = array("opinion", BINS, LINE)
    visits: Floats = array("opinion")
    next_fit: Floats = array("opinion")

    @kernel
    def score(self, opinion: int, value: float) -> float:
        return normal_score(self.lines[opinion], value)

    @kernel
    def learn(self, opinion: int, values: Floats) -> None:
        """From a whole offer. The scale of the arms that are shown would shift with the choices."""
        for value in values:
            add_value(self.bins[opinion, bin_of(value)], value)
        self.visits[opinion] += 1.0
        if self.visits[opinion] >= self.next_fit[opinion]:
            self.fit(opinion)

    @callback
    def fit(self, opinion: int) -> None:
        moments = self.bins[opinion].sum(axis=0)
        if moments[0] >= _LEAST_VALUES:
            fit_lines(self.bins[opinion], moments, self.lines[opinion])
        self.next_fit[opinion] = self.visits[opinion] + refit_gap(float(self.visits[opinion]), 0.0)
