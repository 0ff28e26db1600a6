"""The default policy's last word, on a visit that has a history, candidates or vectors to go by."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.context import Context, mixed
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.history import neighbours
from streambandit.learning.history.groups import Groups
from streambandit.learning.history.interactions import Interactions
from streambandit.learning.history.neighbours import Neighbours
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.joint.logistic import Logistic, sigmoid
from streambandit.learning.joint.shortlist import LONGEST_WHOLE_OFFER, Shortlist
from streambandit.learning.joint.signal_scales import SignalScales
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Estimates, Observation
from streambandit.learning.parts.upper_bounds import bonus_for
from streambandit.learning.signals import SCORE, SIMILARITY, STANDING, VALUE, Signals
from streambandit.learning.state import Dispatching, Floats, Ints, array, linked, scratch

SCORED, HISTORY, VECTORS, FEATURES = range(4)
"""The kinds of visit, by what each is first ordered by. A visit is of the first that it can be."""
_PARTS, _VALUES, _STANDINGS, _INTERCEPT = 0, 1, 3, 5
"""The terms. The second and third are the first of two, one for each opinion."""
_FIRST_OF_HISTORY = _INTERCEPT + 1
_TERMS = _FIRST_OF_HISTORY + neighbours.TERMS
_INTERCEPT_VARIANCE, _SLOPE_VARIANCE = 4.0, 0.1
_STANDING_VARIANCE = 0.003
"""It keeps the order where scales differ from visit to visit, but would overrule the offsets."""
_OFFSET_VARIANCE, _NEW_OFFSET_VARIANCE = 0.15, 1.0
"""An arm that came after the fit has nothing else to go by."""
_OFFSET_OPTIMISM = 1.25
"""In standard deviations."""
_SPARSE_INFORMATION = 3.0
"""Once the visits could teach so much of every arm, each is explored as if nothing else were known
of it. So a wrong score cannot hide an arm for good, and a large catalogue is not tried in turn."""
_TRIAL_EVENTS = 3.0
"""Until a new arm has had so many, it is on trial."""
_MOST_TRIAL_SHARE, _LEAST_TRIAL_SHARE = 0.05, 0.002
"""Of the visits, by how well new arms have paid."""
_MOST_WEIGHT = 10.0
"""Of one reward, however little noise they seem to have."""


def first_weights() -> Floats:
    """By kind. A hold-out replaces those of the history that it can judge."""
    weights = np.zeros((FEATURES + 1, _TERMS))
    weights[:, _INTERCEPT] = -2.0
    for kind, opinion in [(SCORED, SCORE), (HISTORY, SIMILARITY), (VECTORS, SIMILARITY)]:
        weights[kind, [_VALUES + opinion, _STANDINGS + opinion]] = 0.5, 0.1
    weights[FEATURES, _PARTS] = 1.0
    of_history = weights[HISTORY, _FIRST_OF_HISTORY:]
    of_history[:5] = 0.3
    of_history[[neighbours.MISSED_TERM, neighbours.NEAR_IGNORED_TERM]] = -1.0, -0.3
    return weights


class JointModel(Dispatching):
    """One logistic regression for all arms. The parts' prediction is one of its terms.

    Such signals multiply a rate many times over, which the combiner's additive corrections cannot.
    """

    section = "joint"

    kmeans: SoftKMeans = linked()
    users: SparseCounts = linked()
    history: Interactions = linked()
    pending: Pending = linked()
    menu: Menu = linked()
    context: Context = linked()
    signals: Signals = linked()
    estimates: Estimates = linked()
    observation: Observation = linked()
    neighbours: Neighbours
    groups: Groups
    logistic: Logistic
    scales: SignalScales
    shortlist: Shortlist
    trials: Floats = array("natural parameter", shared=True, decays=True)
    """The pulls of arms on trial, and their rewards."""
    has_new_arms: bool = scratch()
    """Whether the visit that was just scored had any on offer, and may try them."""

    def start(self) -> None:
        if not len(self.logistic.gram):
            variances = np.full(_TERMS, _SLOPE_VARIANCE)
            variances[[_INTERCEPT, _FIRST_OF_HISTORY + neighbours.NEW_TERM]] = _INTERCEPT_VARIANCE
            variances[_STANDINGS:_INTERCEPT] = _STANDING_VARIANCE
            for axis in ("natural parameter", "opinion"):
                self.resize(axis, 2)
            self.logistic.start(first_weights(), variances)

    def refresh(self) -> None:
        if len(self.logistic.gram):
            self.logistic.solve_all()
            for opinion in (SCORE, SIMILARITY):
                self.scales.fit(opinion)

    def history_guess(self) -> Floats:
        return first_weights()[HISTORY, _INTERCEPT:]

    def install(self, tables: Neighbours, groups: Groups, weights: Floats) -> None:
        """What rewards have taught is kept."""
        self.start()
        self.neighbours, self.groups = tables, groups
        self.logistic.prior_weights[HISTORY, _INTERCEPT:] = weights
        self.refresh()

    @kernel
    def applies(self) -> bool:
        return self.signals.is_given or self.neighbours.is_fitted()

    @virtual
    @kernel
    def begin(self, user: int) -> None:
        """Before the parts score. It may put a shortlist on the menu."""
        self._load(user, True)
        signals, self.has_new_arms = self.signals, False
        is_long = len(self.menu.offered()) > LONGEST_WHOLE_OFFER
        is_listed = signals.is_given and signals.has_candidates
        if self.estimates.with_bounds and is_long and not is_listed:
            if self.neighbours.is_fitted():
                self._search_history()
            else:
                self.shortlist.start()
                for arm in self.menu.offered():
                    self.shortlist.known.consider(arm, self._similarity(arm))
            self.shortlist.put_in(self.menu)

    @kernel
    def _search_history(self) -> None:
        promises, offered, known = (
            self.neighbours.promises(),
            self.menu.offered(),
            self.shortlist.known,
        )
        least = 0.0 if self.signals.is_given else self.shortlist.likely_floor(promises, offered)
        for floor in (least, 0.0):
            self.shortlist.start()
            to_beat = np.float32(floor)
            for arm in offered:
                if promises[np.uint64(arm)] > to_beat:
                    to_beat = np.float32(max(self._consider(arm, promises[arm]), floor))
            if known.count == known.room or not floor:
                break

    @kernel
    def _consider(self, arm: int, promise: float) -> float:
        """Returns the promise that another arm must beat."""
        known, similarity = self.shortlist.known, self._similarity(arm)
        if promise == math.inf:
            self.shortlist.new.consider(arm, similarity + self._offset(arm)[0])
        else:
            known.consider(arm, promise * max(1.0 + similarity, 1.0))
        return 0.0 if self.signals.is_given else known.lowest

    @kernel
    def _similarity(self, arm: int) -> float:
        signals = self.signals
        return float(signals.opinions[arm, SIMILARITY, STANDING]) if signals.is_given else 0.0

    @virtual
    @kernel
    def finish(self) -> None:
        """Replace the parts' scores."""
        estimates, logistic, arms = self.estimates, self.logistic, self.kmeans.centres.arms
        unit, weight = self._scale()
        rate = min(arms.overall_mean / unit, 0.5)
        information = weight * rate * (1.0 - rate)
        affordable = max(information * arms.pulls_per_arm - _SPARSE_INFORMATION, 0.0)
        for arm in self.menu.offered() if self.neighbours.is_fitted() else self.menu.offered()[:0]:
            self.neighbours.prefetch(arm)
        for place, arm in enumerate(self.menu.offered()):
            self._describe(arm, estimates.means[place])
            (dense, spread), (offset, own) = logistic.by_terms(), self._offset(arm)
            hashed, variance = logistic.by_hashed()
            logit = dense + offset + hashed
            self.has_new_arms |= logistic.kind == HISTORY and self.neighbours.is_new(arm)
            if estimates.with_bounds:
                lift = self._lift(estimates.bounds[place]) - logistic.terms[_PARTS]
                logit += max(logistic.weights[logistic.kind, _PARTS], 0.0) * lift
                logit += bonus_for(spread + variance, information * arms.total_pulls)
                waiting = information * estimates.waiting[place]
                wide = logistic.by_offset(arm, _NEW_OFFSET_VARIANCE)[1]
                own, wide = own / (1.0 + own * waiting), wide / (1.0 + wide * waiting)
                logit += max(_OFFSET_OPTIMISM * math.sqrt(own), bonus_for(wide, affordable))
            self.menu.scores[arm] = logit if estimates.with_bounds else unit * sigmoid(logit)
        estimates.cluster = self._reported(estimates.cluster)

    @virtual
    @kernel
    def complete_menu(self) -> None:
        """After the best arms have been given their probabilities."""
        self.shortlist.take_out(self.menu)
        if self.has_new_arms:
            self._try_new_arms()

    @kernel
    def _try_new_arms(self) -> None:
        """Give the arms on trial a share of the menu's probability."""
        menu, arms, count = self.menu, self.kmeans.centres.arms, 0
        for arm in menu.offered():
            count += self._is_on_trial(arm)
        if count:
            head_start = _TRIAL_EVENTS * arms.pulls_per_event()
            earned = self.trials[1] / arms.overall_mean
            worth = min((earned + head_start) / (self.trials[0] + head_start), 1.0)
            share = max(_MOST_TRIAL_SHARE * worth * worth, _LEAST_TRIAL_SHARE)
            for arm in menu.offered():
                menu.probabilities[arm] *= 1.0 - share
                menu.probabilities[arm] += self._is_on_trial(arm) * share / count

    @virtual
    @kernel
    def learn(self, cluster: int) -> int:
        """After the parts have predicted, and before the user's counts hold the reward.

        Returns the cluster to report, given that of soft k-means."""
        seen, signals, (unit, weight) = self.observation, self.signals, self._scale()
        self._load(seen.user, False)
        for opinion in range(2 * signals.is_given):
            if signals.has_opinion[opinion]:
                self.scales.learn(opinion, signals.scores if opinion == SCORE else signals.products)
        self._describe(seen.arm, seen.predicted)
        if self.neighbours.is_fitted() and self._is_on_trial(seen.arm):
            self.trials[0] += seen.weight
            self.trials[1] += seen.weight * seen.reward
        variance, target = self._offset_variance(seen.arm), min(seen.reward / unit, 1.0)
        seen.predicted = unit * self.logistic.learn(
            seen.arm, variance, target, weight * seen.weight
        )
        return self._reported(cluster)

    @virtual
    @kernel
    def decay(self, factor: float) -> None:
        self.logistic.decay(factor)
        shrink(self.trials, factor)
        shrink(self.scales.bins, factor)

    @kernel
    def find_groups(self, users: Ints, groups: Ints) -> None:
        for place, user in enumerate(users):
            self._load(user, True)
            groups[place] = self._reported(0)

    @kernel
    def _reported(self, cluster: int) -> int:
        tables = self.neighbours
        return self.groups.nearest(tables.taste) if tables.is_fitted() else cluster

    @kernel
    def _load(self, user: int, with_early_rewards: bool) -> None:
        tables, signals, logistic = self.neighbours, self.signals, self.logistic
        if signals.is_given and signals.has_opinion[SCORE]:
            logistic.kind = SCORED
        elif tables.is_fitted():
            logistic.kind = HISTORY
        else:
            logistic.kind = VECTORS if signals.has_opinion[SIMILARITY] else FEATURES
        if tables.is_fitted():
            usual = self.kmeans.centres.arms.overall_mean
            tables.load(self.history, user)
            tables.add_rewards(self.users, user, usual)
            for entry in self.pending.by_user.of(user):
                if with_early_rewards and entry.counted_successes > usual * entry.counted_pulls:
                    tables.add_click(entry.arm, entry.counted_pulls)
            tables.finish_loading()

    @kernel
    def _describe(self, arm: int, by_parts: float) -> None:
        logistic, signals, context = self.logistic, self.signals, self.context
        terms, logistic.count = logistic.terms, 0
        terms[_PARTS], terms[_INTERCEPT] = self._lift(by_parts), 1.0
        for opinion in range(2):
            value = standing = 0.0
            if signals.is_given and signals.has_opinion[opinion]:
                value = self.scales.score(opinion, signals.opinions[arm, opinion, VALUE])
                standing = signals.opinions[arm, opinion, STANDING]
            terms[_VALUES + opinion], terms[_STANDINGS + opinion] = value, standing
        if self.neighbours.is_fitted():
            self.neighbours.describe(arm, terms[_FIRST_OF_HISTORY:])
        if signals.is_given:
            for feature in range(signals.spans[arm, 0], signals.spans[arm, 1]):
                logistic.append(signals.codes[feature], signals.values[feature])
            for cue in range(context.cue_count if context.is_given else 0):
                for feature in range(signals.spans[arm, 0], signals.spans[arm, 1]):
                    code = mixed(signals.codes[feature], context.cues[cue, 0])
                    logistic.append(code, signals.values[feature])

    @kernel
    def _lift(self, mean: float) -> float:
        """A mean of the parts, in log odds against that of all rewards."""
        usual = self.kmeans.centres.arms.overall_mean
        odds = (max(mean, 0.0) + usual / 8.0) / (max(1.0 - mean, 0.0) + (1.0 - usual) / 8.0)
        return math.log(odds * (1.0 - usual) / usual)

    @kernel
    def _scale(self) -> tuple[float, float]:
        """The reward that stands for a chance of 1, and how many clicks a reward is as good as."""
        scale = self.kmeans.centres.arms.scale
        unit = min(2.0 * scale.size, 1.0)
        return unit, min(unit / scale.noise, _MOST_WEIGHT) if scale.has_varied else 1.0

    @kernel
    def _offset_variance(self, arm: int) -> float:
        is_new = self.logistic.kind == HISTORY and self.neighbours.is_new(arm)
        return _NEW_OFFSET_VARIANCE if is_new else _OFFSET_VARIANCE

    @kernel
    def _offset(self, arm: int) -> tuple[float, float]:
        return self.logistic.by_offset(arm, self._offset_variance(arm))

    @kernel
    def _is_on_trial(self, arm: int) -> bool:
        arms = self.kmeans.centres.arms
        return self.neighbours.is_new(arm) and bool(
            arms.pulls[arm] + self.pending.by_arm[arm] < _TRIAL_EVENTS * arms.pulls_per_event()
        )
