"""Bias and coverage of each estimator, on simulated logs whose truth is known.

python -m benchmarks.evaluation_coverage [--logs 200] [--scale 1] [--policy NAME] [--anonymous]
"""

import argparse
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streambandit.evaluation.estimators import ESTIMATORS
from streambandit.evaluation.evaluator import Evaluator
from streambandit.evaluation.findings import Findings
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.state import Floats, Ints
from streambandit.logs.chunks import Chunk, Origin
from streambandit.model.batch import Batch, texts_of
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.runner import play
from streambandit.simulation.world import World, draw_world

USERS = {"paper-mixed": 400, "clicks": 400, "jester": 600, "wide-clues": 400, "wide-ranked": 200}
"""Fewer than the scenarios have, each with the usual number of visits."""


def uniform(world: World, random: np.random.Generator) -> Floats:
    return np.full(world.rates.shape, 1 / len(world.arms))


def skewed(world: World, random: np.random.Generator) -> Floats:
    """Half on a noisy guess at the user's best arm, and half by Zipf's law over the arms."""
    users, arms = world.rates.shape
    guesses = np.argmax(world.rates + random.normal(0, world.rates.std(), (users, arms)), 1)
    zipf = 1 / np.arange(1, arms + 1)
    return np.asarray(np.eye(arms)[guesses] + zipf / zipf.sum()) / 2


Logger = Callable[[World, np.random.Generator], Floats]
"""Gives the chance of showing each arm to each user."""


def show(world: World, logger: Logger, random: np.random.Generator) -> tuple[Ints, Floats]:
    """The arms shown, as visits × positions, and every arm's probability in each of those.

    A skewed ranking is half of the time by a noisy guess at the user's rates, and else uniform.
    """
    if not world.count:
        chances = logger(world, random)[world.visitors]
        shown = (chances.cumsum(1)[:, :-1] < random.random((len(world), 1))).sum(1)
        return shown[:, None], chances[:, None]
    arms, share = len(world.arms), 0.5 * (logger is skewed)
    guesses = world.rates + random.normal(0, world.rates.std(), world.rates.shape)
    guessed = np.argsort(-guesses)[world.visitors, : world.count]
    shuffled = random.random((len(world), arms)).argsort()[:, : world.count]
    shown = np.where(random.random((len(world), 1)) < share, guessed, shuffled)
    return shown, share * np.eye(arms)[guessed] + (1 - share) / arms


class Reading(NamedTuple):
    """One estimator on one log."""

    value: float
    low: float
    high: float
    truth: float
    covers_difference: bool
    visits_per_user: float


def read_one_log(
    world: World, logger: Logger, settings: Settings, anonymous: bool = False
) -> list[Reading]:
    shown, chances = show(world, logger, np.random.default_rng([settings.seed, 1]))
    visits, places = np.indices(shown.shape).reshape(2, -1)
    propensities, users = chances[visits, places], world.visitors[visits]
    means = world.rates[users] * world.position_bias[places, None]
    log = CodedLog(io.BytesIO(), (0.0, 1.0))
    log.name_arms(world.arms)  # So that the log's codes are the world's numbers.
    batch = Batch.of_columns(
        len(visits),
        user=None if anonymous else texts_of(world.user_names).take(users),
        arm=texts_of(world.arms).take(shown.ravel()),
        reward=world.rewards(shown.reshape(world.luck.shape)).ravel(),
        probability=propensities[np.arange(len(visits)), shown.ravel()],
        context=texts_of(world.contexts(range(len(world)))).take(visits),
        position=places + 1 if world.count else None,
    )
    if others := world.others(world.phases[0], range(len(world))):
        batch.with_columns(others=others.take(visits))
    lines = np.arange(len(visits))
    log.add(Chunk(origin=Origin("log"), lines=lines, row_bytes=0, batch=batch, times=None))
    trial = Evaluator([], list(ESTIMATORS), settings, arms=world.arms).trial(log)
    truths, done = np.zeros(len(trial.pairings)), 0
    for block in trial.propensities.blocks():
        trial.take(block)
        rows, done = slice(done, done + len(block)), done + len(block)
        truths += [
            (pairing.validation.steps.probabilities * means[rows]).sum() / log.rows
            for pairing in trial.pairings
        ]
    logger_truth = (propensities * means).sum() / log.rows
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
    return float(world.expected_rewards(play(world, settings).shown).mean()) / (world.count or 1)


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
    parser.add_argument("scenarios", nargs="*", default=list(USERS))
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the users in a log")
    parser.add_argument("--visits", type=int, help="of each user, in place of the scenario's")
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    parser.add_argument("--anonymous", action="store_true", help="leave users out of the logs")
    parser.add_argument("--score-noise", type=float, help="offer candidates, with such scores")
    arguments = parser.parse_args()
    print(
        "| Scenario | Logger | Estimator | Visits per user | Truth | Bias | RMS error | Covers "
        "| Covers the difference | Covers the mean truth | Less live |"
    )
    print("|---|---|---|" + "--:|" * 8)
    for name in arguments.scenarios:
        scenario = replace(load_scenario(name), users=round(USERS[name] * arguments.scale))
        scenario = replace(scenario, score_noise=arguments.score_noise)
        scenario = replace(scenario, visits=arguments.visits or scenario.visits)
        readings: dict[Logger, list[list[Reading]]] = {uniform: [], skewed: []}
        live = []
        for seed in range(arguments.logs):
            world = draw_world(scenario, seed)
            settings = Settings(policy=arguments.policy, seed=seed)
            live.append(live_value(world, settings))
            for logger, logs in readings.items():
                logs.append(read_one_log(world, logger, settings, arguments.anonymous))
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
