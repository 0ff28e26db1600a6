"""What to show when no decision comes in time."""

import random
from collections.abc import Sequence
from typing import Any

import msgspec

from streambandit.kafka.front.records import Fallback
from streambandit.stream.events import Arrival, DecisionEvent, Ranked
from streambandit.web.api.bodies import Answer


def fall_back(arrival: Arrival, known: Sequence[str]) -> tuple[Answer, Fallback] | None:
    """A uniform draw among the `known` arms on offer, or if those are too few among all on offer.

    The id seeds it, so that every front gives a retry the same. None if there is no arm to give.

    >>> answer, _ = fall_back(Arrival("e1", "u7", exclude=["a"]), ["a", "b"])
    >>> answer.arm, answer.probability, answer.fallback
    ('b', 1.0, True)
    """
    offered = set(arrival.arms or arrival.candidates or known) - set(arrival.exclude or ())
    wanted = arrival.count or 1
    preferred = offered.intersection(known)
    arms = sorted(preferred if len(preferred) >= wanted else offered)
    if not arms:
        return None
    drawn = random.Random(arrival.id).sample(arms, min(wanted, len(arms)))
    ranking = [Ranked(arm, 1 / len(arms)) for arm in drawn]
    decision = DecisionEvent(arrival.id, arrival.user, arrival.time, drawn[0], 1 / len(arms), 0)
    decision.ranking = ranking if arrival.count else None
    fields: dict[str, Any] = {"probability": decision.probability, "is_awaited": True}
    fields = msgspec.structs.asdict(arrival) | fields
    return Answer.of(decision, True), Fallback(**fields, decided=decision.ranking or drawn[0])
