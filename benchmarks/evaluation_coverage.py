"""Bias and coverage of each estimator, on simulated logs whose truth is known.

python -m benchmarks.evaluation_coverage [--logs 200] [--scale 1] [--policy NAME]
"""

import argparse
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streambandit.evaluation.estimators import ESTIMATORS
from streambandit.evaluation.evaluator import Plan
from streambandit.evaluation.findings import Findings
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.state import Floats
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.runner import play
from streambandit.simulation.world import World, draw_world
from streambandit.stream.tables import Table

USERS = {"paper-mixed": 400, "clicks": 400, "jester": 600}
"""Fewer than the scenarios have, each with the usual number of visits."""


def uniform(world: World, random: np.random.Generator) -> Floats:
    return np.full(world.chances.shape, 1 / len(world.arms))


def skewed(world: World, random: np.random.Generator) -> Floats:
    """Half on a noisy guess at the user's best arm, and half by Zipf's law over the arms."""
    users, arms = world.chances.shape
    guesses = np.argmax(world.chances + random.normal(0, world.chances.std(), (users, arms)), 1)
    zipf = 1 / np.arange(1, arms + 1)
    return np.asarray(np.eye(arms)[guesses] + zipf / zipf.sum()) / 2


Logger = Callable[[World, np.random.Generator], Floats]
"""Gives the chance of showing each arm to each user."""


class Reading(NamedTuple):
    """One estimator on one log."""

    value: float
    low: float
    high: float
    truth: float
    covers_difference: bool
    visits_per_user: float


def read_one_log(world: World, logger: Logger, settings: Settings) -> list[Reading]:
    random = np.random.default_rng([settings.seed, 1])
    logger_chances = logger(world, random)[world.visitors]
    shown = (logger_chances.cumsum(1)[:, :-1] < random.random((len(world), 1))).sum(1)
    log = CodedLog(io.BytesIO(), (0.0, 1.0))
    log.name_arms(world.arms)  # So that the log's codes are the world's numbers.
    log.user_codes.of(world.user_names)
    log.add(
        Table(
            users=[world.user_names[user] for user in world.visitors.tolist()],
            arms=[world.arms[arm] for arm in shown.tolist()],
            rewards=world.rewards(shown),
            probabilities=logger_chances[np.arange(len(world)), shown],
        )
    )
    trial = Plan([], list(ESTIMATORS), settings, arms=world.arms).trial(log)
    truths = np.zeros(len(trial.entries))
    for block in trial.propensities.blocks():
        trial.take(block)
        means = world.chances[block.users]
        truths += [(entry.walk.steps.chances * means).sum() / log.rows for entry in trial.entries]
    logger_truth = (logger_chances * world.chances[world.visitors]).sum() / log.rows
    return [
        Reading(
            np.nan if result.value is None else result.value,
            result.low,
            result.high,
            truth,
            result.difference_low <= truth - logger_truth <= result.difference_high,
            result.visits_per_user,
        )
        for result, truth in zip(Findings(trial).evaluation().results, truths, strict=True)
    ]


def live_value(world: World, settings: Settings) -> float:
    """What the policy earns when it serves the same visits itself."""
    return float(world.expected_rewards(play(world, settings).shown).mean())


def table_row(readings: Floats, live: float) -> list[str]:
    value, low, high, truth, covers_difference, visits = readings.T
    errors = value - truth
    return [
        f"{visits.mean():.1f}",
        f"{truth.mean():.4f}",
        f"{errors.mean():+.4f}",
        f"{np.sqrt(np.mean(errors**2)):.4f}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{covers_difference.mean():.1%}",
        f"{np.mean((low <= truth.mean()) & (truth.mean() <= high)):.1%}",
        f"{value.mean() - live:+.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the users in a log")
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    arguments = parser.parse_args()
    print(
        "| Scenario | Logger | Estimator | Visits per user | Truth | Bias | RMS error | Covers "
        "| Covers the difference | Covers the mean truth | Less live |"
    )
    print("|---|---|---|" + "--:|" * 8)
    for name, users in USERS.items():
        scenario = replace(load_scenario(name), users=round(users * arguments.scale))
        readings: dict[Logger, list[list[Reading]]] = {uniform: [], skewed: []}
        live = []
        for seed in range(arguments.logs):
            world = draw_world(scenario, seed)
            settings = Settings(policy=arguments.policy, seed=seed)
            live.append(live_value(world, settings))
            for logger, logs in readings.items():
                logs.append(read_one_log(world, logger, settings))
        for logger, logs in readings.items():
            for estimator, column in zip(ESTIMATORS, np.swapaxes(logs, 0, 1), strict=True):
                cells = [f"`{name}`", logger.__name__, f"`{estimator}`"]
                print(
                    "|",
                    " | ".join(cells + table_row(column, float(np.mean(live)))),
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()
