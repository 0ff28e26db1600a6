"""The default policy's regret against its targets, and on populations with random parameters.

Run `python -m benchmarks.regret`. The `jester` row needs STREAMBANDIT_DATA.
"""

import argparse
import sys

import numpy as np

from benchmarks.markdown import print_header, print_row
from streambandit.errors import InputError
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.comparison import Result, compare

FLOOR = "known-parameters"
BASELINES = ["ucb-per-user", "thompson-pooled", "kmeans-ucb", FLOOR]
# The most regret allowed: a multiple of another policy's, or a plain number.
TARGETS: dict[str, tuple[float, str | None]] = {
    "paper": (1.07, FLOOR),
    "paper-mixed": (1.06, FLOOR),
    "wide": (1.09, FLOOR),
    "clicks": (1.06, FLOOR),
    "wide-ranked": (1.15, FLOOR),
    "one-type": (150, None),
    "jester": (0.48, "thompson-pooled"),
}
WORST_SEED_ALLOWANCE = 1.25
OTHERS = ["uneven", "heavy-users", "many-types", "loose-types", "ratings", "rare-clicks"]
# No constant of the default policy may be chosen by its results on these.
HELD_OUT = ["brief-visits", "niches"]


def measure(name: str, options: argparse.Namespace, reference: str | None) -> dict[str, Result]:
    scenario = named_scenario(name)
    baselines = [each for each in BASELINES if each == reference or not options.quick]
    if scenario.matrix is not None:
        baselines = [each for each in baselines if each != FLOOR]
    policies = [Settings(policy=each, seed=options.seed) for each in [*baselines, options.policy]]
    results = compare(scenario, policies, options.runs, workers=options.workers)
    return {result.policy: result for result in results}


def shared_cells(name: str, results: dict[str, Result], ours: Result) -> list[str]:
    others = [f"{results[each].regret:,.0f}" if each in results else "" for each in BASELINES]
    regret = f"**{ours.regret:,.0f}** ± {ours.regret_stderr or 0:,.0f}"
    return [f"`{name}`", *others, regret, f"{ours.mean('clusters') or 1:.1f}"]


def target_row(name: str, options: argparse.Namespace) -> list[str]:
    limit, reference = TARGETS[name]
    results = measure(name, options, reference)
    ours = results[options.policy]
    unit = results[reference].regret if reference else 1.0
    mean, worst = ours.regret / unit, ours.regrets.max() / unit
    met = mean <= limit and (reference is None or worst <= WORST_SEED_ALLOWANCE * limit)
    cells = [f"{mean:,.0f}", f"{worst:,.0f}", f"≤ {limit}"]
    if reference:
        cells = [f"{mean:.3f} ×", f"{worst:.3f} ×", f"≤ {limit:.2f} × `{reference}`"]
    if chances := named_scenario(name).positions:
        learned = [score.position_bias for score in ours.scores]
        error, means = abs(np.array(learned) - chances).max(), np.round(ours.position_bias, 3)
        print(f"{name}: learned the chances {means}, at worst {error:.3f} off.", file=sys.stderr)
    return [*shared_cells(name, results, ours), *cells, "yes" if met else "**no**"]


def floor_row(name: str, options: argparse.Namespace) -> list[str]:
    results = measure(name, options, FLOOR)
    ours, floor = results[options.policy], results[FLOOR]
    # Each seed has its own parameters, so the worst is judged against its own floor.
    ratios = [ours.regret / floor.regret, (ours.regrets / floor.regrets).max()]
    return [*shared_cells(name, results, ours), *(f"{ratio:.3f} ×" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=[*TARGETS, *OTHERS, *HELD_OUT])
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--quick", action="store_true", help="run only the baseline of each ratio")
    options = parser.parse_args()
    columns = ["Scenario", *(f"`{each}`" for each in [*BASELINES, options.policy]), "Clusters"]
    with_targets = [name for name in options.scenarios if name in TARGETS]
    without = [name for name in options.scenarios if name not in TARGETS]
    for names, row, last_columns in [
        (with_targets, target_row, ["Mean", "Worst seed", "Target", "Met"]),
        (without, floor_row, [f"Against `{FLOOR}`", "Worst seed"]),
    ]:
        if names:
            print_header(columns + last_columns)
        for name in names:
            try:
                print_row(row(name, options))
            except InputError as error:
                print(f"Skipped {name}. {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
