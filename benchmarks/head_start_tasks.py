"""Four tasks of a team that already has a history, a recommender or vectors, on real data.

A set is the pairs of a user and an item that they liked. Visits are shuffled, a user never gets an
item twice nor one from their history, and the reward is 1 for a pair of the set.
"""

import gzip
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.utils.extmath import randomized_svd

from benchmarks import recommenders
from benchmarks.real_data_sets import read
from streambandit import Bandit

SETS = ("online-retail", "lastfm", "citeulike")
VISITS, NEW_USERS_VISITS, CANDIDATES, POPULAR_ARMS, COORDINATES = 10, 20, 50, 200, 32


@cache
def rows_of(name: str) -> pd.DataFrame:
    if name == "lastfm":
        table = read("lastfm/user-artists.tsv.gz", sep="\t")[["userID", "artistID"]]
    elif name == "citeulike":
        with gzip.open(Path(os.environ["STREAMBANDIT_DATA"], "citeulike/users.dat.gz")) as lines:
            pairs = [(user, item) for user, line in enumerate(lines) for item in line.split()[1:]]
        table = pd.DataFrame(pairs)
    else:
        table = read("online-retail/invoices.csv.gz", dtype=str)
        table = table[table.CustomerID.notna() & (table.Quantity.astype(int) > 0)]
        table = table[["CustomerID", "StockCode", "InvoiceDate"]]
    rows = pd.DataFrame({"user": table.iloc[:, 0].factorize()[0]})
    rows["item"] = table.iloc[:, 1].factorize()[0]
    if table.shape[1] > 2:
        rows["time"] = pd.to_datetime(table.iloc[:, 2]).to_numpy()
    return rows


@dataclass(frozen=True)
class Split:
    everything: pd.DataFrame
    history: pd.DataFrame
    visitors: np.ndarray
    visits: int
    seed: int

    def matrix(self, rows: pd.DataFrame) -> csr_array:
        rows, shape = rows[["user", "item"]].drop_duplicates(), self.everything.max()
        cells = rows.user.to_numpy(np.int32), rows["item"].to_numpy(np.int32)
        return csr_array(
            (np.ones(len(rows), np.float32), cells), (shape.user + 1, shape["item"] + 1)
        )

    @cached_property
    def known(self) -> csr_array:
        return self.matrix(self.history)

    @cached_property
    def likes(self) -> set[tuple[int, int]]:
        return set(
            zip(self.everything.user.tolist(), self.everything["item"].tolist(), strict=True)
        )

    def order(self) -> list[int]:
        random = np.random.default_rng(self.seed)
        return random.permutation(self.visitors.repeat(self.visits)).tolist()

    def top(self, scorer: recommenders.Scorer, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each visitor's best items that are not in their history, and the scores of those."""
        items, scores = [], []
        for users in np.array_split(self.visitors, len(self.visitors) // 256 + 1):
            found = np.array(scorer(users), np.float32)
            found[self.known[users].nonzero()] = -np.inf
            items.append(found.argpartition(-count, axis=1)[:, -count:])
            scores.append(np.take_along_axis(found, items[-1], axis=1))
        order = np.argsort(-np.vstack(scores), axis=1, kind="stable")
        return tuple(np.take_along_axis(np.vstack(each), order, 1) for each in (items, scores))

    def rewards_of(self, lists: np.ndarray) -> np.ndarray:
        """Of each visit in turn, if a visitor is given their list from the top."""
        left = {
            u: iter(each) for u, each in zip(self.visitors.tolist(), lists.tolist(), strict=True)
        }
        return np.array([(user, next(left[user])) in self.likes for user in self.order()], float)

    def fixed(self, scorer: recommenders.Scorer) -> np.ndarray:
        return self.rewards_of(self.top(scorer, self.visits)[0])


def halved(name: str, seed: int) -> Split:
    pairs = rows_of(name)[["user", "item"]].drop_duplicates()
    history = pairs[np.random.default_rng(seed).random(len(pairs)) < 0.5]
    return Split(pairs, history, pairs.user.unique(), VISITS, seed)


def by_user(name: str, seed: int) -> Split:
    pairs = rows_of(name)[["user", "item"]].drop_duplicates()
    users = np.random.default_rng(seed).permutation(pairs.user.unique())
    return Split(pairs, pairs[pairs.user.isin(users[::2])], users[1::2], NEW_USERS_VISITS, seed)


def by_date(name: str, seed: int) -> Split:
    """The history is the first three quarters of the rows. Those who buy later are the visitors."""
    rows = rows_of(name)
    is_early = rows.time <= rows.time.quantile(0.75)
    return Split(rows, rows[is_early], rows[~is_early].user.unique(), VISITS, seed)


def fitted(split: Split) -> Bandit:
    bandit = Bandit(range(split.known.shape[1]), seed=split.seed, show_once=True)
    bandit.learn_history(split.history.user, split.history["item"], split.history.get("time"))
    bandit.mute_drift_warnings()
    return bandit


def serve_from_history(split: Split) -> Iterator[float]:
    bandit = fitted(split)
    for user in split.order():
        arm = bandit.choose(user).arm
        bandit.learn(user, arm, reward := float((user, int(arm)) in split.likes))
        yield reward


def offers_of(split: Split, scores: str = "given") -> dict[int, dict[str, dict]]:
    """Item cosine's best for each visitor, in a random order. `scores` may be shuffled, or none."""
    random, offers = np.random.default_rng(split.seed), {}
    lists = split.top(recommenders.item_cosine(split.known), CANDIDATES)
    for user, items, values in zip(split.visitors.tolist(), *lists, strict=True):
        values = random.permutation(values) if scores == "shuffled" else values
        offers[user] = {
            str(items[at]): {} if scores == "none" else {"score": float(values[at])}
            for at in random.permutation(CANDIDATES)
        }
    return offers


def rerank(split: Split, learner: Bandit, scores: str = "given") -> Iterator[float]:
    offers = offers_of(split, scores)
    for user in split.order():
        given = {"arms": list(offers[user])} if scores == "none" else {"candidates": offers[user]}
        arm = learner.choose(user, **given).arm
        reward = float((user, int(arm)) in split.likes)
        learner.learn(user, arm, reward, candidates=given.get("candidates"))
        del offers[user][arm]
        yield reward


def coordinates(split: Split) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the users and of the items, and the items on offer."""
    items = randomized_svd(split.known, COORDINATES, random_state=split.seed)[2].T
    return split.known @ items, items, np.argsort(-split.known.sum(axis=0))[:POPULAR_ARMS]


def by_dot_product(split: Split) -> np.ndarray:
    users, items, popular = coordinates(split)
    barred = np.where(np.isin(np.arange(len(items)), popular), 0.0, -1e9)
    return split.fixed(lambda rows: users[rows] @ items.T + barred)


def serve_by_vectors(split: Split) -> Iterator[float]:
    users, items, popular = coordinates(split)
    bandit, left = Bandit(popular, seed=split.seed), {}
    bandit.mute_drift_warnings()
    for item in popular:
        bandit.set_arm_features(item, {"taste": items[item]})
    for user in split.order():
        if user not in left:
            left[user] = list(map(str, np.setdiff1d(popular, split.known[[user]].indices)))
        context = {"taste": users[user]}
        arm = bandit.choose(None, left[user], context).arm
        bandit.learn(None, arm, reward := float((user, int(arm)) in split.likes), context)
        left[user].remove(arm)
        yield reward
