"""A simulated shop. Each customer buys from one of four aisles, and seldom from another."""

import numpy as np

from streambandit import Bandit

AISLES = 4


def purchases(customers=400, items=400, each=8, seed=0):
    random = np.random.default_rng(seed)
    users = np.arange(customers).repeat(each)
    aisles = np.where(random.random(len(users)) < 0.95, users, users + 1) % AISLES
    arms = AISLES * random.integers(items // AISLES, size=len(users)) + aisles
    return [f"u{user}" for user in users], [f"i{arm}" for arm in arms]


def fitted(items=400, **settings):
    bandit = Bandit(**settings)
    bandit.learn_history(*purchases(items=items))
    return bandit


def aisle_of(name):
    return int(name[1:]) % AISLES


def aisles_shown(bandit, user, count=5):
    return {aisle_of(each.arm) for each in bandit.rank(user, count)}
