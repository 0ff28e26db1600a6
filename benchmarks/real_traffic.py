"""Regret when clicks come late, tastes drift, and arms come and go.

Run `python -m benchmarks.real_traffic`, or name some of: late, slow, drift, news, features.
"""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from msgspec.structs import replace

from benchmarks.markdown import print_header, print_row
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.catalogue import SCENARIOS
from streambandit.simulation.comparison import compare
from streambandit.simulation.runner import play
from streambandit.simulation.world import World, draw_world

Measure = TypeVar("Measure")
Rows = Iterator[list[str]]


def for_each_seed(job: Callable[[Settings], Measure], options: argparse.Namespace) -> list[Measure]:
    seeds = [Settings(policy=options.policy, seed=seed) for seed in range(options.runs)]
    return list(Parallel(options.workers or -1)(map(delayed(job), seeds)))


def mean_regret(scenario: str, policy: str, options: argparse.Namespace) -> float:
    settings = Settings(policy=policy)
    return compare(SCENARIOS[scenario], [settings], options.runs, workers=options.workers)[0].regret


def verdict(met: object) -> str:
    return "yes" if met else "**no**"


def late(options: argparse.Namespace) -> Rows:
    waiting, instant = (
        mean_regret(name, options.policy, options) for name in ("clicks-late", "clicks")
    )
    measured = f"{waiting:,.0f} against {instant:,.0f}: {waiting / instant:.3f} ×"
    what = "`clicks-late`: regret against that with instant feedback"
    yield [what, measured, "≤ 1.15 ×", verdict(waiting <= 1.15 * instant)]


def slow_arm_shares(settings: Settings) -> tuple[float, float]:
    """The slow arm's share during the window after the first, and from then to the end."""
    scenario = SCENARIOS["slow-arm"]
    assert scenario.feedback is not None
    window = int(scenario.feedback.window)
    world = draw_world(scenario, settings.seed)
    is_slow = play(world, settings).shown == world.arms.index("slow")
    return is_slow[window : 2 * window].mean(), is_slow[2 * window :].mean()


def slow(options: argparse.Namespace) -> Rows:
    shares = np.array(for_each_seed(slow_arm_shares, options))
    for when, share in zip(["in visits 5,000 to 10,000", "after that"], shares.T, strict=True):
        measured = f"{share.mean():.1%}; worst seed {share.min():.1%}"
        what = f"`slow-arm`: share of the slow, better arm {when}"
        yield [what, measured, "over half", verdict(share.mean() > 0.5)]


def second_half(world: World) -> World:
    phase = world.phases[-1]
    return dataclasses.replace(
        world,
        phases=[dataclasses.replace(phase, start=0, stop=phase.stop - phase.start)],
        visitors=world.visitors[phase.start :],
        luck=world.luck[phase.start :],
    )


@dataclasses.dataclass(frozen=True)
class DriftTrial:
    """Second-half regrets, the wait for the alarm, and the alarms when nothing changes."""

    decaying: float
    remembering: float
    afresh: float
    alarm_wait: float
    false_alarms: int


def drift_trial(settings: Settings, half_life: float) -> DriftTrial:
    world = draw_world(SCENARIOS["drift"], settings.seed)
    steady = draw_world(replace(SCENARIOS["drift"], change=None), settings.seed)
    change, rest = world.phases[-1].start, second_half(world)
    both = [replace(settings, half_life=half_life), settings]
    runs = [play(world, each) for each in both]
    waits = [min((at - change for at in run.alarms if at > change), default=np.inf) for run in runs]
    return DriftTrial(
        decaying=world.regrets(runs[0].shown)[change:].sum(),
        remembering=world.regrets(runs[1].shown)[change:].sum(),
        afresh=rest.regrets(play(rest, settings).shown).sum(),
        alarm_wait=max(waits),
        false_alarms=max(len(play(steady, each).alarms) for each in both),
    )


def drift(options: argparse.Namespace) -> Rows:
    trials = for_each_seed(lambda settings: drift_trial(settings, options.half_life), options)
    decaying, remembering, afresh, waits, false_alarms = np.array(
        [dataclasses.astuple(trial) for trial in trials]
    ).T

    def against_afresh(regret: float) -> str:
        return f"{regret:,.0f} against {afresh.mean():,.0f}: {regret / afresh.mean():.3f} ×"

    what = "`drift`: second-half regret against a fresh start, with"
    met = verdict(decaying.mean() <= 1.3 * afresh.mean())
    half_life = f"a half-life of {options.half_life:,.0f}"
    yield [f"{what} {half_life}", against_afresh(decaying.mean()), "≤ 1.3 ×", met]
    yield [f"{what} no half-life", against_afresh(remembering.mean()), "", ""]
    measured = f"{waits.mean():,.0f}; worst seed {waits.max():,.0f}"
    what = "`drift`: visits from the change to the alarm"
    yield [what, measured, "≤ 10,000", verdict(waits.max() <= 10_000)]
    measured = f"{false_alarms.sum():.0f} in {len(trials)} runs"
    met = verdict(false_alarms.mean() <= 0.1)
    yield ["`drift` with no change: alarms", measured, "≤ 1 in 10 runs", met]


def news(options: argparse.Namespace) -> Rows:
    for policy in [options.policy, "kmeans-ucb", "thompson-pooled", "known-parameters"]:
        yield [
            f"`news`: regret of `{policy}`",
            f"{mean_regret('news', policy, options):,.0f}",
            "",
            "",
        ]


def features(options: argparse.Namespace) -> Rows:
    def regrets(name: str, policy: str = options.policy) -> np.ndarray:
        jobs = [Settings(policy=policy)]
        return compare(SCENARIOS[name], jobs, options.runs, workers=options.workers)[0].regrets

    def against(what: str, ours: np.ndarray, theirs: np.ndarray, limit: float = 0) -> list[str]:
        ratio, worst = ours.mean() / theirs.mean(), (ours / theirs).max()
        measured = f"{ours.mean():,.0f} against {theirs.mean():,.0f}: {ratio:.3f} ×"
        measured += f"; worst seed {worst:.3f} ×"
        return [what, measured, *([f"≤ {limit} ×", verdict(ratio <= limit)] if limit else ["", ""])]

    plain, floor = regrets("wide"), "known-parameters"
    yield against("`wide-noise`: regret against `wide`", regrets("wide-noise"), plain, 1.05)
    for name, limit in [("first-visits", 1.15), ("wide-clues", 0)]:
        yield against(
            f"`{name}`: regret against `{floor}`", regrets(name), regrets(name, floor), limit
        )
    blind, seeing, best = (
        regrets(*each).mean() for each in [["news"], ["news-topics"], ["news", floor]]
    )
    closed = (blind - seeing) / (blind - best)
    what = f"`news-topics`: share of the gap from `news` to `{floor}` that closes"
    yield [what, f"{seeing:,.0f}, from {blind:,.0f}: {closed:.0%}", "≥ 50%", verdict(closed >= 0.5)]


def main() -> None:
    parts = {part.__name__: part for part in (late, slow, drift, news, features)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    parser.add_argument("--half-life", type=float, default=100_000, help="in visits, for drift")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    print_header(["Measure", "Result", "Target", "Met"])
    for name in options.parts:
        for row in parts[name](options):
            print_row(row)


if __name__ == "__main__":
    main()
