"""What to show when no decision comes in time."""

import random
from collections.abc import Sequence
from typing import Any

import msgspec

from streambandit.kafka.front.records import Fallback
from streambandit.learning.jit.calls import bytes_of
from streambandit.stream.changes import Configuration
from streambandit.stream.control.assignment import baseline_of, is_held_out
from streambandit.stream.events import Arrival, DecisionEvent, Ranked
from streambandit.web.api.bodies import Answer


def fall_back(
    arrival: Arrival, known: Sequence[str], configuration: Configuration
) -> tuple[Answer, Fallback] | None:
    """The control group gets its baseline. Others get a uniform draw among the `known` arms on
    offer, or if those are too few among all on offer.

    The id seeds it, so that every front gives a retry the same. None if there is no arm to give.
    """
    rules, blocked, wanted = configuration.rules, configuration.blocked, arrival.count or 1
    fields: dict[str, Any] = msgspec.structs.asdict(arrival)
    baseline = baseline_of(fields, rules.baseline, blocked) if rules.control else []
    unit = bytes_of((arrival.user or arrival.id).encode())
    if is_control := bool(baseline) and bool(is_held_out(unit, float(rules.control))):
        drawn, probability = baseline[:wanted], 1.0
    else:
        offered = set(arrival.arms or arrival.candidates or known) - blocked
        offered.difference_update(arrival.exclude or ())
        preferred = offered.intersection(known)
        is_closed = configuration.settings.closed_arms
        if not (arms := sorted(preferred if len(preferred) >= wanted or is_closed else offered)):
            return None
        drawn = random.Random(arrival.id).sample(arms, min(wanted, len(arms)))
        probability = 1 / len(arms)
    decision = DecisionEvent(arrival.id, arrival.user, arrival.time, drawn[0], probability, 0)
    decision.ranking = [Ranked(arm, probability) for arm in drawn] if arrival.count else None
    decision.control = is_control if baseline else msgspec.UNSET
    fields |= {"probability": probability, "is_awaited": True}
    return Answer.of(decision, True), Fallback(**fields, decided=decision.ranking or drawn[0])
