"""Regret and speed beside other libraries, one event at a time from Python, on one core.

Install the extra `[peers]`, and run `python -m benchmarks.peers [SCENARIO ...]`. A peer is told
the number of types, and is shown at the best of its settings for each scenario. We get one.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.markdown import print_header, print_row
from benchmarks.peer_learners import (
    Gittins,
    MABWiser,
    Ours,
    RiverLoop,
    TunedRiverLoop,
    VowpalWabbit,
)
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.world import World, draw_world

Build = Callable[[int, int], Any]
TYPES_FOR_A_MATRIX = 8
LEARNERS: dict[str, list[Build]] = {
    "River loop": [RiverLoop],
    "streambandit, default": [partial(Ours, policy="soft-kmeans-ucb")],
    "streambandit, `kmeans-ucb`": [partial(Ours, policy="kmeans-ucb")],
    "River loop, tuned": [
        partial(TunedRiverLoop, shrinkage=shrinkage, optimism=optimism, step=step)
        for shrinkage, optimism in [(100, 1.0), (100, 0.25), (5, 0.25)]
        for step in (0.0005, 0.002)
    ],
    "Vowpal Wabbit": [partial(VowpalWabbit, shrinkage=shrinkage) for shrinkage in (100, 5)],
    "gittins, user id": [Gittins],
    "gittins, shrunk means": [
        partial(Gittins, shrinkage=100),
        partial(Gittins, shrinkage=5),
        partial(Gittins, shrinkage=100, epsilon=0.2, forgetfulness=0.9999),
    ],
    "MABWiser": [partial(MABWiser, optimism=optimism) for optimism in (1.0, 0.2)],
}


def serve(world: World, build: Build) -> tuple[float, float]:
    """The regret, and the CPU seconds that a decision and its learning took."""
    types = TYPES_FOR_A_MATRIX if world.parameters is None else len(world.parameters)
    learner = build(len(world.arms), types)
    rates = world.rates.tolist()
    visits = [(world.user_names[user], rates[user]) for user in world.visitors.tolist()]
    lucks, shown = world.luck.tolist(), []
    start = time.process_time()
    for (user, rate), luck in zip(visits, lucks, strict=True):
        arm = learner.choose(user)
        learner.learn(user, arm, 1.0 if luck < rate[arm] else 0.0)
        shown.append(arm)
    seconds = time.process_time() - start
    return float(world.regrets(np.array(shown)).sum()), seconds / len(world)


def warm_up() -> None:
    """Compiling is a one-off cost, and not what is measured."""
    for policy in ("soft-kmeans-ucb", "kmeans-ucb"):
        serve(draw_world(named_scenario("paper-mixed"), seed=0), partial(Ours, policy=policy))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scenarios", nargs="*", default=["paper", "paper-mixed", "clicks", "jester"]
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    worlds = [draw_world(named_scenario(name), options.seed) for name in options.scenarios]
    warm_up()
    print_header(["Regret (speed)", *(f"`{name}`" for name in options.scenarios)])
    river_seconds: list[float] = []
    for name, builds in LEARNERS.items():
        results = [min(serve(world, build) for build in builds) for world in worlds]
        river_seconds = river_seconds or [seconds for _, seconds in results]
        pairs = zip(results, river_seconds, strict=True)
        cells = [f"{regret:,.0f} ({river / seconds:.2f} ×)" for (regret, seconds), river in pairs]
        print_row([name, *cells])


if __name__ == "__main__":
    main()
