"""Plain versions of the compiled kernels, written from the formulas in docs/algorithms.md."""

import math

import numpy as np
from scipy.special import softmax

from tests.visits import entries_of


def counts_of(model, user):
    pulls, successes = np.zeros((2, model.arm_count))
    for entry in entries_of(model.users, user):
        pulls[entry["arm"]], successes[entry["arm"]] = entry["pulls"], entry["successes"]
    return pulls, successes


def ucb_chances(pulls, successes):
    rounds = pulls.sum() + 1
    scores = np.array(
        [
            s / n + math.sqrt(2 * math.log(rounds) / n) if n > 1e-6 else math.inf
            for n, s in zip(pulls, successes, strict=True)
        ]
    )
    is_best = np.isclose(scores, scores.max(), rtol=0, atol=1e-12)
    return is_best / is_best.sum()


def mean_vector(model, user):
    pulls, successes = counts_of(model, user)
    return successes / np.maximum(pulls, 1)


def nearest_centre(model, user):
    users = range(model.user_count)
    vectors = np.array([mean_vector(model, each) for each in users])
    labels = model.cluster_of[: model.user_count]
    centres = [vectors[labels == k].mean(axis=0) for k in range(len(model.sums.sizes))]
    return np.linalg.norm(centres - vectors[user], axis=1).argmin()


def centres(model):
    """Arms × clusters, once the seeds have gone."""
    count, noise = model.kmeans.centres.count, model.kmeans.dispersion.noise
    pulls, successes = model.sums.pulls[:, :count], model.sums.successes[:, :count]
    overall = (successes.sum() + 1) / (pulls.sum() + 2)
    firmness = noise * 25 / min(overall, 1 - overall)
    pooled = (successes.sum(axis=1) + firmness * overall) / (pulls.sum(axis=1) + firmness)
    prior = noise * min(2 + 0.03 * model.sums.sizes.sum(), 30)
    return (successes + prior * pooled[:, None]) / (pulls + prior)


def posterior(model, user):
    pulls, successes = counts_of(model, user)
    kappa, theta = 3 * model.kmeans.dispersion.concentration, centres(model)
    worth = (kappa + 1) / (kappa + np.maximum(pulls, 1)) / model.kmeans.dispersion.noise
    logs = (worth * successes) @ np.log(theta) + (worth * (pulls - successes)) @ np.log(1 - theta)
    count = model.kmeans.centres.count
    sizes = (model.kmeans.recent_sizes[:count] + 1) * (model.kmeans.groups[:count] >= 0)
    weights = softmax(logs) * sizes
    return weights / weights.sum()


def soft_predictions(model, user):
    pulls, successes = counts_of(model, user)
    kappa = model.kmeans.dispersion.concentration
    weights = model.kmeans.membership[user, : model.kmeans.centres.count].astype(float)
    return (kappa * centres(model) @ weights + successes) / (kappa + pulls)


def arm_bonuses(model):
    pulls, successes = model.sums.pulls.sum(axis=1), model.sums.successes.sum(axis=1)
    overall, noise = (successes.sum() + 1) / (pulls.sum() + 2), model.kmeans.dispersion.noise
    mean = (successes + overall) / (pulls + 1)
    shortfall = np.maximum(np.log(pulls.mean() / (pulls + 1)), 0)
    level = np.maximum(shortfall / 2, shortfall - 5)
    linear = noise * (1 - mean) * (level + 4.5 * np.minimum(shortfall, 1)) / (pulls + 1)
    return np.sqrt(2 * level * noise * mean * (1 - mean) / (pulls + 1)) + linear


def soft_scores(model, user):
    pulls, _ = counts_of(model, user)
    count, kappa, noise = (
        model.kmeans.centres.count,
        model.kmeans.dispersion.concentration,
        model.kmeans.dispersion.noise,
    )
    weights = model.kmeans.membership[user, :count].astype(float)
    predicted = soft_predictions(model, user)
    inverse = (1 / (model.sums.pulls[:, :count] + 1)) @ weights**2
    log_rounds = math.log(model.sums.pulls.sum() + 3)
    cluster_bonus = np.sqrt(0.35 * log_rounds * noise * predicted * (1 - predicted) * inverse)
    upper = predicted + kappa / (kappa + pulls) * np.maximum(cluster_bonus, arm_bonuses(model))
    variance = np.maximum(noise * upper * (1 - upper), 0)
    user_bonus = 1.6 * 30 / (30 + pulls.sum()) * np.sqrt(variance / (kappa + pulls))
    headroom = np.maximum(1 - upper, 0) * (0.5 + 4 / (kappa + pulls))
    return upper + np.minimum(user_bonus, headroom)
