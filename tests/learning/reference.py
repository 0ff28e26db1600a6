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


def random_effects(counts, means, variance, mean, prior):
    first_mean, first_squares = mean, 3 * variance / prior
    for _ in range(4):
        weights = counts / (counts + prior)
        squares = np.sum((weights * (means - mean)) ** 2)
        mean = (weights @ means + first_mean) / (weights.sum() + 1)
        prior = variance * (weights.sum() + 3) / (squares + first_squares)
    return mean, prior


class Arms:
    """Over all clusters, for rewards whose amounts are not shrunk."""

    def __init__(self, model):
        self.pulls, self.successes = model.sums.pulls.sum(axis=1), model.sums.successes.sum(axis=1)
        self.noise, amount = model.kmeans.noise(), model.kmeans.centres.arms.scale.amount
        overall = (self.successes.sum() + amount) / (self.pulls.sum() + 2)
        self.variance = self.noise * overall * (1 - overall)
        self.pulls_per_event = max(self.variance / (overall * (1 - overall)) ** 2, 4)
        typical, prior = random_effects(
            self.pulls,
            self.successes / self.pulls,
            self.variance,
            overall,
            3 * self.pulls_per_event,
        )
        self.means = (self.successes + prior * typical) / (self.pulls + prior)
        self.precisions = self.pulls + prior + 1
        self.cluster_prior = (
            min(1 + model.sums.sizes.sum() * self.pulls.sum() / 1e5, 20) * self.pulls_per_event**0.3
        )


def centres(model):
    """Arms × clusters, once the seeds have gone."""
    count, arms = model.kmeans.centres.count, Arms(model)
    pulls, successes = model.sums.pulls[:, :count], model.sums.successes[:, :count]
    raw, means = (arms.successes / arms.pulls)[:, None], arms.means[:, None]
    raised = pulls - (pulls - successes) * (1 - means) / (1 - raw)
    successes = np.where(means < raw, successes * means / raw, raised)
    return (successes + arms.cluster_prior * means) / (pulls + arms.cluster_prior)


def posterior(model, user):
    pulls, successes = counts_of(model, user)
    kappa, theta = 3 * model.kmeans.dispersion.concentration, centres(model)
    worth = (kappa + 1) / (kappa + np.maximum(pulls, 1)) / model.kmeans.noise()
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


def least_bonuses(arms):
    shortfall = np.maximum(np.log(arms.pulls.mean() / arms.precisions), 0)
    level = np.maximum(shortfall / 2, shortfall - 5)
    linear = arms.noise * (1 - arms.means) * (level + 4.5 * np.minimum(shortfall, 1))
    variances = arms.noise * arms.means * (1 - arms.means) / arms.precisions
    return np.sqrt(2 * level * variances) + linear / arms.precisions


def soft_scores(model, user):
    (pulls, _), arms, count = counts_of(model, user), Arms(model), model.kmeans.centres.count
    kappa, weights = model.kmeans.dispersion.concentration, model.kmeans.membership[user, :count]
    excesses = np.maximum(weights - model.kmeans.priors[:count], 0) ** 2
    inverse = (
        1 / arms.precisions + (1 / (model.sums.pulls[:, :count] + arms.cluster_prior)) @ excesses
    )
    theta, share = centres(model) @ weights, kappa / (kappa + pulls)
    variances = share**2 * arms.noise * theta * (1 - theta) * inverse
    levels = np.log(1 + (arms.pulls.sum() + 1) * variances / arms.variance)
    bonuses = np.maximum(np.sqrt(0.9 * levels * variances), share * least_bonuses(arms))
    upper = soft_predictions(model, user) + bonuses
    variance = np.maximum(arms.noise * upper * (1 - upper), 0)
    user_bonus = 1.6 * 30 / (30 + pulls.sum()) * np.sqrt(variance / (kappa + pulls))
    headroom = np.maximum(1 - upper, 0) * (0.5 + 4 / (kappa + pulls))
    return upper + np.minimum(user_bonus, headroom)
