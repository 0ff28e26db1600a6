"""Raises an alarm when a cluster's rewards part from its predictions."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, State, array

_BLOCK_REWARDS = 64
_QUEUED_BLOCKS = 16
"""ADWIN runs outside the compiled loop, so errors reach it in blocks, several at a time."""
_CONFIDENCE = 1e-3
_LEAST_ERROR = 1.25
"""In standard errors of a block. With enough traffic ADWIN finds shifts too small to matter."""
_QUIET_CHECKS = 100
_CUSUM_SLACK, _CUSUM_THRESHOLD = 1.0, 8.0
"""The slack is below `_LEAST_ERROR`, so errors that could raise an alarm make the CUSUM climb."""
_WINDOW_BLOCKS = 512


class DriftDetector(State):
    """River's ADWIN (Bifet and Gavaldà, 2007) on each cluster's prediction error.

    The error is signed. Its mean stays near zero while the learner improves, where an absolute
    error would fall and raise false alarms. The detectors are not saved, and affect no decision.
    """

    rewards: Floats = array("watched cluster")
    errors: Floats = array("watched cluster")
    variances: Floats = array("watched cluster")
    queued_clusters: Ints = array(_QUEUED_BLOCKS)
    queued_errors: Floats = array(_QUEUED_BLOCKS)
    queued: int
    alarms: int

    def __init__(self) -> None:
        super().__init__()
        self.is_logged = True
        self._detectors: defaultdict[int, _Detector] = defaultdict(_Detector)
        self._checks_since_warning = _QUIET_CHECKS

    @kernel
    def note(self, cluster: int, predicted: float, reward: float, size: float) -> None:
        if cluster >= len(self.rewards):
            self.watch(cluster)
        self.rewards[cluster] += 1.0
        self.errors[cluster] += reward - predicted
        self.variances[cluster] += size * max(predicted * (1.0 - predicted), 0.01 * size)
        if self.rewards[cluster] >= _BLOCK_REWARDS and not self.is_full():
            self.queued_clusters[self.queued] = cluster
            self.queued_errors[self.queued] = self.errors[cluster] / math.sqrt(
                self.variances[cluster]
            )
            self.queued += 1
            self.rewards[cluster] = self.errors[cluster] = self.variances[cluster] = 0.0

    @callback
    def watch(self, cluster: int) -> None:
        self.resize("watched cluster", cluster + 1)

    @kernel
    def is_full(self) -> bool:
        return self.queued >= _QUEUED_BLOCKS

    def queued_error(self) -> float:
        """The mean error of a full queue's blocks, in standard errors of a block; else 0."""
        return (
            sum(self.queued_errors.tolist()) / self.queued if self.queued >= _QUEUED_BLOCKS else 0.0
        )

    def check(self) -> None:
        """If the queue is full, feed its blocks to their detectors."""
        if self.queued < _QUEUED_BLOCKS:
            return
        self.queued = 0
        self._checks_since_warning += 1
        blocks = zip(self.queued_clusters.tolist(), self.queued_errors.tolist(), strict=True)
        for cluster, error in blocks:
            if self._detectors[cluster].update(error):
                del self._detectors[cluster]
                self._raise_alarm(cluster)

    def note_shock(self) -> None:
        """Decay is mending a sharp change, and may do so before ADWIN has seen enough of it."""
        if self._checks_since_warning >= _QUIET_CHECKS and abs(self.queued_error()) > _LEAST_ERROR:
            self._raise_alarm(int(self.queued_clusters[abs(self.queued_errors).argmax()]))

    def restart(self, cluster: int) -> None:
        """The cluster's number now means other users."""
        self._detectors.pop(cluster, None)
        for totals in (self.rewards, self.errors, self.variances):
            totals[cluster : cluster + 1] = 0.0

    def _raise_alarm(self, cluster: int) -> None:
        self.alarms += 1
        # One change sets off many clusters, and one warning is enough.
        is_new = self._checks_since_warning >= _QUIET_CHECKS
        self._checks_since_warning = 0 if is_new else self._checks_since_warning
        if is_new and self.is_logged:
            logging.getLogger("streambandit").warning(
                "Drift: rewards in cluster %d no longer match its predictions. If tastes change "
                "often, set a half-life, or shorten it.",
                cluster,
            )


class _Detector:
    """ADWIN behind a two-sided CUSUM (Page, 1954).

    Importing River takes over a second, which steady traffic should not pay. So errors wait in a
    window, and ADWIN catches up on them when the CUSUM shows that an alarm may be near.
    """

    def __init__(self) -> None:
        self._window: deque[float] = deque(maxlen=_WINDOW_BLOCKS)
        self._rise = self._fall = 0.0
        self._adwin: Any = None

    def update(self, error: float) -> bool:
        """Whether this block's error raises an alarm."""
        self._window.append(error)
        rise, fall = self._rise + error - _CUSUM_SLACK, self._fall - error - _CUSUM_SLACK
        # Conditional expressions, as two calls of `max` would double the cost of a block.
        self._rise, self._fall = rise if rise > 0.0 else 0.0, fall if fall > 0.0 else 0.0
        if self._adwin is None:
            return (rise > _CUSUM_THRESHOLD or fall > _CUSUM_THRESHOLD) and self._start_adwin()
        if rise <= 0.0 and fall <= 0.0:
            self._adwin = None
            return False
        return self._feed([error])

    def _start_adwin(self) -> bool:
        from river.drift import ADWIN

        self._adwin = ADWIN(delta=_CONFIDENCE, clock=1, min_window_length=3)
        return self._feed(self._window)

    def _feed(self, errors: Iterable[float]) -> bool:
        adwin, unseen = self._adwin, deque(errors)
        while unseen:
            adwin.update(unseen.popleft())
            if adwin.drift_detected:
                if abs(adwin.estimation) > _LEAST_ERROR:
                    return True
                # River's ADWIN starts afresh after a detection, and would miss a shift that is
                # still growing. So it is given the part of the window that it meant to keep.
                while len(self._window) > adwin.width + len(unseen):
                    self._window.popleft()
                unseen = self._window.copy()
        return False
