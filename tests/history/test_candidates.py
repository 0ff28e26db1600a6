"""Candidates and vectors, on simulated traffic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, Engine, InputError
from streambandit.evaluation import evaluate
from streambandit.stream.events import Arrival, Reward
from tests.history.shop import fitted


def serve(bandit, draw, visits, seed=0):
    """`draw` gives candidates, their chances and a context. Returns the later half's share of the
    way from uniform choice to the best."""
    random, totals = np.random.default_rng(seed), np.zeros(3)
    for visit in range(visits):
        candidates, chances, context = draw(random, visit)
        arm = bandit.choose(None, context=context, candidates=candidates).arm
        chance = chances[list(candidates).index(arm)]
        bandit.learn(None, arm, float(random.random() < chance), context, candidates=candidates)
        totals += np.array([chance, np.mean(chances), np.max(chances)]) * (2 * visit >= visits)
    return (totals[0] - totals[1]) / (totals[2] - totals[1])


def scored(sign):
    def draw(random, visit):
        chances = random.uniform(0.05, 0.6, 8)
        return (
            {f"a{n}": {"score": 1e6 + sign * each} for n, each in enumerate(chances)},
            chances,
            None,
        )

    return draw


@given(st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=12, unique=True), st.booleans())
def test_with_no_rewards_the_order_is_the_callers(scores, has_history):
    bandit = fitted(40) if has_history and len(scores) > 9 else Bandit()
    candidates = {f"i{n}": {"score": score, "stock": n} for n, score in enumerate(scores)}
    ranked = [each.arm for each in bandit.rank("u1", 12, candidates=candidates)]
    assert ranked == sorted(candidates, key=lambda arm: -candidates[arm]["score"])


@pytest.mark.parametrize("sign", [1, -1], ids=["right", "backwards"])
def test_a_score_is_followed_or_found_out(sign):
    assert serve(Bandit(), scored(sign), 2000) > 0.9


def test_a_fixed_score_that_is_useless_does_not_hide_the_best_arm():
    offer = {f"a{n}": {"score": n} for n in range(8)}
    chances = [0.2, 0.1, 0.1, 0.4, 0.1, 0.2, 0.1, 0.25]
    assert serve(Bandit(), lambda *_: (offer, chances, None), 4000) > 0.9


@pytest.mark.slow
def test_arms_never_seen_are_scored_by_their_features_and_the_context():
    def draw(random, visit):
        topics, prices = random.integers(3, size=5), random.lognormal(3, 1, 5)
        wanted = visit % 3
        offer = {f"{visit}-{n}": {"topic": "abc"[topics[n]], "price": prices[n]} for n in range(5)}
        return (
            offer,
            (0.1 + 0.4 * (topics == wanted)) * 40 / (20 + prices) / 2,
            {"k": "xyz"[wanted]},
        )

    assert serve(Bandit(), draw, 3000) > 0.85


@pytest.mark.parametrize("side", ["arms", "candidates"])
@pytest.mark.parametrize("length", [3, 4096])
def test_vectors_under_one_key_are_compared(side, length):
    vectors, bandit = np.random.default_rng(0).normal(size=(12, length)) + 5, Bandit()
    described = {f"a{n}": {"taste": each} for n, each in enumerate(vectors.astype(np.float32))}
    for arm, features in described.items() if side == "arms" else ():
        bandit.set_arm_features(arm, features)
    offer = {"arms": list(described)} if side == "arms" else {"candidates": described}
    for query in vectors[:3] - 5:
        ranked = bandit.rank(None, 12, context={"taste": query}, **offer)
        assert [each.arm for each in ranked] == [f"a{n}" for n in np.argsort(-vectors @ query)]


def test_a_large_catalogue_is_searched_by_its_vectors():
    vectors, bandit = np.random.default_rng(0).normal(size=(2000, 8)), Bandit(range(2000))
    bandit.describe_arms({arm: {"v": each} for arm, each in enumerate(vectors)})
    bandit.retire(best := int((vectors @ vectors[7]).argmax()))
    bandit.add_arms(["heir"])
    vectors[best] = 0
    for each in (bandit, Bandit.from_bytes(bandit.to_bytes())):
        assert each.choose(None, context={"v": vectors[7]}).arm == str(
            (vectors @ vectors[7]).argmax()
        )


def test_a_vector_that_is_compared_with_nothing_is_still_a_context():
    random, bandit = np.random.default_rng(0), Bandit(range(2))
    centres, kinds = random.normal(size=(2, 100)), random.integers(2, size=600)
    contexts = [{"text": centres[kind] + random.normal(size=100) / 2} for kind in kinds]
    bandit.learn_many([None] * 600, np.arange(600) % 2, kinds == np.arange(600) % 2, contexts)
    assert [bandit.choose(None, context={"text": each}).arm for each in centres] == ["0", "1"]


SHORT = {"taste": [1.0]}
WRONG_LENGTHS = {
    "choose": lambda b: b.choose("new", ["new"], SHORT),
    "rank": lambda b: b.rank("new", 2, candidates={"new": SHORT}),
    "learn": lambda b: b.learn("new", "new", 1.0, SHORT),
    "predict": lambda b: b.predict(None, context=SHORT),
    "choose_many": lambda b: b.choose_many(["x", "y"], ["new"], [{"taste": [1, 2]}, SHORT]),
    "learn_many": lambda b: b.learn_many(["x"], ["a"], [1], candidates={"a": SHORT}),
    "set_arm_features": lambda b: b.set_arm_features("b", SHORT),
    "arrival": lambda b: Engine(b).handle(Arrival("e", "u", 9.0, ["new"], context=SHORT)),
    "arm_features": lambda b: Engine(b).handle(Arrival("e", "u", 9.0, arm_features={"b": SHORT})),
}


@pytest.mark.parametrize("call", WRONG_LENGTHS.values(), ids=WRONG_LENGTHS)
def test_a_vector_of_the_wrong_length_names_its_key_and_changes_nothing(call):
    (first := Bandit(["a"])).choose(None, context={"taste": [0.5, 2]})
    bandit = Bandit.from_bytes(before := first.to_bytes())
    with pytest.raises(InputError, match=r"'taste' has 1 numbers, and others .* have 2"):
        call(bandit)
    assert bandit.to_bytes() == before


@pytest.mark.parametrize(
    ("candidates", "complaint"),
    [
        ({}, "candidates is {}"),
        (["a"], "list them in arms"),
        ({"a": 3.2}, "candidate 'a' is 3.2"),
        ({"": {}}, "arm is empty"),
        ({"\ud800": {}}, "not valid Unicode"),
        ({"a": {"score": "high"}}, "score of the candidate 'a'"),
        ({"a": {"score": float("inf")}}, "infinite"),
        ({"a": {"v": [1, "b"]}}, "only text or only numbers"),
        ({"a": {"v": np.ones((2, 2))}}, "one flat list"),
        ({"a": {"v": [1, float("nan")]}}, "missing or infinite"),
        ({"a": {"v": [0.0] * 4097}}, "limit is 4,096"),
        ({"a": {"v": [1]}, "b": {"v": [1, 2]}}, "'v' has 2 numbers"),
        ({"a": {f"v{n}": [1] for n in range(9)}}, "limit of 8 keys"),
        ({n: {} for n in range(1001)}, "limit is 1,000"),
        ({n: {"v": [0.0] * 4096} for n in range(200)}, "bytes, and the limit"),
    ],
)
def test_bad_candidates_are_refused(candidates, complaint):
    bandit = Bandit()
    with pytest.raises(InputError, match=complaint):
        bandit.choose("u", candidates=candidates)
    assert not (bandit.arms or bandit.user_count)


def test_a_question_about_candidates_changes_nothing():
    before = (bandit := Bandit(["a"])).to_bytes()
    offer = {"a": {"score": 1}, "b": {"score": 2, "v": [1.0]}}
    assert bandit.probabilities("u", candidates=offer) == {"a": 0.0, "b": 1.0}
    assert bandit.to_bytes() == before


def test_single_calls_batches_and_an_engine_learn_alike():
    random, bandits = np.random.default_rng(0), [Bandit(list("abcd")) for _ in range(3)]
    offers = [
        {arm: {"score": random.normal(), "v": random.normal(size=2), "k": arm} for arm in "abc"}
        for _ in range(100)
    ]
    shown, rewards, context = (
        random.choice(list("abc"), 100),
        random.random(100) < 0.4,
        {"v": [1, 2]},
    )
    engine = Engine(bandits[2])
    for visit, (offer, arm, reward) in enumerate(zip(offers, shown, rewards, strict=True)):
        bandits[0].learn("u", arm, reward, context, candidates=offer)
        engine.handle(Arrival(str(visit), "u", shown=arm, context=context, candidates=offer))
        engine = Engine.from_bytes(engine.to_bytes()) if visit == 50 else engine
        [outcome] = engine.handle(Reward(id=str(visit), reward=reward))
    assert (outcome.arms, outcome.candidates["a"]["k"], outcome.version) == (list("abc"), "a", 3)
    bandits[1].learn_many(["u"] * 100, shown, rewards, [context] * 100, candidates=offers)
    first, *others = (
        each.predict("u", context=context, candidates=offers[0])
        for each in (*bandits[:2], engine.bandit)
    )
    assert others == [first] * 2
    batch = bandits[1].choose_many(["u"] * 100, candidates=offers).arms
    assert batch == [bandits[0].choose("u", candidates=each).arm for each in offers]


def test_a_partition_learns_from_another_that_a_score_is_backwards():
    teacher, pupil = Bandit(), Bandit(["a0", "a1"])
    serve(teacher, scored(-1), 500)
    pupil.absorb_sums("teacher", teacher.export_sums())
    offer = {"x": {"score": 1e6 - 0.1}, "y": {"score": 1e6 - 0.5}}
    assert pupil.choose(None, candidates=offer).arm == "y"


def test_evaluate_sets_our_order_against_the_callers():
    random, rows = np.random.default_rng(0), []
    for visit in range(4000):
        offer, chances, _ = scored(-1)(random, visit)
        row = {"user": visit, "arm": f"a{visit % 8}", "probability": 1 / 8, "candidates": offer}
        rows.append(row | {"reward": random.random() < chances[visit % 8]})
    ours, theirs = evaluate(rows, candidates=True).results
    # The highest and the lowest of eight uniform chances.
    assert ours.value == pytest.approx(0.05 + 0.55 * 8 / 9, abs=0.07)
    assert theirs.value == pytest.approx(0.05 + 0.55 / 9, abs=0.05)
