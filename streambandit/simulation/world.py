"""One seeded draw of a scenario. Every policy meets the same users, order and luck."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from streambandit.learning.state import Floats, Ints
from streambandit.model.features.checks import Features
from streambandit.model.text.spans import Texts
from streambandit.model.visits import others_column
from streambandit.simulation.matrix import read_matrix
from streambandit.simulation.scenario import RandomTypes, Scenario

Amount = TypeVar("Amount", float, Floats)


@dataclass(frozen=True, slots=True)
class Phase:
    """The visits from `start` up to `stop`, during which the world stands still."""

    start: int
    stop: int
    rates: Floats
    """Users × arms."""
    live: range
    """The arms on offer."""


@dataclass(frozen=True, slots=True)
class World:
    """All that is random in one run, apart from the policy. Users and arms go by number."""

    scenario: Scenario
    arms: list[str]
    user_names: list[str]
    parameters: Floats | None
    """Types × arms, at the start. None for a matrix, as are `shares` and `types`."""
    shares: Floats | None
    types: Ints | None
    """Each user's type."""
    phases: list[Phase]
    visitors: Ints
    """The user of each visit."""
    luck: Floats
    """A uniform number for each visit, which settles the reward of whatever arm is shown. With
    rankings it is visits × positions, as is every `shown`, and 1 or more where one is not seen."""
    patience: Floats | None
    """With late feedback, each visit's delay as a multiple of the arm's mean delay."""
    clues: Ints | None = None
    """The type that each visit's context names."""
    noise: Floats | None = None
    """Visits × the numbers that mean nothing."""
    history: tuple[list[str], list[str]] | None = None
    """Its users and its arms."""
    scores: Floats | None = None
    """Users × arms."""
    vectors: tuple[Floats, Floats] | None = None
    """The users' and the arms'."""

    def __len__(self) -> int:
        return len(self.visitors)

    @property
    def rates(self) -> Floats:
        """Users × arms, at the start."""
        return self.phases[0].rates

    def offered(self, phase: Phase) -> list[str] | None:
        """The `arms` of an arrival in this phase: None if every arm is always on offer."""
        return [self.arms[arm] for arm in phase.live] if self.scenario.live_arms else None

    def contexts(self, visits: range) -> list[Features | None]:
        rows, spec = slice(visits.start, visits.stop), self.scenario.context
        columns: dict[str, list[Any]] = {}
        if spec and self.clues is not None:
            clues = self.clues[rows].tolist()
            columns[spec.key] = [spec.clues[k] if spec.clues else f"type-{k}" for k in clues]
        if self.noise is not None:
            columns |= {f"noise-{n}": each for n, each in enumerate(self.noise[rows].T.tolist())}
        if self.vectors is not None:
            columns["taste"] = self.vectors[0][self.visitors[rows]].tolist()
        cells = zip(*columns.values(), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in cells] or [None] * len(visits)

    def candidates(self, phase: Phase, visit: int) -> dict[str, Features] | None:
        if self.scores is None:
            return None
        scores = self.scores[self.visitors[visit]].tolist()
        return {self.arms[arm]: {"score": scores[arm]} for arm in phase.live}

    def others(self, phase: Phase, visits: range) -> Texts | None:
        """The candidates, as a batch's column."""
        if self.scores is None:
            return None
        return others_column([self.candidates(phase, visit) for visit in visits])

    def arm_features(self) -> dict[str, Features]:
        """Topics are Ward's clusters of the arms, by each type's chance on them."""
        columns: dict[str, list[Any]] = {}
        if self.scenario.topics is not None and self.parameters is not None:
            from scipy.cluster.hierarchy import fcluster, ward

            topics = fcluster(ward(self.parameters.T), self.scenario.topics, "maxclust")
            columns["topic"] = [f"topic-{number}" for number in topics]
        if self.vectors is not None:
            columns["taste"] = self.vectors[1].tolist()
        rows = zip(self.arms, zip(*columns.values(), strict=True), strict=False)
        return {arm: dict(zip(columns, row, strict=True)) for arm, row in rows}

    def delay(self, visit: int, arm: int) -> float:
        """The seconds from a visit to its reward, had this arm been shown."""
        if self.scenario.feedback is None or self.patience is None:
            return 0.0
        means = self.scenario.feedback.mean_delay
        return float(self.patience[visit]) * (means[arm] if isinstance(means, list) else means)

    @property
    def count(self) -> int | None:
        """That of each arrival."""
        return len(self.scenario.positions) if self.scenario.positions else None

    @property
    def position_bias(self) -> Floats:
        return np.array(self.scenario.positions or [1.0])

    def expected_rewards(self, shown: Ints) -> Floats:
        """The mean reward of each visit, given the arms shown at each."""
        return np.asarray((self._rates_of(shown) * self.position_bias).sum(axis=1))

    def rewards(self, shown: Ints) -> Floats:
        """The reward of each arm shown."""
        fractional = self.scenario.rewards == "fractional"
        return reward_of(self._rates_of(shown).reshape(shown.shape), self.luck, fractional)

    def regrets(self, shown: Ints) -> Floats:
        """For each visit, the mean reward of the best live arms less that of the arms shown."""
        best, chances = [], self.position_bias
        for phase in self.phases:
            rates = np.sort(phase.rates[:, phase.live])[:, : -len(chances) - 1 : -1]
            best.append((rates * chances).sum(axis=1)[self.visitors[phase.start : phase.stop]])
        return np.asarray(np.concatenate(best) - self.expected_rewards(shown))

    def _rates_of(self, shown: Ints) -> Floats:
        """Visits × positions."""
        arms, users = shown.reshape(len(self), -1), self.visitors[:, None]
        parts = [
            phase.rates[users[phase.start : phase.stop], arms[phase.start : phase.stop]]
            for phase in self.phases
        ]
        return np.concatenate(parts)


def reward_of(rate: Amount, luck: Amount, fractional: bool) -> Amount:
    """A reward whose mean is `rate`: 0 or 1, or else spread evenly as far as [0, 1] allows."""
    if fractional:
        return abs((luck < 1) * (rate + (1 - 2 * luck) * (0.5 - abs(rate - 0.5))))
    return (luck < rate) * 1.0  # type: ignore[return-value, no-any-return, unused-ignore]


def draw_world(scenario: Scenario, seed: int) -> World:
    """Draw the users, the order of their visits and the luck of each visit.

    >>> from streambandit.simulation.catalogue import named_scenario
    >>> world = draw_world(named_scenario("paper"), seed=0)
    >>> len(world), world.rates.shape
    (200000, (2000, 4))
    """
    # A stream for each purpose, so that scenarios which differ in one thing share the rest.
    people, order, luck, delays, contexts, past = np.random.default_rng(seed).spawn(6)
    parameters = shares = types = None
    if scenario.matrix is not None:
        arms, rates = read_matrix(scenario.matrix, scenario.users)
        scenario.check_size(*rates.shape)
    else:
        parameters = _draw_parameters(scenario.random_types or scenario.types or [], people)
        sizes = np.array(scenario.shares or [1.0] * len(parameters), dtype=np.float64)
        shares = sizes / sizes.sum()
        types = people.choice(len(parameters), size=scenario.users or 0, p=shares)
        arms = [f"arm-{arm}" for arm in range(parameters.shape[1])]
        rates = parameters[types]
    if scenario.concentration is not None:
        rates = _scatter(rates, scenario.concentration, people)
    visitors = _draw_visitors(scenario, len(rates), order)
    clues = noise = None
    if (spec := scenario.context) and spec.accuracy is not None and types is not None:
        count = len(parameters if parameters is not None else ())
        errors = contexts.integers(1, max(count, 2), len(visitors))
        is_wrong = contexts.random(len(visitors)) >= spec.accuracy
        clues = (types[visitors] + is_wrong * errors) % count
    if spec and spec.noise:
        noise = contexts.normal(size=(len(visitors), spec.noise)).round(3)
    arms, user_names = list(scenario.arms or arms), [f"u{user}" for user in range(len(rates))]
    history = scores = vectors = None
    if scenario.history:
        shown = past.integers(len(arms), size=(len(rates), scenario.history))
        is_clicked = past.random(shown.shape) < np.take_along_axis(rates, shown, axis=1)
        users = np.take(user_names, is_clicked.nonzero()[0]).tolist()
        history = (users, np.take(arms, shown[is_clicked]).tolist()) if users else None
    if scenario.score_noise is not None:
        inside = rates.clip(1e-9, 1 - 1e-9)
        scores = past.normal(np.log(inside / (1 - inside)), scenario.score_noise).round(3)
    if scenario.coordinates:
        axes = np.linalg.svd(rates, full_matrices=False)[2][: scenario.coordinates].T
        vectors = (rates @ axes).round(4), axes.round(4)
    return World(
        scenario=scenario,
        arms=arms,
        user_names=user_names,
        history=history,
        scores=scores,
        vectors=vectors,
        parameters=parameters,
        shares=shares,
        types=types,
        phases=_phases(scenario, rates, len(visitors)),
        visitors=visitors,
        luck=_draw_luck(scenario, len(visitors), luck),
        patience=None if scenario.feedback is None else delays.exponential(size=len(visitors)),
        clues=clues,
        noise=noise,
    )


def _draw_parameters(types: RandomTypes | list[list[float]], random: np.random.Generator) -> Floats:
    if isinstance(types, list):
        return np.array(types, dtype=np.float64)
    log_odds: Floats = (
        np.log(types.typical_chance / (1 - types.typical_chance))
        + random.normal(0, types.arm_spread, (1, types.arms))
        + random.normal(0, types.type_spread, (types.count, 1))
        + random.normal(0, types.taste_spread, (types.count, types.arms))
    )
    return np.asarray(1 / (1 + np.exp(-log_odds)))


def _scatter(rates: Floats, concentration: float, random: np.random.Generator) -> Floats:
    inside = rates.clip(1e-9, 1 - 1e-9)
    return np.asarray(random.beta(concentration * inside, concentration * (1 - inside)))


def _draw_visitors(scenario: Scenario, users: int, random: np.random.Generator) -> Ints:
    visits = np.full(users, scenario.visits)
    if scenario.activity_spread > 0:
        activity = random.lognormal(0, scenario.activity_spread, users)
        visits = 1 + random.multinomial(users * (scenario.visits - 1), activity / activity.sum())
    visitors = np.repeat(np.arange(users), visits)
    if scenario.order == "mixed":
        random.shuffle(visitors)
    return visitors


def _draw_luck(scenario: Scenario, visits: int, random: np.random.Generator) -> Floats:
    if scenario.positions is None:
        return random.random(visits)
    return np.asarray(random.random((visits, len(scenario.positions))) / scenario.positions)


def _phases(scenario: Scenario, rates: Floats, visits: int) -> list[Phase]:
    arms = rates.shape[1]
    live = scenario.live_arms or arms
    line_ups = arms - live + 1
    change_at, changed = visits, rates
    if scenario.change is not None:
        change_at = round(scenario.change.at * visits)
        changed = np.roll(rates, scenario.change.shift, axis=1)
    edges = {change_at, *(-(-turn * visits // line_ups) for turn in range(line_ups + 1))}
    phases = []
    for start, stop in pairwise(sorted(edges)):
        oldest = start * line_ups // visits
        now = rates if start < change_at else changed
        phases.append(Phase(start, stop, now, range(oldest, oldest + live)))
    return phases
