"""The scenarios that have names."""

import os
from pathlib import Path

from msgspec.structs import replace

from streambandit.errors import InputError, quoted, suggestion
from streambandit.simulation.scenario import (
    Change,
    Contexts,
    Feedback,
    Matrix,
    RandomTypes,
    Scenario,
)

JESTER_FILE = "jester/ratings-matrix.csv.gz"


def _one_favourite_each(types: int, arms: int, favourite: float, rest: float) -> list[list[float]]:
    return [[favourite if arm == own else rest for arm in range(arms)] for own in range(types)]


_PAPER = Scenario(users=2000, order="sequential", types=_one_favourite_each(2, 4, 0.6, 0.5))
_WIDE = Scenario(users=4000, visits=50, types=_one_favourite_each(8, 20, 0.5, 0.2))
_CLICKS = Scenario(users=5000, types=_one_favourite_each(5, 10, 0.10, 0.02))
_NEWS = Scenario(
    users=2000,
    random_types=RandomTypes(count=4, arms=60, typical_chance=0.1, taste_spread=1.0),
    live_arms=10,
)

SCENARIOS = {
    "shop": Scenario(
        users=200,
        activity_spread=0.4,
        arms=["clearance", "new-in", "kids-shoes", "free-delivery", "gift-cards"],
        shares=[45, 35, 20],
        types=[
            [0.45, 0.05, 0.08, 0.20, 0.04],
            [0.05, 0.42, 0.04, 0.18, 0.08],
            [0.12, 0.05, 0.50, 0.22, 0.10],
        ],
        history=20,
        context=Contexts(key="via", clues=["deal", "feed", "mail"], accuracy=0.8),
        feedback=Feedback(mean_delay=8, window=120),
    ),
    "paper": _PAPER,
    "paper-mixed": replace(_PAPER, order="mixed"),
    "wide": _WIDE,
    "clicks": _CLICKS,
    "one-type": Scenario(users=2000, types=[[0.30, 0.35, 0.40, 0.30, 0.25]]),
    "jester": Scenario(
        users=4000, visits=50, matrix=Matrix(file=JESTER_FILE, range=(-10, 10), columns=20)
    ),
    "known-types": Scenario(
        users=1,
        visits=1_000_000,
        types=[[0.55, *rates[1:]] for rates in _one_favourite_each(21, 21, 0.6, 0.5)],
        shares=[20.0] + [1.0] * 20,
        runs=100,
    ),
    # Rare events, where bad luck can hide the best arm for a long time.
    "one-percent": Scenario(users=20_000, visits=10, types=[[0.01, 0.02, 0.01, 0.01, 0.01]]),
    "one-per-mille": Scenario(users=20_000, visits=10, types=[[0.001, 0.002, 0.001, 0.001, 0.001]]),
    "rare-failures": Scenario(users=20_000, visits=10, types=[[0.98, 0.99, 0.98, 0.98, 0.98]]),
    # Traffic as it really comes.
    "clicks-late": replace(_CLICKS, feedback=Feedback(mean_delay=500, window=5000)),
    "slow-arm": Scenario(
        users=1000,
        visits=50,
        arms=["quick", "slow"],
        types=[[0.10, 0.14]],
        feedback=Feedback(mean_delay=[0, 1500], window=5000),
    ),
    "drift": replace(_WIDE, visits=100, change=Change(at=0.5, shift=10)),
    "news": _NEWS,
    # With features.
    "news-topics": replace(_NEWS, topics=8),
    "first-visits": replace(_WIDE, users=100_000, visits=1, context=Contexts(accuracy=0.8)),
    "wide-clues": replace(_WIDE, context=Contexts(accuracy=0.8)),
    "wide-noise": replace(_WIDE, context=Contexts(noise=20)),
    "wide-ranked": replace(_WIDE, positions=[1.0, 0.6, 0.3]),
    # Populations with parameters drawn afresh for each run.
    "uneven": Scenario(
        users=3000,
        visits=60,
        random_types=RandomTypes(count=6, arms=12),
        shares=[50, 25, 12, 7, 4, 2],
    ),
    "heavy-users": Scenario(
        users=10_000, visits=20, activity_spread=1.5, random_types=RandomTypes(count=4, arms=10)
    ),
    "many-types": Scenario(
        users=4000, visits=60, random_types=RandomTypes(count=16, arms=24, taste_spread=1.0)
    ),
    "loose-types": Scenario(
        users=2000, random_types=RandomTypes(count=4, arms=10), concentration=15
    ),
    "ratings": Scenario(
        users=4000,
        visits=40,
        random_types=RandomTypes(count=5, arms=15, typical_chance=0.6, type_spread=0.4),
        rewards="fractional",
    ),
    "rare-clicks": Scenario(
        users=2500,
        visits=160,
        random_types=RandomTypes(count=3, arms=8, typical_chance=0.02, type_spread=0.5),
    ),
    "brief-visits": Scenario(
        users=20_000, visits=8, random_types=RandomTypes(count=3, arms=6, taste_spread=1.2)
    ),
    "niches": Scenario(
        users=2500,
        visits=80,
        order="sequential",
        activity_spread=0.8,
        random_types=RandomTypes(count=12, arms=16, typical_chance=0.15, type_spread=0.3),
        shares=[1 / rank for rank in range(1, 13)],
        concentration=60,
    ),
}


def named_scenario(name: str) -> Scenario:
    """The scenario of this name, with any file that it needs found in `STREAMBANDIT_DATA`."""
    if name not in SCENARIOS:
        raise InputError(f"There is no scenario {quoted(name)}.", suggestion(name, SCENARIOS))
    scenario = SCENARIOS[name]
    if scenario.matrix is None:
        return scenario
    folder = os.environ.get("STREAMBANDIT_DATA")
    if not folder or not (path := Path(folder, scenario.matrix.file)).is_file():
        raise InputError(
            f"The scenario {name} needs data that is not ours to ship.",
            f"Set STREAMBANDIT_DATA to a folder that holds {scenario.matrix.file}, or give the "
            "matrix file as the scenario.",
        )
    return replace(scenario, matrix=replace(scenario.matrix, file=str(path)))
