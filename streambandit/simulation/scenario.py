"""The description of a simulated population. Each field is a key of a scenario's TOML file."""

import math
from itertools import pairwise
from typing import Literal

import msgspec

from streambandit.errors import InputError, quoted
from streambandit.limits import (
    MAX_CANDIDATES,
    MAX_CLUSTERS,
    MAX_HISTORY_ROWS,
    MAX_ID_CHARACTERS,
    MAX_LISTED_ARMS,
    MAX_NUMBER_KEYS,
    MAX_POSITIONS,
    MAX_VECTOR_NUMBERS,
)
from streambandit.model.features.checks import checked_features

MAX_VISITS = 100_000_000
MAX_CELLS = 100_000_000
"""The most users × arms, since a run holds every user's chance on every arm."""


class RandomTypes(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Types drawn afresh for each run. Spreads are standard deviations of the log-odds."""

    count: int
    arms: int
    typical_chance: float = 0.3
    arm_spread: float = 0.3
    """How much some arms are better for everyone."""
    type_spread: float = 0.0
    """How much some types are keener on everything."""
    taste_spread: float = 0.7
    """How much the types disagree about an arm."""

    def __post_init__(self) -> None:
        _check("count", self.count, 1, MAX_CLUSTERS)
        _check("arms", self.arms, 1, MAX_LISTED_ARMS)
        _check("typical_chance", self.typical_chance, 1e-6, 1 - 1e-6)
        for name in ("arm_spread", "type_spread", "taste_spread"):
            _check(name, getattr(self, name), 0, 10)


class Matrix(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A file with a row for each user and a column for each arm."""

    file: str
    range: tuple[float, float] = (0.0, 1.0)
    """The values that stand for a chance of 0 and of 1."""
    columns: int | None = None
    """Use only this many arms, from the left."""

    def __post_init__(self) -> None:
        low, high = self.range
        if not 0 < high - low < math.inf:
            raise InputError(f"range is {low}:{high}.", "Give the lowest value, then a higher one.")
        if self.columns is not None:
            _check("columns", self.columns, 1, MAX_LISTED_ARMS)


class Feedback(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Only clicks are reported, each after an exponential delay. A visit takes one second."""

    mean_delay: float | list[float]
    """One for all arms, or one for each."""
    window: float

    def __post_init__(self) -> None:
        for delay in self.mean_delay if isinstance(self.mean_delay, list) else [self.mean_delay]:
            _check("mean_delay", delay, 0, 1e9)
        _check("window", self.window, 1, 1e9)


class Change(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """After the share `at` of all visits, every user's chances move `shift` arms to the right."""

    at: float = 0.5
    shift: int = 1

    def __post_init__(self) -> None:
        _check("at", self.at, 0, 1)
        _check("shift", self.shift, 1, MAX_LISTED_ARMS)


class Contexts(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What comes with each visit, drawn afresh each time."""

    accuracy: float | None = None
    """The chance that its clue names the user's type, and not one of the others."""
    key: str = "clue"
    clues: list[str] | None = None
    """A name for each type."""
    noise: int = 0
    """How many numbers it has that mean nothing."""

    def __post_init__(self) -> None:
        _check("noise", self.noise, 0, MAX_NUMBER_KEYS)
        checked_features({self.key: self.clues})
        if self.accuracy is not None:
            _check("accuracy", self.accuracy, 0, 1)


class Scenario(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Who visits, how often and in what order, and what each arm is worth to them."""

    users: int | None = None
    """With a matrix, the first so many rows, or by default all."""
    visits: int = 100
    """For each user, on average."""
    order: Literal["mixed", "sequential"] = "mixed"
    activity_spread: float = 0.0
    """The standard deviation of the logarithm of a user's share of the visits."""

    types: list[list[float]] | None = None
    """Each type's chance of reward on each arm."""
    random_types: RandomTypes | None = None
    matrix: Matrix | None = None
    shares: list[float] | None = None
    """The types' relative sizes."""
    concentration: float | None = None
    """κ: a user's chance is Beta(κθ, κ(1 − θ)) about their type's θ, rather than θ itself."""

    arms: list[str] | None = None
    rewards: Literal["binary", "fractional"] = "binary"
    feedback: Feedback | None = None
    change: Change | None = None
    context: Contexts | None = None
    topics: int | None = None
    """Arms that the types like alike share one of so many topics, which is their feature."""
    live_arms: int | None = None
    """Only so many arms are on offer at once; at even intervals the next replaces the oldest."""
    positions: list[float] | None = None
    """Each visit is shown a ranking, whose positions are seen with these chances."""
    history: int | None = None
    """Each user was once shown so many random arms, and their clicks are the policy's history."""
    score_noise: float | None = None
    """Arms come as candidates, whose score is the user's log-odds plus noise of this spread."""
    coordinates: int | None = None
    """Users and arms have vectors, whose product is the best fit of this rank to the chances."""
    runs: int = 10

    def __post_init__(self) -> None:
        sources = [self.types, self.random_types, self.matrix]
        if sum(source is not None for source in sources) != 1:
            raise InputError("Give exactly one of types, [random_types] and [matrix].")
        _check("visits", self.visits, 1, MAX_VISITS)
        _check("activity_spread", self.activity_spread, 0, 10)
        _check("runs", self.runs, 1, 100_000)
        if self.users is not None:
            _check("users", self.users, 1, MAX_VISITS)
        if self.concentration is not None:
            _check("concentration", self.concentration, 0.01, 1e9)
        if self.matrix is None:
            self._check_types()
        elif self.shares is not None:
            raise InputError("A matrix has no types to share out.", "Remove shares.")
        elif self.topics or (self.context and self.context.accuracy is not None):
            raise InputError("A matrix has no types for clues or topics to tell.", "Remove them.")

    def check_size(self, users: int, arms: int) -> None:
        """Check all that depends on the numbers of users and arms, which a matrix settles late."""
        _check("users × visits", users * self.visits, 1, MAX_VISITS)
        _check("users × arms", users * arms, 1, MAX_CELLS)
        _check("the number of arms", arms, 1, MAX_LISTED_ARMS)
        if self.arms is not None:
            _check_length("arms", self.arms, arms, "arm")
            check_arm_names(self.arms)
        if self.feedback is not None and isinstance(self.feedback.mean_delay, list):
            _check_length("mean_delay", self.feedback.mean_delay, arms, "arm")
        if self.context is not None:
            _check("users × visits × noise", users * self.visits * self.context.noise, 0, MAX_CELLS)
        if self.topics is not None:
            _check("topics", self.topics, 2, arms)
        if self.history is not None:
            _check("history", self.history, 1, MAX_HISTORY_ROWS // users)
        if self.score_noise is not None:
            _check("score_noise", self.score_noise, 0, 100)
            _check("the number of candidates", self.live_arms or arms, 1, MAX_CANDIDATES)
        if self.coordinates is not None:
            _check("coordinates", self.coordinates, 1, min(users, arms, MAX_VECTOR_NUMBERS))
        if self.live_arms is not None:
            _check("live_arms", self.live_arms, 1, arms)
        if self.positions is not None:
            most = min(self.live_arms or arms, MAX_POSITIONS)
            _check("the number of positions", len(self.positions), 1, most)
            _check(
                "users × visits × positions",
                users * self.visits * len(self.positions),
                1,
                MAX_VISITS,
            )
            for above, chance in pairwise([1.0, *self.positions]):
                _check("a position's chance, at most that of the one above,", chance, 1e-30, above)
        if self.change is not None and self.change.shift % arms == 0:
            raise InputError(f"A shift of {self.change.shift} moves none of {arms} arms.", "Use 1.")

    @property
    def has_context(self) -> bool:
        return bool(self.context or self.coordinates)

    def _check_types(self) -> None:
        if self.users is None:
            raise InputError("users is missing.", "Add a line such as: users = 2000")
        if self.random_types is not None:
            count, arms = self.random_types.count, self.random_types.arms
        else:
            types = self.types or []
            _check("the number of types", len(types), 1, MAX_CLUSTERS)
            count, arms = len(types), len(types[0])
            for number, rates in enumerate(types, start=1):
                _check_length(f"type {number}", rates, arms, "arm")
                for rate in rates:
                    _check(f"a chance of type {number}", rate, 0, 1)
        if self.shares is not None:
            _check_length("shares", self.shares, count, "type")
            for share in self.shares:
                _check("a share", share, 1e-9, 1e9)
        if self.context is not None and self.context.clues is not None:
            _check_length("clues", self.context.clues, count, "type")
        self.check_size(self.users, arms)


def usual_position_bias(positions: int) -> list[float]:
    """
    >>> usual_position_bias(4)
    [1.0, 0.6, 0.3, 0.15]
    """
    return [min(1.0, 1.2 / 2**place) for place in range(positions)]


def check_arm_names(names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen or not 0 < len(name) <= MAX_ID_CHARACTERS:
            raise InputError(
                f"The arm name {quoted(name)} is repeated, empty or too long.",
                "Give each arm a name of its own.",
            )
        seen.add(name)


def _check(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {quoted(value)}.", f"Give a number from {low:,} to {high:,}.")


def _check_length(name: str, values: list[str] | list[float], wanted: int, each: str) -> None:
    if len(values) != wanted:
        raise InputError(
            f"{name} has {len(values)} values.", f"Give {wanted}, one for each {each}."
        )
