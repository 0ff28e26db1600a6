"""What sharing the work costs: traffic played live on 1 partition, and on 4 over 2 workers.

A scenario gives regret. A set of `benchmarks.real_data` gives the reward per visit, as does
`history`, which is that task of `benchmarks.head_start` on Last.fm.
"""

import argparse
import json
from contextlib import closing
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks import head_start_tasks as tasks
from benchmarks.markdown import print_header, print_row
from benchmarks.real_data_sets import CATALOGUES, CONTEXTS, data_set
from broker.launcher import Cluster
from broker.rig import Rig, wait_for
from streambandit.kafka.sending import Sender
from streambandit.simulation.live_users import LiveUsers
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.world import draw_world
from streambandit.stream.events import Arrival, Reward

VISITS_AT_ONCE, HISTORY = 50, "history"
SHAPES = [(1, 1), (4, 2)]
"""Partitions, and workers."""


def scenario_regret(rig: Rig, name: str, seed: int) -> float:
    world = draw_world(load_scenario(name), seed)
    users = LiveUsers(world)
    for _ in users.play(rig.client, rig.names, rate=None):
        rig.check_workers()
    return float(world.regrets(users.shown).sum())


class Visit(NamedTuple):
    user: str | None
    context: dict | None
    pays: np.ndarray
    """By arm. NaN is not on offer."""


def real_visits(name: str, seed: int) -> list[Visit]:
    if name == HISTORY:
        split = tasks.halved("lastfm", seed)
        likes = split.matrix(split.everything).astype(bool).toarray()
        return [Visit(str(user), None, likes[user]) for user in split.order()]
    data = data_set(name)
    if name in CATALOGUES:
        return [Visit(f"u{user}", None, data.rewards[user]) for user in data.visitors(seed)]
    return [Visit(None, seen, np.arange(data.arms) == label) for seen, label in data.visits(seed)]


def real_reward(rig: Rig, name: str, seed: int) -> float:
    visits, total = real_visits(name, seed), 0.0
    with rig.writer() as writer, closing(rig.client.reader(rig.name)) as reader:
        for place in rig.places(rig.topics.decisions):
            reader.add(place, 0)
        sender, rewards = Sender(writer, rig.topics.events), []
        for start in range(0, len(visits), VISITS_AT_ONCE):
            arrivals = [
                Arrival(str(number), user, None, _offer(pays), context=context)
                for number, (user, context, pays) in enumerate(
                    visits[start:][:VISITS_AT_ONCE], start
                )
            ]
            sender.send([*rewards, *arrivals])
            rewards = []
            while len(rewards) < len(arrivals):
                rig.check_workers()
                for record in chain(*reader.poll(0.002).values()):
                    decision = json.loads(record.value)
                    paid = float(visits[int(decision["id"])].pays[int(decision["arm"])])
                    rewards.append(Reward(id=decision["id"], user=decision["user"], reward=paid))
            total += sum(each.reward for each in rewards)
    return total / len(visits)


def _offer(pays: np.ndarray) -> list[str] | None:
    return list(map(str, np.flatnonzero(~np.isnan(pays)))) if np.isnan(pays).any() else None


def play(rig: Rig, folder: Path, name: str, seed: int, partitions: int, worker_count: int) -> float:
    flags, is_real = ["--explore", 0, "--seed", seed], name in CATALOGUES | CONTEXTS
    if is_real:
        flags += ["--arms", ",".join(map(str, range(data_set(name).arms))), "--anonymous"]
        flags += ["--show-once"] if name in CATALOGUES else ["--context", "all"]
    if name == HISTORY:
        tasks.fitted(tasks.halved("lastfm", seed)).save(folder / "fitted.state")
        flags, is_real = ["--state", folder / "fitted.state"], True
    rig.create_topics(partitions)
    workers = [rig.start_worker(*flags) for _ in range(worker_count)]
    share = partitions // worker_count
    wait_for(lambda: all(len(each.partitions) == share for each in workers), "an even share")
    return (real_reward if is_real else scenario_regret)(rig, name, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "traffic", nargs="*", default=["paper-mixed", "lastfm", "pendigits", HISTORY]
    )
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    print_header(["Traffic", "1 partition", "4 partitions on 2 workers", "Ratio", "By seed"])
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        for name in options.traffic:
            found = np.empty((len(SHAPES), options.runs))
            for shape, seed in np.ndindex(found.shape):
                with Rig(cluster.address, Path(folder), "confluent") as rig:
                    found[shape, seed] = play(rig, Path(folder), name, seed, *SHAPES[shape])
            one, four = found.mean(axis=1)
            by_seed = ", ".join(f"{ratio:.3f}" for ratio in found[1] / found[0])
            print_row([name, f"{one:,.4g}", f"{four:,.4g}", f"{four / one:.3f}", by_seed])


if __name__ == "__main__":
    main()
