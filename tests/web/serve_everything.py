"""Warms an API up, serves all kinds of traffic, and prints the kernels that were still to load."""

import gc
import random
import sys
from pathlib import Path

from numba.core.dispatcher import Dispatcher
from prometheus_client import generate_latest

from streambandit import Bandit, Engine, JoinRules
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.warm_up import warm_up
from streambandit.web.embedded.service import Embedded
from streambandit.web.embedded.store import Store
from streambandit.web.prometheus import registry_of
from streambandit.web.status import status_page


def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, Dispatcher))
    return {(each.py_func.__qualname__, str(kinds)) for each in kernels for kinds in each.overloads}


def visit(number, luck):
    group = luck.randrange(2)
    context = {"age": 20 + 30 * group, "Device": "pt"[group], "store": group}
    if number > 2900:
        context = {"device": "p", f"sku{number}a": 1, f"sku{number}b": 1, "late": 1}
    arms = [f"arm{n}" for n in range(3 + number // 300)] if number % 7 == 0 else None
    exclude = ["b"] if number % 5 == 0 else None
    user = luck.choice([None, f"u{2 * luck.randrange(99) + group}"])
    return Arrival(
        str(number), user, None, arms, context=context, exclude=exclude, count=number % 3 or None
    )


def serve(folder):
    luck = random.Random(0)
    limits = {"half_life": 900, "user_limit": 150, "user_idle_seconds": 400, "arm_idle_seconds": 5}
    engine = Engine(Bandit(list("abc"), explore=0.2, **limits), JoinRules(reward_window_seconds=20))
    engine.bandit.add_labels(["store"])
    engine.bandit.describe_arms({f"arm{n}": {"price": n} for n in range(20)})
    with Store(folder / "state", folder / "outcomes.csv") as store:
        store.start(lambda: engine)
        warm_up(engine.bandit.settings)
        before, service = loaded(), Embedded(store)
        for start in range(0, 3000, 50):
            arrivals = [visit(start + n, luck) for n in range(50)]
            decisions = store.commit(arrivals, start / 3)[1].records()
            rewards = [
                Reward(id=each.id, reward=1.0, reward_id="r")
                for each, decision in zip(arrivals, decisions, strict=False)
                if (each.context.get("age") == 20) == (decision.arm == "a")
            ]
            store.commit(
                [*rewards, Reward(id="lost", reward=1.0), Forget("u3"), arrivals[0]], start / 3
            )
            if start % 500 == 0:
                engine.decision(str(start))
                status_page(service)
                generate_latest(registry_of(service))
        store.skip_to(0.0)
        store.commit([Arrival("last", "u")], 1.0)
        store.restore()
        print(*sorted(loaded() - before), sep="\n", end="")


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
