"""Compiles or loads the kernels before the API listens, so that no visitor waits for that."""

import io

from streambandit.bandit import Bandit
from streambandit.learning.regression.loadings import FACTORS
from streambandit.logs.writing import Writer
from streambandit.stream.columns import batch_of
from streambandit.stream.engine import Engine
from streambandit.stream.events import EXTRAS, Arrival, Forget, Outcome, Reward
from streambandit.web.embedded.store import step

_VISITS = 300
"""Enough for the clusters to be revised."""


def warm_up(like: Engine) -> None:
    settings, rules = like.bandit.settings, like.rules
    engine = Engine(Bandit.from_settings(settings, map(str, range(FACTORS + 1))), rules)
    like.bandit.policy.link_all()
    context, top = {"number": 2, "category": "a"}, rules.reward_range[1]
    visits = [Arrival(str(n), str(n % 50), context=context, count=2) for n in range(_VISITS)]
    step(
        engine, batch_of([*visits, Reward(id="0", reward=top), Reward(id="early", reward=top)]), 0.0
    )
    engine.decision("0")
    engine.bandit.set_arm_features("0", context)
    engine.bandit.retire("1")
    engine.bandit.policy.context.scale_of(0)  # For the summary, once a number is a trait.
    engine = Engine.from_bytes(engine.to_bytes())
    later = 2.0 * rules.reward_window_seconds + (settings.half_life or 0.0)
    closed, _ = step(engine, batch_of([Forget("1")]), later)
    Writer(io.BytesIO(), "-", Outcome, EXTRAS).write_columns(closed.outcomes)
    Engine.from_bytes(engine.to_bytes()).bandit.summary()
