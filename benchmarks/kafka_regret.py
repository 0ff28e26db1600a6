"""What sharing the work costs: a scenario played live on 1 partition, and on 4 over 2 workers."""

import argparse
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.rig import Rig, wait_for
from streambandit.simulation.live_users import LiveUsers
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.world import World, draw_world


def live_regret(rig: Rig, world: World, seed: int, partitions: int, worker_count: int) -> float:
    rig.create_topics(partitions)
    workers = [rig.start_worker("--explore", 0, "--seed", seed) for _ in range(worker_count)]
    share = partitions // worker_count
    wait_for(lambda: all(len(each.partitions) == share for each in workers), "an even share")
    users = LiveUsers(world)
    for _ in users.play(rig.client, rig.names, rate=None):
        rig.check_workers()
    return float(world.regrets(users.shown).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="paper-mixed")
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    print_header(["Seed", "1 partition", "4 partitions on 2 workers", "Ratio"])
    regrets: tuple[list[float], list[float]] = ([], [])
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        for seed in range(options.runs):
            world = draw_world(load_scenario(options.scenario), seed)
            for found, shape in zip(regrets, [(1, 1), (4, 2)], strict=True):
                with Rig(cluster.address, Path(folder), "confluent") as rig:
                    found.append(live_regret(rig, world, seed, *shape))
            _print(str(seed), regrets[0][-1], regrets[1][-1])
    _print("Mean", *map(mean, regrets))


def _print(label: str, one: float, four: float) -> None:
    print_row([label, f"{one:,.0f}", f"{four:,.0f}", f"{four / one:.2f}"])


if __name__ == "__main__":
    main()
