"""The one table of event fields. Columns, readers, HTTP bodies and writers all follow from it."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_ID_CHARACTERS, MAX_POSITIONS
from streambandit.model.arguments import (
    checked_exclusion,
    checked_name,
    checked_position,
    checked_text,
    checked_time,
)
from streambandit.model.features.candidates import checked_candidates
from streambandit.model.features.checks import checked_arm_features, checked_features

VISIT, ARRIVAL, REWARD, FORGET, INTERACTION = range(5)
"""A visit is a row of a table: an arrival together with its reward."""
KINDS = (ARRIVAL, REWARD, FORGET, INTERACTION)
Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARACTERS)] | int
Position = Annotated[int, Meta(ge=1, le=MAX_POSITIONS)]


class Field(NamedTuple):
    name: str
    type: Any
    """In JSON. HTTP bodies are held to it, and OpenAPI shows it."""
    events: tuple[int, ...]
    """The kinds of event that have it."""
    check: Callable[[Any], Any]
    """Returns a value in Python's own types, or raises an `InputError`."""
    form: Literal["number", "small", "text", "packed"] | None = None
    """That of its column in a batch, if kernels read it for each event. The fields that have none
    travel in one MessagePack map, the column `others`, which an arrival's window keeps."""
    flag: Literal["context", "positions", "candidates", "control", "api"] | None = None
    """Files and topics are read for it only with this option; with "api", never."""
    http: Mapping[int, str] = {}
    """The kinds of event whose HTTP body has it, each with its description."""
    in_outcome: bool = False
    """Whether an arrival's outcome repeats it."""

    @property
    def column(self) -> str:
        return "arm" if self.name == "shown" else self.name


def _is_number(value: Any) -> bool:
    return type(value) is float or isinstance(value, Real | np.bool_)


def _checked_reward(reward: Any) -> float:
    """Its range is left to the engine's rules."""
    if not _is_number(reward):
        raise InputError(f"The reward {quoted(reward)} is not a number.", "Give one.")
    return float(reward)


def _checked_probability(probability: Any) -> float:
    if not (_is_number(probability) and 0.0 < probability <= 1.0):
        raise InputError(
            f"The probability {quoted(probability)} is outside (0, 1].",
            "Give the chance that the shown arm had.",
        )
    return float(probability)


def _checked_baseline(given: Any) -> list[str] | None:
    listed = given if isinstance(given, list | tuple) else [given]
    arms = [checked_name("baseline", arm) for arm in listed]
    if len(set(arms)) < len(arms) or len(arms) > MAX_POSITIONS:
        cure = f"Give an arm, or for a ranking a list of up to {MAX_POSITIONS} different ones."
        raise InputError(f"baseline is {quoted(given)}.", cure, field="baseline")
    return arms or None


def _checked_arms(arms: Any) -> list[str]:
    if not (isinstance(arms, list | tuple) and arms):
        raise InputError(f"`arms` is {quoted(arms)}.", "List an arm, or leave it out to allow all.")
    return [checked_text("arm", arm) for arm in arms]


# fmt: off
FIELDS = (
    Field("id", Name, (ARRIVAL, REWARD), partial(checked_text, "id"), "text", in_outcome=True,
          http={ARRIVAL: "The same id gets the same decision.", REWARD: "The decision's."}),
    Field("user", Name, KINDS, partial(checked_text, "user"), "text", in_outcome=True,
          http=dict.fromkeys(KINDS, "") | {ARRIVAL: "Leave it out for an anonymous visitor."}),
    Field("time", float, KINDS, checked_time, "number", in_outcome=True),
    Field("reward", float | bool, (REWARD,), _checked_reward, "number", http={REWARD: ""}),
    Field("arm", Name, (REWARD, INTERACTION), partial(checked_text, "arm"), "text",
          http={REWARD: "On a ranking, the arm that was clicked.", INTERACTION: ""}),
    Field("reward_id", Name, (REWARD,), partial(checked_text, "reward_id"), "text", "api",
          http={REWARD: "Sent again, it counts once."}),
    Field("arms", list[Name], (ARRIVAL,), _checked_arms, "packed", in_outcome=True,
          http={ARRIVAL: "On offer. By default, all."}),
    Field("shown", Name, (ARRIVAL,), partial(checked_text, "arm"), "text"),
    Field("probability", float, (ARRIVAL,), _checked_probability, "number", in_outcome=True),
    Field("exclude", list[Name], (ARRIVAL,), checked_exclusion, "packed",
          http={ARRIVAL: "Arms not to show."}, in_outcome=True),
    Field("context", dict[str, Any], (ARRIVAL,), checked_features, "packed", "context",
          http={ARRIVAL: "Text and booleans are categories."}, in_outcome=True),
    Field("arm_features", dict[str, dict[str, Any]], (ARRIVAL,), checked_arm_features, "packed"),
    Field("count", Position, (ARRIVAL,), partial(checked_position, "count"), "small", "positions",
          http={ARRIVAL: "Positions to fill."}),
    Field("position", Position, (ARRIVAL,), partial(checked_position, "position"), "small",
          "positions", in_outcome=True),
    Field("candidates", dict[str, dict[str, Any] | None], (ARRIVAL,), checked_candidates,
          flag="candidates", in_outcome=True,
          http={ARRIVAL: "The offer, with features for this visit. `score` is your own opinion."}),
    Field("baseline", Name | list[Name], (ARRIVAL,), _checked_baseline, "packed", "control",
          http={ARRIVAL: "What your present system would show: an arm, or a ranking's list."}),
)
# fmt: on
FIELDS_OF = {kind: tuple(field for field in FIELDS if kind in field.events) for kind in KINDS}
OTHERS = tuple(field for field in FIELDS if not field.form)
OTHERS_IN_OUTCOME = tuple(field for field in OTHERS if field.in_outcome)
