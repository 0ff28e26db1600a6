"""Us and our peers behind one interface: `choose(user) -> arm` and `learn(user, arm, reward)`.

Users are names and arms are numbers. Features are built in the loop, as an application must.
"""

import math
import random
from collections import defaultdict

from streambandit import Bandit


class Ours:
    def __init__(self, arms: int, types: int, policy: str) -> None:
        self._numbers = {str(arm): arm for arm in range(arms)}
        self._names = list(self._numbers)
        self._bandit = Bandit(self._names, policy, types if policy == "kmeans-ucb" else None)

    def choose(self, user: str) -> int:
        return self._numbers[self._bandit.choose(user).arm]

    def learn(self, user: str, arm: int, reward: float) -> None:
        self._bandit.learn(user, self._names[arm], reward)


class _WithCounts:
    def __init__(self, arms: int, shrinkage: float = 100.0) -> None:
        self.arms = list(range(arms))
        self.pulls: defaultdict[str, list[int]] = defaultdict(lambda: [0] * arms)
        self.successes: defaultdict[str, list[float]] = defaultdict(lambda: [0.0] * arms)
        self.shrinkage = shrinkage
        self.visits, self.total = 2, 1.0

    def count(self, user: str, arm: int, reward: float) -> None:
        self.pulls[user][arm] += 1
        self.successes[user][arm] += reward
        self.visits += 1
        self.total += reward

    def shrunk_means(self, user: str) -> list[float]:
        """√k·(s − n·mean)/(n + k): a user's lead over everyone's mean, trusted as n grows."""
        mean, shrinkage, scale = self.total / self.visits, self.shrinkage, self.shrinkage**0.5
        counts = zip(self.successes[user], self.pulls[user], strict=True)
        return [scale * (s - n * mean) / (n + shrinkage) for s, n in counts]


class RiverLoop(_WithCounts):
    """River's KMeans on each user's mean rewards, and River's UCB for each cluster."""

    def __init__(self, arms: int, types: int) -> None:
        from river import bandit, cluster

        super().__init__(arms)
        self._kmeans = cluster.KMeans(n_clusters=types, mu=0.5, sigma=0.1, seed=0)
        self._bandits = [bandit.UCB(delta=1, seed=0) for _ in range(types)]

    def choose(self, user: str) -> int:
        pulls, successes = self.pulls[user], self.successes[user]
        means = {arm: successes[arm] / pulls[arm] if pulls[arm] else 0.0 for arm in self.arms}
        self._cluster = self._kmeans.learn_predict_one(means)
        return self._bandits[self._cluster].pull(self.arms)

    def learn(self, user: str, arm: int, reward: float) -> None:
        self._bandits[self._cluster].update(arm, reward)
        self.pulls[user][arm] += 1
        self.successes[user][arm] += reward


class TunedRiverLoop(_WithCounts):
    """The same on shrunk means, with counts that move with their user."""

    def __init__(
        self, arms: int, types: int, shrinkage: float, optimism: float, step: float
    ) -> None:
        from river import cluster

        super().__init__(arms, shrinkage)
        self._kmeans = cluster.KMeans(n_clusters=types, halflife=step, sigma=0.01, seed=0)
        self._cluster_of: dict[str, int] = {}
        self._cluster_pulls = [[0] * arms for _ in range(types)]
        self._cluster_successes = [[0.0] * arms for _ in range(types)]
        self._optimism = optimism

    def choose(self, user: str) -> int:
        cluster = self._kmeans.learn_predict_one(dict(enumerate(self.shrunk_means(user))))
        former = self._cluster_of.setdefault(user, cluster)
        pulls, successes = self._cluster_pulls[cluster], self._cluster_successes[cluster]
        if former != cluster:
            self._cluster_of[user] = cluster
            for arm in self.arms:
                self._cluster_pulls[former][arm] -= self.pulls[user][arm]
                self._cluster_successes[former][arm] -= self.successes[user][arm]
                pulls[arm] += self.pulls[user][arm]
                successes[arm] += self.successes[user][arm]
        if 0 in pulls:
            return pulls.index(0)
        width = self._optimism * math.sqrt(2 * math.log(sum(pulls)))
        return max(self.arms, key=lambda a: successes[a] / pulls[a] + width / math.sqrt(pulls[a]))

    def learn(self, user: str, arm: int, reward: float) -> None:
        self.count(user, arm, reward)
        self._cluster_pulls[self._cluster_of[user]][arm] += 1
        self._cluster_successes[self._cluster_of[user]][arm] += reward


class VowpalWabbit(_WithCounts):
    """SquareCB, with the user's shrunk means crossed with the arm."""

    def __init__(self, arms: int, types: int, shrinkage: float) -> None:
        from vowpalwabbit import Workspace

        super().__init__(arms, shrinkage)
        self._model = Workspace("--cb_explore_adf --squarecb -l 0.05 -q UA --quiet")
        self._actions = [f"|A a{arm}" for arm in self.arms]
        self._random = random.Random(0)

    def choose(self, user: str) -> int:
        means = enumerate(self.shrunk_means(user))
        features = " ".join(f"m{arm}:{mean:.4f}" for arm, mean in means if mean)
        self._lines = [f"shared |U one {features}", *self._actions]
        self._rates = self._model.predict(self._lines)
        return self._random.choices(self.arms, self._rates)[0]

    def learn(self, user: str, arm: int, reward: float) -> None:
        cost = self.total / self.visits - reward
        self._lines[arm + 1] = f"0:{cost:.4f}:{self._rates[arm]} {self._actions[arm]}"
        self._model.learn(self._lines)
        self.count(user, arm, reward)


class Gittins(_WithCounts):
    """With the user's shrunk means as features, or with no shrinkage, their id."""

    def __init__(self, arms: int, types: int, shrinkage: float = 0.0, **settings: float) -> None:
        import gittins

        super().__init__(arms, shrinkage)
        self._gittins = gittins
        self._state = gittins.create(bits=12 if shrinkage else 18, horizon=3600.0, **settings)
        self._candidates = [(str(arm), {}) for arm in self.arms]
        self._features = [f"m{arm}" for arm in self.arms]

    def choose(self, user: str) -> int:
        context: dict[str, object] = {"user": user}
        if self.shrinkage:
            context = dict(zip(self._features, self.shrunk_means(user), strict=True))
        self._record = self._gittins.decide(self._state, context, self._candidates, 0.0, "seed")
        return self._record.chosen

    def learn(self, user: str, arm: int, reward: float) -> None:
        self._gittins.learn(self._state, self._record.decision_id, reward, 0.0)
        if self.shrinkage:
            self.count(user, arm, reward)


class MABWiser:
    """UCB1 for each user, who first gets each arm once."""

    def __init__(self, arms: int, types: int, optimism: float) -> None:
        from mabwiser.mab import MAB, LearningPolicy

        self._arms = arms
        self._models = defaultdict(lambda: MAB(list(range(arms)), LearningPolicy.UCB1(optimism)))
        self._visits: defaultdict[str, int] = defaultdict(int)

    def choose(self, user: str) -> int:
        visits = self._visits[user]
        return visits if visits < self._arms else self._models[user].predict()

    def learn(self, user: str, arm: int, reward: float) -> None:
        self._visits[user] += 1
        self._models[user].partial_fit([arm], [reward])
