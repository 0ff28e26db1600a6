"""Hides a part of a history and predicts it, for the first weights and for the fit's report."""

import numpy as np
from scipy.special import expit

from streambandit.learning.history.interactions import Interactions, Pairs
from streambandit.learning.history.neighbours import TERMS, USERS, Neighbours
from streambandit.learning.history.tables import fitted_tables, matrix_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.joint.shortlist import LENGTH, BestArms
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.summary import HoldOut

_HIDDEN_SHARE, _MOST_USERS = 0.2, 1000
_LISTED, _ARMS_PER_LISTED = 10, 5
_PRIOR_PRECISION, _NEWTON_STEPS = 10.0, 8


def hold_out(
    pairs: Pairs, in_service: Flags, guess: Floats, allows_repeats: bool
) -> tuple[Floats, HoldOut | None]:
    """The intercept and the weights of `Neighbours.describe`, starting from `guess`.

    Rows are hidden, not pairs, so a history with repeats shows what having had an arm is worth.
    Recent rows are the likeliest to be.
    """
    random, everyone = np.random.default_rng(0), np.unique(pairs.users)
    users = np.sort(random.permutation(everyone)[:_MOST_USERS])
    recency = pairs.weights()
    chances = np.minimum(_HIDDEN_SHARE * recency / recency.mean(), 1.0) * np.isin(
        pairs.users, users
    )
    hidden = random.binomial(pairs.counts.astype(np.int64), chances)
    shown = pairs._replace(counts=pairs.counts - hidden).take(np.flatnonzero(pairs.counts > hidden))
    if not (hidden.any() and len(shown.users)):
        return guess, None
    theirs, history = shown.take(np.flatnonzero(np.isin(shown.users, users))), Interactions()
    history.resize("user", (newcomer := everyone[-1] + 1) + 1)
    history.replace(theirs)
    likes = matrix_of(shown, (newcomer, len(in_service)))
    tables = fitted_tables(likes, in_service, np.isin(np.arange(len(in_service)), theirs.arms))
    repeats = allows_repeats and bool((pairs.counts > 1).any())
    # Each is also tried as a newcomer, or the weights would say nothing of those.
    served = np.r_[users, np.full(len(users), newcomer)]
    arms, terms = _shortlists(tables, history, served, np.flatnonzero(in_service), repeats)
    liked = (pairs.users << 32 | pairs.arms)[hidden > 0]
    hits, is_listed = np.isin(np.tile(users, 2)[:, None] << 32 | arms, liked), arms >= 0
    weights = _fit_logistic(terms[is_listed], hits[is_listed], guess)
    terms, hits, is_listed = terms[: len(users)], hits[: len(users)], is_listed[: len(users)]

    listed = min(max(int(in_service.sum()) // _ARMS_PER_LISTED, 1), _LISTED)
    best = np.where(is_listed, -terms @ weights, np.inf).argsort(axis=1)[:, :listed]
    by_popularity = np.where(in_service, -tables.popularity[USERS], np.inf).argsort(kind="stable")
    popular = users[:, None] << 32 | by_popularity[: listed + np.bincount(shown.users).max()]
    is_left = repeats | ~np.isin(popular, theirs.users << 32 | theirs.arms)
    popular = popular[is_left & (is_left.cumsum(axis=1) <= listed)]
    ours, simple = np.take_along_axis(hits, best, axis=1).sum(), np.isin(popular, liked).sum()
    return weights, HoldOut(len(users), listed, len(liked), int(ours), int(simple))


def _shortlists(
    tables: Neighbours, history: Interactions, users: Ints, offered: Ints, repeats: bool
) -> tuple[Ints, Floats]:
    """Each user's arms, padded with -1, and their terms after a 1."""
    users, places = np.unique(users, return_inverse=True)
    arms, terms = np.full((len(users), LENGTH), -1), np.ones((len(users), LENGTH, 1 + TERMS))
    best = BestArms()
    for row, user in enumerate(users.tolist()):
        _describe(tables, history, user, offered, repeats, best, arms[row], terms[row])
    return arms[places], terms[places]


@kernel
def _describe(
    tables: Neighbours,
    history: Interactions,
    user: int,
    offered: Ints,
    repeats: bool,
    best: BestArms,
    arms: Ints,
    terms: Floats,
) -> None:
    tables.load(history, user)
    tables.finish_loading()
    best.start(LENGTH)
    promises = tables.promises()
    for arm in offered:
        if promises[arm] > best.lowest and (repeats or not tables.has_had(arm)):
            best.consider(arm, promises[arm])
    for place in range(best.count):
        arms[place] = best.arms[place]
        tables.describe(arms[place], terms[place][1:])


def _fit_logistic(terms: Floats, hits: Flags, guess: Floats) -> Floats:
    """Newton's method, with a normal prior at `guess` that holds where the hold-out says little."""
    weights, prior = guess.copy(), _PRIOR_PRECISION * np.eye(len(guess))
    prior[0, 0] = 1.0 / _PRIOR_PRECISION
    typical = terms.sum(axis=0) @ guess / max(len(terms), 1)
    weights[0] += np.log((hits.sum() + 0.5) / (len(hits) + 1.0)) - typical
    for _ in range(_NEWTON_STEPS):
        chances = expit(terms @ weights)
        curvature = (terms.T * (chances * (1.0 - chances))) @ terms + prior
        step = np.linalg.solve(curvature, (hits - chances) @ terms - prior @ (weights - guess))
        weights += step / max(abs(step).max(), 1.0)
    return weights
