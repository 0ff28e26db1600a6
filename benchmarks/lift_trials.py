"""How often the lift's interval is ever wrong, on simulated traffic through an `Engine`.

python -m benchmarks.lift_trials [--trials 400] [--visits 100000] [--users 50000]

Users return, with activity that is Pareto, and differ in how readily they click. Only clicks are
sent, and they come late. The report is read after every batch.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks.markdown import print_header, print_row
from streambandit import Bandit, Engine, JoinRules
from streambandit.model.batch import Batch, texts_of
from streambandit.model.fields import ARRIVAL, REWARD
from streambandit.stream.control.report import Report

BATCH, RATE = 1000, 0.05
ACTIVITY_SHAPE, MOST_ACTIVITY = 1.1, 2000.0
"""A fifth of the users make about three quarters of the visits."""
WINDOW_SECONDS, MEAN_DELAY_SECONDS = 3000.0, 500.0
"""A visit comes every second."""


def reports(lift: float, share: float, visits: int, population: int, seed: int) -> Iterator[Report]:
    """The learner's arm earns 1 + `lift` times what the baseline does, from every user."""
    random = np.random.default_rng(seed)
    activity = np.minimum(1 + random.pareto(ACTIVITY_SHAPE, population), MOST_ACTIVITY).cumsum()
    rates = random.beta(2.0, 2.0 / RATE - 2.0, population)
    rates *= RATE * activity[-1] / (rates @ np.diff(activity, prepend=0.0))
    names = texts_of([f"{seed}-{user}" for user in range(population)])
    rules = JoinRules(reward_window_seconds=WINDOW_SECONDS, control=share, baseline="old")
    engine, due = Engine(Bandit(["new", "old"], "fixed:new"), rules), np.empty((0, 2))
    for first in range(0, visits, BATCH):
        users = activity.searchsorted(random.random(BATCH) * activity[-1])
        times = np.arange(first, first + BATCH)
        ids = texts_of(list(map(str, times.tolist())))
        arrivals = Batch.of_columns(BATCH, kind=ARRIVAL, id=ids, user=names.take(users), time=times)
        is_new = np.array(engine.process(arrivals).decisions.texts("arm").to_list()) == "new"
        clicked = times[random.random(BATCH) < rates[users] * (1 + lift * is_new)]
        delays = random.exponential(MEAN_DELAY_SECONDS, len(clicked))
        due = np.r_[due, np.c_[clicked, clicked + np.minimum(delays, WINDOW_SECONDS - BATCH)]]
        now, due = due[due[:, 1] <= times[-1]], due[due[:, 1] > times[-1]]
        ids = texts_of([str(int(each)) for each in now[:, 0]])
        engine.process(Batch.of_columns(len(now), kind=REWARD, id=ids, time=now[:, 1], reward=1.0))
        yield engine.report()


def trial(lift: float, *traffic: Any) -> tuple[bool, bool, float]:
    """Whether it ever missed the truth, or said that the sizes do not fit; and the visits until
    it first showed a gain."""
    has_missed, has_misfit, needed = False, False, np.inf
    for number, report in enumerate(reports(lift, *traffic), 1):
        has_misfit |= not report.fits_share
        if found := report.lift:
            has_missed |= not found.low <= lift * RATE <= found.high
            needed = min(needed, number * BATCH if found.low > 0 else np.inf)
    return has_missed, has_misfit, needed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--visits", type=int, default=100_000)
    parser.add_argument("--users", type=int, default=50_000)
    parser.add_argument("--lifts", type=float, nargs="+", default=[0.0, 0.1])
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 0.5])
    options, parallel = parser.parse_args(), Parallel(-1)
    heading = ["True lift", "Control", "Ever missed the truth", "Ever said that sizes misfit"]
    print_header([*heading, "Showed a gain", "Median visits to that"])
    for lift in options.lifts:
        for share in options.shares:
            traffic = lift, share, options.visits, options.users
            jobs = (delayed(trial)(*traffic, seed) for seed in range(options.trials))
            missed, misfit, needed = np.array(parallel(jobs)).T
            shares = (f"{each.mean():.1%}" for each in (missed, misfit, np.isfinite(needed)))
            median = f"{np.median(needed):,.0f}".replace("inf", f"Over {options.visits:,}")
            print_row([f"{lift:.0%}", f"{share:.0%}", *shares, median])


if __name__ == "__main__":
    main()
