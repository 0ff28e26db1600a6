"""Other people's data, as bandit problems. `STREAMBANDIT_DATA` names the folder that holds it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

CONTEXT_ROWS = 10_000


@dataclass(frozen=True)
class Catalogue:
    """Each user comes `visits` times, and is never shown an item twice."""

    rewards: np.ndarray
    """Users × items. NaN is an item that is not on offer to that user."""
    visits: int
    features: dict[int, dict] = field(default_factory=dict)

    @property
    def arms(self) -> int:
        return self.rewards.shape[1]

    def visitors(self, seed: int) -> list[int]:
        users = np.repeat(np.arange(len(self.rewards)), self.visits)
        return np.random.default_rng(seed).permutation(users).tolist()


@dataclass(frozen=True)
class Labelled:
    """Each row is an anonymous visit. The arms are the classes, and the right one pays 1."""

    contexts: list[dict]
    labels: np.ndarray

    @property
    def arms(self) -> int:
        return int(self.labels.max()) + 1

    def visits(self, seed: int) -> list[tuple[dict, int]]:
        rows = np.random.default_rng(seed).permutation(len(self.labels))[:CONTEXT_ROWS]
        return [(self.contexts[row], int(self.labels[row])) for row in rows]


def read(name: str, **options: object) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["STREAMBANDIT_DATA"], name), **options)


@cache
def spends() -> list[np.ndarray]:
    """Of Hillstrom's customers, for each e-mail that they were sent."""
    return [rows.to_numpy() for _, rows in read("hillstrom/emails.csv.gz").groupby("segment").spend]


@cache
def joke_chances() -> np.ndarray:
    return (read("jester/ratings-matrix.csv.gz").to_numpy()[:4000] + 10) / 20


def jester(users: slice, visits: int) -> Catalogue:
    return Catalogue(
        (read("jester/ratings-matrix.csv.gz").to_numpy()[users, 1:] >= 5) * 1.0, visits
    )


def lastfm(ranks: slice, *, with_tags: bool = False) -> Catalogue:
    pairs = read("lastfm/user-artists.tsv.gz", sep="\t")
    artists = pairs.groupby("artistID").size().sort_values(ascending=False, kind="stable").index
    chosen = pairs[pairs["artistID"].isin(artists[ranks])]
    table = pd.crosstab(chosen["userID"], chosen["artistID"])
    listens = table.reindex(pairs["userID"].unique(), columns=artists[ranks], fill_value=0)
    tags = read("lastfm/artist-tags.csv").groupby("artistID")["tag"].agg(list)
    features = {item: {"tags": tags.get(artist)} for item, artist in enumerate(artists[ranks])}
    return Catalogue((listens.to_numpy() > 0) * 1.0, 30, features if with_tags else {})


def polis(votes: np.ndarray, least_votes: int, visits: int) -> Catalogue:
    votes = votes[(~np.isnan(votes)).sum(axis=1) >= least_votes]
    votes = votes[:, ~np.isnan(votes).all(axis=0)]
    return Catalogue(np.where(np.isnan(votes), np.nan, votes == 1), visits)


def bowling_green() -> Catalogue:
    return polis(read("polis/bowling-green-matrix.csv.gz").iloc[:, 6:].to_numpy(float), 100, 40)


def vtaiwan() -> Catalogue:
    votes = read("polis/vtaiwan-votes.csv").sort_values("timestamp")
    table = votes.pivot_table("vote", "voter-id", "comment-id", aggfunc="last")
    return polis(table.to_numpy(float), 40, 15)


def labelled(contexts: list[dict], labels: object) -> Labelled:
    return Labelled(contexts, np.unique(labels, return_inverse=True)[1])


def uci(name: str, kind: type) -> Labelled:
    table = read(f"uci/{name}.tsv.gz", sep="\t")
    return labelled(table.drop(columns="class").astype(kind).to_dict("records"), table["class"])


def from_river(name: str) -> Labelled:
    from river import datasets

    contexts, labels = zip(*getattr(datasets, name)(), strict=True)
    return labelled([{str(key): value for key, value in row.items()} for row in contexts], labels)


def digits() -> Labelled:
    from sklearn.datasets import load_digits

    found = load_digits(as_frame=True)
    return labelled(found.data.to_dict("records"), found.target)


CATALOGUES: dict[str, Callable[[], Catalogue]] = {
    "jester": lambda: jester(slice(6000), 20),
    "lastfm": lambda: lastfm(slice(200)),
    "lastfm-tags": lambda: lastfm(slice(200), with_tags=True),
    "polis": bowling_green,
    # No constant of the default policy may be chosen by its results on those below.
    "jester-rest": lambda: jester(slice(6000, None), 10),
    "lastfm-next": lambda: lastfm(slice(200, 300)),
    "vtaiwan": vtaiwan,
}
CONTEXTS: dict[str, Callable[[], Labelled]] = {
    "mushroom": lambda: uci("mushroom", str),
    "shuttle": lambda: uci("shuttle", float),
    "pendigits": lambda: uci("pendigits", float),
    # Nor on these.
    "digits": digits,
    "segments": lambda: from_river("ImageSegments"),
    "bananas": lambda: from_river("Bananas"),
    "phishing": lambda: from_river("Phishing"),
}


@cache
def data_set(name: str) -> Catalogue | Labelled:
    return (CATALOGUES | CONTEXTS)[name]()
