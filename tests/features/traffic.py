"""Simulated visits whose contexts matter."""

import numpy as np

ARMS = ["a", "b", "c"]
DEVICES = ["phone", "tablet", "desk"]


def by_device(random):
    """A context, and each arm's chance in it."""
    device = random.integers(3)
    return {"device": DEVICES[device]}, np.where(np.arange(3) == device, 0.8, 0.2)


def serve(bandit, draw, visits, seed=0, user=lambda visit: None):
    """The share of the last third of the visits at which the bandit chose the best arm."""
    random, right = np.random.default_rng(seed), []
    for visit in range(visits):
        context, chances = draw(random)
        arm = bandit.choose(user(visit), context=context).arm
        chance = chances[ARMS.index(arm)]
        bandit.learn(user(visit), arm, float(random.random() < chance), context)
        right.append(chance == max(chances))
    return np.mean(right[-visits // 3 :])


def mixed_rows(count, seed=0, arms=ARMS):
    """Logged visits with every kind of value, gaps, and a key that comes late."""
    random, rows = np.random.default_rng(seed), []
    for visit in range(count):
        device, arm = random.integers(3), random.integers(len(arms))
        context = {
            "device": DEVICES[device],
            "price": float(random.lognormal(3)) if random.random() < 0.8 else None,
            "member": bool(random.integers(2)),
            "hour": int(random.integers(24)) if visit > count // 2 else None,
        }
        reward = float(random.random() < (0.8 if arm % 3 == device else 0.2))
        rows.append((f"u{random.integers(40)}", arms[arm], reward, context))
    return rows


def favourite(bandit, context, user=None):
    predicted = bandit.predict(user, context=context)
    return max(predicted, key=predicted.get)
