"""Policies compared on the same worlds, over many seeds and on all cores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from streambandit.learning.state import Floats, Ints
from streambandit.report.regret_plot import Curve
from streambandit.settings import Settings
from streambandit.simulation.runner import Run, has_limits, play
from streambandit.simulation.scenario import Scenario
from streambandit.simulation.world import World, draw_world

CURVE_POINTS = 200
VISITS_WORTH_WORKERS = 2_000_000
"""Fewer visits than this, over all runs, take less time than starting other processes."""


@dataclass(frozen=True, slots=True)
class Score:
    """How one policy did in one world."""

    visits: Ints
    regrets: Floats
    """The regret so far, after each of `visits`."""
    mean_reward: float
    clusters: int | None
    """The number in use at the end; None for a policy that does not cluster."""
    cluster_match: float | None
    """The adjusted Rand index between the users' clusters and their true types."""
    alarms: list[int]
    position_bias: list[float]


@dataclass(frozen=True, slots=True)
class Result:
    """One policy's scores, in the order of the seeds."""

    policy: str
    scores: list[Score]

    @property
    def regrets(self) -> Floats:
        return np.array([score.regrets[-1] for score in self.scores])

    @property
    def regret(self) -> float:
        return float(self.regrets.mean())

    @property
    def regret_stderr(self) -> float | None:
        return float(_stderr(self.regrets)) if len(self.scores) > 1 else None

    @property
    def position_bias(self) -> list[float]:
        """As it was learned, on average."""
        return list(np.mean([score.position_bias for score in self.scores], axis=0).tolist())

    def mean(self, name: str) -> float | None:
        """The mean of a field of `Score`, over the runs that have it."""
        values = [value for score in self.scores if (value := getattr(score, name)) is not None]
        return float(np.mean(values)) if values else None

    def curve(self, label: str | None = None) -> Curve:
        regrets = np.array([score.regrets for score in self.scores])
        spread = _stderr(regrets) if len(regrets) > 1 else np.zeros_like(regrets[0])
        return Curve(label or self.policy, self.scores[0].visits, regrets.mean(axis=0), spread)


def compare(
    scenario: Scenario,
    policies: Sequence[Settings],
    runs: int | None = None,
    *,
    workers: int | None = None,
    on_progress: Callable[[int], object] = lambda done: None,
) -> list[Result]:
    """Run each policy `runs` times. Run i adds i to the seed, for the world and the policy alike.

    `workers` is the number of processes, by default one for each core. It changes no result.
    """
    from joblib import Parallel, cpu_count, delayed

    runs = runs or scenario.runs
    # A dry run finds bad options at once, and compiles here instead of in every worker.
    dry_run = draw_world(replace(scenario, visits=1), seed=0)
    for settings in policies:
        play(dry_run, settings)
    jobs = [replace(each, seed=each.seed + run) for run in range(runs) for each in policies]
    if workers is None:
        is_small = len(dry_run) * scenario.visits * len(jobs) < VISITS_WORTH_WORKERS
        workers = 1 if is_small else cpu_count()
    scores = []
    parallel = Parallel(min(workers, len(jobs)), return_as="generator", batch_size=1)
    for score in parallel(delayed(_run_job)(scenario, settings) for settings in jobs):
        scores.append(score)
        on_progress(len(scores))
    return [
        Result(settings.policy, scores[place :: len(policies)])
        for place, settings in enumerate(policies)
    ]


def _run_job(scenario: Scenario, settings: Settings) -> Score:
    world = draw_world(scenario, settings.seed)
    run = play(world, settings)
    # Even steps and even ratios, so that the curve suits either kind of axis.
    steps = np.linspace(0, len(world), CURVE_POINTS + 1), np.geomspace(1, len(world), CURVE_POINTS)
    visits = np.unique(np.concatenate(steps).round().clip(min=1).astype(np.int64))
    regrets = world.regrets(run.shown).cumsum()[visits - 1]
    mean_reward = float(world.expected_rewards(run.shown).mean())
    clusters = _judge_clusters(world, run)
    return Score(visits, regrets, mean_reward, *clusters, run.alarms, run.bandit.position_bias)


def _judge_clusters(world: World, run: Run) -> tuple[int | None, float | None]:
    memberships = run.bandit.memberships(world.user_names)
    if memberships.shape[1] == 1:
        return None, None
    in_use = len(run.bandit.summary().clusters)
    if world.types is None or np.ptp(world.types) == 0 or has_limits(run.bandit.settings):
        return in_use, None
    from sklearn.metrics import adjusted_rand_score

    found = memberships.argmax(axis=1)
    return in_use, float(adjusted_rand_score(world.types, found))


def _stderr(values: Floats) -> Floats:
    return np.asarray(values.std(axis=0, ddof=1) / np.sqrt(len(values)))
