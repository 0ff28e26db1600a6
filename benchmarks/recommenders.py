"""The recommenders that a team might run today. Each is fitted to a matrix of users × items."""

import random
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy.sparse import csr_array, csr_matrix, diags_array

from streambandit import Decision

Scorer = Callable[[np.ndarray], np.ndarray]
"""From users to their scores for all items."""
MOST_EASE_ITEMS = 5000


def popularity(known: csr_array) -> Scorer:
    return lambda users: np.tile(known.sum(axis=0), (len(users), 1))


def _through_nearest(known: csr_array, similarities: csr_array, neighbours: int) -> Scorer:
    similarities = csr_array(similarities - diags_array(similarities.diagonal()))
    for start, end in zip(similarities.indptr, similarities.indptr[1:], strict=False):
        if len(row := similarities.data[start:end]) > neighbours:
            row[row.argpartition(-neighbours)[:-neighbours]] = 0.0
    similarities.eliminate_zeros()
    return lambda users: (known[users] @ similarities).toarray()


def item_cosine(known: csr_array, neighbours: int = 100, shrinkage: float = 5.0) -> Scorer:
    shared, users = (known.T @ known).tocoo(), known.sum(axis=0)
    shared.data /= np.sqrt(users[shared.row] * users[shared.col]) + shrinkage
    return _through_nearest(known, shared.tocsr(), neighbours)


def rp3beta(known: csr_array, neighbours: int, alpha: float, beta: float) -> Scorer:
    users, items = (np.maximum(known.sum(axis=axis), 1.0) for axis in (0, 1))
    first = diags_array(users**-alpha) @ known.T
    walks = first.tocsr() @ (diags_array(items**-alpha) @ known @ diags_array(users**-beta))
    return _through_nearest(known, walks, neighbours)


def ease(known: csr_array, penalty: float) -> Scorer:
    inverse = np.linalg.inv(
        (known.T @ known).toarray() + penalty * np.eye(known.shape[1], dtype="f")
    )
    return lambda users: known[users] @ (-inverse / inverse.diagonal())


def fitted_als(known: csr_array, factors: int = 64, penalty: float = 10.0, alpha: float = 10.0):
    from implicit.cpu.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(factors, penalty, alpha, num_threads=1, random_state=0)
    model.fit(csr_matrix(known), show_progress=False)
    return model


def als(known: csr_array, factors: int, penalty: float, alpha: float) -> Scorer:
    model = fitted_als(known, factors, penalty, alpha)
    return lambda users: model.user_factors[users] @ model.item_factors.T


def _grid(fit: Callable[..., Scorer], **choices: list) -> list[Callable[[csr_array], Scorer]]:
    return [
        partial(fit, **dict(zip(choices, each, strict=True))) for each in product(*choices.values())
    ]


SETTINGS = {
    "Popularity": [popularity],
    "Item cosine": _grid(item_cosine, neighbours=[100, 500], shrinkage=[5.0, 20.0]),
    "RP3β": _grid(rp3beta, neighbours=[100, 500], alpha=[0.5, 0.8], beta=[0.2, 0.5]),
    "EASE": _grid(ease, penalty=[100.0, 200.0, 400.0]),
    "ALS": _grid(als, factors=[32, 128], penalty=[20.0, 60.0], alpha=[5.0, 20.0]),
}
VOWPAL_SETTINGS = [
    "--squarecb --gamma_scale 10000 -l 0.01",
    "--squarecb --gamma_scale 10000 -l 0.1",
    "--epsilon 0 -l 0.01",
    "--epsilon 0 -l 0.1",
]


class VowpalReranker:
    """An action's features are its name, its score's share of the offer's highest, and its rank."""

    def __init__(self, options: str, seed: int) -> None:
        from vowpalwabbit import Workspace

        self._model = Workspace(f"--cb_explore_adf --quiet -b 20 {options}")
        self._random = random.Random(seed)

    def choose(self, user: int, candidates: dict) -> Decision:
        scores = sorted(((each["score"], arm) for arm, each in candidates.items()), reverse=True)
        self._lines = [
            f"|A a{arm} |S share:{score / (scores[0][0] or 1.0):.4f} rank:{1 / rank:.4f}"
            for rank, (score, arm) in enumerate(scores, 1)
        ]
        self._chances = self._model.predict(self._lines)
        [self._chosen] = self._random.choices(range(len(scores)), self._chances)
        return Decision(scores[self._chosen][1], self._chances[self._chosen], 0)

    def learn(self, user: int, arm: str, reward: float, candidates: dict) -> None:
        label = f"0:{-reward}:{self._chances[self._chosen]} "
        self._lines[self._chosen] = label + self._lines[self._chosen]
        self._model.learn(self._lines)
