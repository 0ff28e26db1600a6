"""Simulated worlds with every factor drawn at random, and two ways to serve them."""

from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np

from streambandit import Bandit, Engine, JoinRules
from streambandit.simulation.world import Floats, Ints
from streambandit.stream.events import Arrival, DecisionEvent, Reward

FACTORS: dict[str, tuple[Any, ...]] = {
    "arms": (2, 5, 20, 100, 500, 2000),
    "rate": (0.01, 0.03, 0.1, 0.25, 0.5),
    "visitors": ("anonymous", "single", "returning"),
    "structure": ("none", "types", "category", "skewed number", "type × category"),
    "offer": ("all", "a few"),
    "feedback": ("at once", "burst", "delay", "window"),
    "reward": ("clicks", "revenue"),
    "visits": (10_000, 20_000, 40_000),
}
_FEW = 10
_NUMBER_LEVELS = 32


@dataclass(frozen=True)
class World:
    """A visit belongs to a segment, which has a chance of a reward on each arm."""

    seed: int
    factors: dict[str, Any]
    users: list[str | None]
    contexts: list[dict[str, Any] | None]
    segments: Ints
    chances: Floats
    """Segments × arms."""
    amounts: Floats
    """Each arm's mean reward, given that there is one."""
    offers: Ints
    """A row for each visit, or one for all."""
    luck: Floats
    sizes: Floats
    """Each visit's reward, if it has one, as a multiple of its arm's amount."""
    highest_reward: float
    lag: int
    """The visits in a burst, or from a decision to its reward."""

    def known(self) -> Ints:
        """How many rewards have come before each visit."""
        visits = np.arange(len(self.users))
        if self.factors["feedback"] == "burst":
            return visits - visits % self.lag
        return np.maximum(visits - self.lag + 1, 0)

    def rerun(self, run: int) -> "World":
        """The same world and visitors, with other luck."""
        order = np.random.default_rng([self.seed, run]).permutation(len(self.luck))
        return replace(self, seed=self.seed + run, luck=self.luck[order], sizes=self.sizes[order])

    def reward(self, visit: int, arm: int) -> float:
        is_won = self.luck[visit] < self.chances[self.segments[visit], arm]
        return float(self.sizes[visit] * self.amounts[arm]) if is_won else 0.0

    def share(self, shown: Ints) -> float:
        """What these choices win of the way from uniform choice to each visit's best arm."""
        values = self.chances * self.amounts
        is_one_offer = len(self.offers) == 1
        offered = values if is_one_offer else values[self.segments[:, None], self.offers]
        rows = self.segments if is_one_offer else slice(None)
        uniform, best = offered.mean(axis=1)[rows].sum(), offered.max(axis=1)[rows].sum()
        return float((values[self.segments, shown].sum() - uniform) / (best - uniform))


def draw_world(seed: int, **fixed: Any) -> World:
    random = np.random.default_rng([21, seed])
    factors = {name: levels[random.integers(len(levels))] for name, levels in FACTORS.items()}
    factors |= fixed
    arms, visits, feedback = factors["arms"], factors["visits"], factors["feedback"]
    lag = {"at once": 1, "burst": random.choice([10, 50, 200])}.get(feedback, visits // 10)
    people = np.arange(visits)
    if factors["visitors"] == "returning":
        activity = random.lognormal(0.0, 1.0, visits // random.choice([5, 20, 80]))
        people = random.choice(len(activity), visits, p=activity / activity.sum())
    is_anonymous = factors["visitors"] == "anonymous"
    segments, contexts, tastes, levels = _structure(factors["structure"], people, arms, random)
    logits = np.log(factors["rate"] / (1.0 - factors["rate"]))
    logits += random.normal(0.0, random.uniform(0.2, 0.8), arms) + random.uniform(0.3, 1) * tastes
    # Some segments like everything more, which is worth nothing to know.
    logits += random.uniform(0.0, 0.7) * levels[:, None]
    amounts, sizes, highest = np.ones(arms), np.ones(visits), 1.0
    if factors["reward"] == "revenue":
        amounts = 30.0 * random.lognormal(0.0, random.choice([0.0, 0.3]), arms)
        tail = random.uniform(0.4, 1.3)
        sizes = random.lognormal(-(tail**2) / 2.0, tail, visits)
        highest = float(amounts.max() * sizes.max() * random.choice([1.01, 10.0, 100.0]))
    return World(
        seed=seed,
        factors=factors,
        users=[None if is_anonymous else f"u{person}" for person in people],
        contexts=contexts,
        segments=segments,
        chances=1.0 / (1.0 + np.exp(-logits)),
        amounts=amounts,
        offers=_offers(factors, lag if feedback == "burst" else 1, random),
        luck=random.random(visits),
        sizes=sizes,
        highest_reward=highest,
        lag=int(lag),
    )


def _structure(
    kind: str, people: Ints, arms: int, random: np.random.Generator
) -> tuple[Ints, list[dict[str, Any] | None], Floats, Floats]:
    """Each visit's segment and context, and each segment's tastes and level, as standard scores."""
    visits, type_count, category_count = len(people), *random.integers(2, 6, 2)
    types = random.integers(type_count, size=people.max() + 1)[people]
    categories = random.integers(category_count, size=visits)
    named = [{"place": f"p{category}"} for category in categories]
    if kind == "skewed number":
        scores = random.normal(size=visits)
        levels = np.linspace(-2.5, 2.5, _NUMBER_LEVELS)
        numbers = 40.0 * np.exp(random.uniform(1.0, 2.5) * scores)
        contexts = [{"spend": number} for number in numbers.tolist()]
        segments = abs(scores[:, None] - levels).argmin(axis=1)
        return segments, contexts, levels[:, None] * random.normal(size=arms), levels
    segments, contexts = {
        "none": (0 * types, [None] * visits),
        "types": (types, [None] * visits),
        "category": (categories, named),
        "type × category": (types * category_count + categories, named),
    }[kind]
    draws = (kind != "none") * random.normal(size=(segments.max() + 1, arms + 1))
    return segments, contexts, draws[:, 1:], draws[:, 0]


def _offers(factors: dict[str, Any], burst: int, random: np.random.Generator) -> Ints:
    """A few are drawn evenly or as 1/rank, for each visit or for a whole burst."""
    arms, visits = factors["arms"], factors["visits"]
    if factors["offer"] == "all" or arms == 2:
        return np.arange(arms)[None]
    often, repeats = 1.0 / np.arange(1, arms + 1) ** random.integers(2), random.choice([1, burst])
    count, offers = min(_FEW, arms // 2 + 1), [set()]
    while len(offers) <= visits // repeats:
        for arm in random.choice(arms, visits, p=often / often.sum()).tolist():
            offers[-1].add(arm)
            offers += [set()] * (len(offers[-1]) == count)
    return np.repeat([sorted(each) for each in offers[: visits // repeats]], repeats, axis=0)


def serve(world: World, policy: str) -> Ints:
    """The arm that the policy shows at each visit."""
    names = np.array([str(arm) for arm in range(len(world.amounts))], object)
    bandit = Bandit(names, policy, seed=world.seed, reward_range=(0, world.highest_reward))
    bandit.mute_drift_warnings()
    offers = names[world.offers].tolist() if len(world.offers) > 1 else [None] * len(world.users)
    way = _through_engine if world.factors["feedback"] == "window" else _through_library
    return np.array(way(world, bandit, list(zip(world.users, offers, world.contexts, strict=True))))


def _through_library(world: World, bandit: Bandit, requests: list[tuple]) -> list[int]:
    """The bandit is not told that decisions are waiting."""
    shown: list[int] = []
    learned = 0
    for request, known in zip(requests, world.known().tolist(), strict=True):
        for past in range(learned, learned := known):
            (user, _, context), arm = requests[past], shown[past]
            bandit.learn(user, str(arm), world.reward(past, arm), context)
        shown.append(int(bandit.choose(*request).arm))
    return shown


def _through_engine(world: World, bandit: Bandit, requests: list[tuple]) -> list[int]:
    """A visit takes a second. A reward comes as its window ends, and no reward is silence."""
    engine = Engine(bandit, JoinRules(reward_window_seconds=world.lag))
    shown: list[int] = []
    for visit, (user, arms, context) in enumerate(requests):
        earlier = visit - world.lag + 1
        if earlier >= 0 and (reward := world.reward(earlier, shown[earlier])):
            engine.handle(Reward(id=str(earlier), time=float(visit), reward=reward))
        arrival = Arrival(str(visit), user, float(visit), arms, context=context)
        shown += [int(out.arm) for out in engine.handle(arrival) if isinstance(out, DecisionEvent)]
    return shown


def serve_by_thompson(world: World) -> Ints:
    """The simple rule: pooled Thompson sampling on whether there was a reward."""
    chances = (world.chances, world.segments, world.luck)
    return _thompson(*chances, world.offers, world.known(), np.random.default_rng(world.seed))


@numba.njit(cache=True)
def _thompson(
    chances: Floats,
    segments: Ints,
    luck: Floats,
    offers: Ints,
    known: Ints,
    random: np.random.Generator,
) -> Ints:
    """`known` is how many rewards have come before each visit."""
    counts, shown, learned = np.ones((chances.shape[1], 2)), np.zeros(len(luck), np.int64), 0
    for visit in range(len(luck)):
        for past in range(learned, known[visit]):
            counts[shown[past], int(luck[past] >= chances[segments[past], shown[past]])] += 1.0
        learned, best = known[visit], -1.0
        for arm in offers[visit % len(offers)]:
            draw = random.beta(counts[arm, 0], counts[arm, 1])
            if draw > best:
                best, shown[visit] = draw, arm
    return shown
