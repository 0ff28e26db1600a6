"""Three views of which arms go together. None is always best, and their sum beats each."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array
from sklearn.utils.extmath import randomized_svd

from streambandit.learning.history.interactions import Pairs
from streambandit.learning.history.neighbours import MOST_LIKES, Neighbours
from streambandit.learning.state import Flags, Floats, ShortFloats, ShortInts

_BY_COSINE, _BY_WALK, _FACTORS = 100, 200, 128
_ARMS_PER_FACTOR = 4
"""With nearly as many factors as arms, the SVD would only repeat the history."""
_SHRINKAGE = 20.0
"""Added to a cosine's denominator, so that two rare arms are not alike by luck."""
_WALK_ALPHA, _WALK_BETA = 0.7, 0.4
"""Of RP3β (Paudel, Christoffel, Newell and Bernstein, 2016)."""
_DAMPING, _REACH = 0.25, 0.1
"""Powers of the counts of users and arms."""
_FACTOR_UNIT = 0.3
"""Of the typical arm's product with itself."""
_STRONG_FACTORS, _STRENGTH_POWER = 6, 6
"""The first factors have the strength 1. A later one's falls as a power of its singular value."""
_BLOCK_CELLS = 4_000_000
"""Of the arms × arms products, held at once."""


def matrix_of(pairs: Pairs, shape: tuple[int, int]) -> csr_array:
    """Users × arms, with a mean weight of 1. It has each user's latest MOST_LIKES."""
    weights = pairs.weights()
    kept = np.arange(len(weights))
    if np.bincount(pairs.users).max() > MOST_LIKES:
        order = np.lexsort([pairs.arms * 0x9E3779B1 % 2**32, -weights, pairs.users])
        kept = order[kept - pairs.users[order].searchsorted(pairs.users[order]) < MOST_LIKES]
    cells = pairs.users[kept].astype(np.int32), pairs.arms[kept].astype(np.int32)
    return csr_array(((weights[kept] / weights.mean()).astype(np.float32), cells), shape)


def fitted_tables(likes: csr_array, in_service: Flags, wanted: Flags) -> Neighbours:
    """Only the `wanted` arms are given their neighbours."""
    tables, arms, by_arm = Neighbours(), len(in_service), likes.T.tocsr()
    users, lengths = likes.sum(axis=0), np.maximum(likes.sum(axis=1), 1.0)
    known, counts = int(np.count_nonzero(users)), np.maximum(users, 1.0)
    factors = max(min(_FACTORS, known // _ARMS_PER_FACTOR, likes.shape[0]), min(known, 2))
    sizes = {"cosine neighbour": min(_BY_COSINE, known), "walk neighbour": min(_BY_WALK, known)}
    for axis, length in (sizes | {"arm": arms, "factor": factors}).items():
        tables.resize(axis, length)
    steps = _scaled(likes, lengths**-_WALK_ALPHA, counts**-_WALK_BETA)
    for rows in _blocks(by_arm, wanted & (users > 0)):
        block = by_arm[rows]
        shared, walks = block @ likes, block @ steps
        own = np.repeat(users[rows], np.diff(shared.indptr))
        shared.data /= np.sqrt(own * users[shared.indices]) + _SHRINKAGE
        walks.data *= np.repeat(counts[rows] ** -_WALK_ALPHA, np.diff(walks.indptr))
        _keep_nearest(tables.by_cosine, tables.cosines, rows, shared)
        _keep_nearest(tables.by_walk, tables.walks, rows, walks)
    for nearness in (tables.cosines, tables.walks):
        nearness *= np.count_nonzero(nearness) / max(nearness.sum(dtype=np.float64), 1e-30)
    damped = _scaled(likes, lengths**-_DAMPING, counts**-_DAMPING)[:, users > 0]
    _, values, vectors = randomized_svd(damped, factors, n_iter=3, random_state=0)
    tables.factors[users > 0, : len(values)] = vectors.T / np.sqrt(_FACTOR_UNIT * factors / known)
    strong = max(values[:_STRONG_FACTORS].min(), 1e-3 * values[0])
    tables.strengths[: len(values)] = np.minimum(values / strong, 1.0) ** _STRENGTH_POWER
    norms = np.sqrt(tables.factors**2 @ tables.strengths)
    popular = np.sort(users)[-min(_BY_COSINE, known)]
    columns = np.log1p(users) - np.log1p(popular), (1 + users) ** _REACH, (1 + users) ** -_DAMPING
    tables.popularity = np.stack([*columns, norms]) * in_service
    return tables


def _scaled(matrix: csr_array, rows: Floats, columns: Floats) -> csr_array:
    return csr_array(diags_array(rows) @ matrix @ diags_array(columns), dtype=np.float32)


def _blocks(by_arm: csr_array, wanted: Flags) -> Iterator[np.ndarray]:
    lengths = np.bincount(by_arm.indices, minlength=by_arm.shape[1])
    arms = np.flatnonzero(wanted)
    cells = np.minimum((by_arm > 0)[arms] @ lengths, by_arm.shape[0]).cumsum()
    yield from np.split(arms, np.flatnonzero(np.diff(cells // _BLOCK_CELLS)) + 1)


def _keep_nearest(
    nearest: ShortInts, nearness: ShortFloats, arms: np.ndarray, products: csr_array
) -> None:
    values: ShortFloats = products.data
    values[products.indices == np.repeat(arms, np.diff(products.indptr))] = 0.0
    most = nearest.shape[1]
    for arm, (start, end) in zip(arms.tolist(), pairwise(products.indptr.tolist()), strict=True):
        row, others = values[start:end], products.indices[start:end]
        if end - start > most:
            kept = row.argpartition(-most)[-most:]
            row, others = row[kept], others[kept]
        nearest[arm, : len(row)], nearness[arm, : len(row)] = others, row
