"""The options that commands share, and the one place where they become settings.

A command takes a whole group by having a parameter of the group's type. A field is None unless
the user gave it, by flag, variable or file; only such fields change a saved state.
"""

import logging
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streambandit.cli.values import parse_columns, parse_names, parse_range, parse_seconds

if TYPE_CHECKING:
    from streambandit.logs.options import ReadOptions
    from streambandit.logs.reading import Beside
    from streambandit.settings import JoinRules, Settings

LIVE_EXPLORE = 0.02
"""The default of `replay`, `serve` and `api`, so that what they write can be evaluated later."""


def text_option(flag: str, metavar: str, purpose: str) -> Any:
    return Option(flag, metavar=metavar, help=purpose, show_default=False)


Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Policy = Annotated[
    str | None,
    text_option(
        "--policy", "NAME", "The policy, or NAME:key=value,...  [default: soft-kmeans-ucb]"
    ),
]
Policies = Annotated[
    list[str] | None,
    text_option(
        "--policy", "NAME", "A policy, or NAME:key=value,... Repeat it to compare several."
    ),
]
Arms = Annotated[
    str | None, text_option("--arms", "A,B,C", "The arms, where the input does not name them all.")
]
Retire = Annotated[str | None, text_option("--retire", "A,B", "Take these arms out of service.")]
Url = Annotated[
    str | None, text_option("--url", "URL", "A running API, such as http://127.0.0.1:8080.")
]
DateOrder = Annotated[
    str | None, text_option("--date-order", "dmy|mdy", "How to read a date such as 01/02/2025.")
]
TimeFormat = Annotated[
    str | None,
    text_option("--time-format", "epoch|date", "How to read a time such as 20251220."),
]
Categories = Annotated[
    str | None,
    text_option("--categories", "A,B", "The columns of features whose numbers are labels."),
]
Sets = Annotated[
    str | None,
    text_option("--sets", "A,B", "The columns of features with cells such as Drama|Comedy."),
]
ArmFeatures = Annotated[
    Path | None,
    text_option("--arm-features", "FILE", "A table with a row for each arm, and its features."),
]
Positions = Annotated[
    int | None,
    text_option("--positions", "N", "Rankings of N arms: the default and the limit of `count`."),
]
Candidates = Annotated[
    bool, Option("--candidates", help="Read each arrival's candidates, with their features.")
]
AdminTokenFile = Annotated[
    Path | None,
    text_option(
        "--admin-token-file", "FILE", "The token for changes.  [default: $STREAMBANDIT_ADMIN_TOKEN]"
    ),
]
RewardRange = Annotated[
    str | None,
    text_option("--reward-range", "LOW:HIGH", "The lowest and highest reward.  [default: 0:1]"),
]


@dataclass(frozen=True)
class Learning:
    """How the bandit learns. The policy is a separate option: some commands take several."""

    clusters: Annotated[
        int | None,
        text_option("--clusters", "N", "The number of clusters.  [default: the policy's]"),
    ] = None
    explore: Annotated[
        float | None,
        text_option(
            "--explore",
            "SHARE",
            f"The share of uniform choices.  [default: {LIVE_EXPLORE}; 0 in evaluate and simulate]",
        ),
    ] = None
    seed: Annotated[int | None, text_option("--seed", "N", "The random seed.  [default: 0]")] = None
    half_life: Annotated[
        str | None,
        text_option("--half-life", "TIME", "Halve old evidence this often: 90, 30m or 7d."),
    ] = None
    user_limit: Annotated[
        int | None, text_option("--user-limit", "N", "Keep at most this many users in memory.")
    ] = None
    user_idle: Annotated[
        str | None, text_option("--user-idle", "TIME", "Evict a user who has been away this long.")
    ] = None
    arm_idle: Annotated[
        str | None, text_option("--arm-idle", "TIME", "Retire an arm not offered for this long.")
    ] = None
    show_once: Annotated[
        bool, Option("--show-once", help="Show a user no arm twice while others are on offer.")
    ] = False

    def settings(self, policy: str | None = None, *, explore: float = 0.0) -> "Settings":
        """The settings for a new bandit. `explore` is the command's default."""
        from streambandit.settings import Settings

        return Settings(**{"explore": explore, **self.given(policy)})

    def given(self, policy: str | None) -> dict[str, Any]:
        return _not_none(
            policy=policy,
            clusters=self.clusters,
            explore=self.explore,
            seed=self.seed,
            half_life=parse_seconds("--half-life", self.half_life),
            user_limit=self.user_limit,
            user_idle_seconds=parse_seconds("--user-idle", self.user_idle),
            arm_idle_seconds=parse_seconds("--arm-idle", self.arm_idle),
            show_once=self.show_once or None,
        )


@dataclass(frozen=True)
class Matching:
    """How rewards are matched to arrivals."""

    reward_range: RewardRange = None
    reward_window: Annotated[
        str | None,
        text_option(
            "--reward-window", "TIME", "How long a decision waits for a reward.  [default: 1h]"
        ),
    ] = None
    missing_reward: Annotated[
        str | None,
        text_option(
            "--missing-reward", "0|ignore", "What a window with no reward means.  [default: 0]"
        ),
    ] = None
    combine_rewards: Annotated[
        str | None,
        text_option(
            "--combine-rewards",
            "first|sum|max",
            "What several rewards for one arrival earn.  [default: first]",
        ),
    ] = None

    def given(self) -> dict[str, Any]:
        return _not_none(
            reward_range=self.reward_range and parse_range(self.reward_range),
            reward_window_seconds=parse_seconds("--reward-window", self.reward_window),
            missing_reward=self.missing_reward and self.missing_reward.strip().lower(),
            combine_rewards=self.combine_rewards and self.combine_rewards.strip().lower(),
        )

    def rules(self) -> "JoinRules":
        from streambandit.settings import JoinRules

        return JoinRules(**self.given())


@dataclass(frozen=True)
class Joining(Matching):
    """The same, in an engine."""

    pending_limit: Annotated[
        int | None,
        text_option("--pending-limit", "N", "The most decisions that may wait for their rewards."),
    ] = None

    def given(self) -> dict[str, Any]:
        return super().given() | _not_none(pending_limit=self.pending_limit)


@dataclass(frozen=True)
class Steering:
    """The control group, and which arms may be shown."""

    control: Annotated[
        float | None,
        text_option("--control", "SHARE", "The share of users who get the baseline.  [default: 0]"),
    ] = None
    baseline: Annotated[
        str | None,
        text_option("--baseline", "ARM", "Theirs, where a request has no baseline and no scores."),
    ] = None
    block: Annotated[
        str | None, text_option("--block", "A,B", "Never show these arms, whatever is on offer.")
    ] = None
    closed_arms: Annotated[
        bool, Option("--closed-arms", help="Refuse a request that names an unknown arm.")
    ] = False

    def given(self) -> dict[str, Any]:
        baseline = parse_names("--baseline", self.baseline)
        return _not_none(
            control=self.control,
            baseline=baseline[0] if len(baseline) == 1 else tuple(baseline) or None,
            closed_arms=self.closed_arms or None,
        )


@dataclass(frozen=True)
class Reading:
    """How a log is read."""

    columns: Annotated[
        str | None,
        text_option(
            "--columns",
            "FIELD=COLUMN,...",
            "Where to find user, arm, reward, id, time and probability. A+B joins two columns, "
            "A.B is a key within an object, "
            "and user=none makes every row anonymous.",
        ),
    ] = None
    context: Annotated[
        str | None,
        text_option(
            "--context", "all|A,B", "The columns, or the keys of an arrival's context, to use."
        ),
    ] = None
    positions: Positions = None
    candidates: Candidates = False
    categories: Categories = None
    sets: Sets = None
    arm_features: ArmFeatures = None
    no_header: Annotated[
        bool, Option("--no-header", help="The first row is data. --columns counts from 1.")
    ] = False
    anonymous: Annotated[
        bool, Option("--anonymous", help="A blank or missing user is an anonymous visitor.")
    ] = False
    log_format: Annotated[
        str | None,
        text_option("--format", "NAME", "csv, jsonl, parquet, vw or dsjson.  [default: detected]"),
    ] = None
    encoding: Annotated[
        str | None, text_option("--encoding", "NAME", "The log's code page, such as cp1252.")
    ] = None
    date_order: DateOrder = None
    time_format: TimeFormat = None
    decimal: Annotated[
        str | None, text_option("--decimal", "point|comma", "How to read a number such as 1,234.")
    ] = None
    rejects: Annotated[
        Path | None,
        text_option("--rejects", "FILE", "Write bad rows here with the reason, and go on."),
    ] = None

    def options(self, reward_range: tuple[float, float] | None = None) -> "ReadOptions":
        """The options for `open_log`. A row whose reward is outside `reward_range` is bad."""
        from streambandit.logs.options import ReadOptions

        return ReadOptions(
            columns=parse_columns(self.columns),
            format=self.log_format,
            encoding=self.encoding,
            date_order=self.date_order,
            time_format=self.time_format,
            decimal=self.decimal,
            no_header=self.no_header,
            anonymous=self.anonymous,
            context=parse_names("--context", self.context),
            categories=parse_names("--categories", self.categories),
            sets=parse_names("--sets", self.sets),
            positions=self.positions,
            candidates=self.candidates,
            reward_range=reward_range,
        )

    def check_for_events(self) -> None:
        """Warn of an option that events have no use for."""
        if self.sets and not self.arm_features:
            logging.getLogger("streambandit").warning(
                "--sets applies to tables and --arm-features. In a context, send a set as a list."
            )

    def features(self, arms: Collection[str] = ()) -> dict[str, Any]:
        """Those of `--arm-features`, by arm. It warns if they leave out most of `arms`."""
        from streambandit.logs.arm_features import few_described, read_arm_features

        by_arm = read_arm_features(self.arm_features, self.options()) if self.arm_features else {}
        if warning := few_described(arms, by_arm):
            logging.getLogger("streambandit").warning(warning)
        return by_arm


@dataclass(frozen=True)
class OtherTables:
    """Those that are joined to a log."""

    rewards: Annotated[
        str | None,
        text_option("--rewards", "FILE", "Clicks or orders, to join to a log of impressions."),
    ] = None
    reward_columns: Annotated[
        str | None,
        text_option(
            "--reward-columns", "FIELD=COLUMN,...", "Where --rewards differs from --columns."
        ),
    ] = None
    user_features: Annotated[
        str | None,
        text_option("--user-features", "FILE", "A row for each user, to add to their contexts."),
    ] = None

    def beside(self, rules: "JoinRules") -> "Beside":
        from streambandit.logs.reading import Beside

        return Beside(
            rewards=self.rewards or None,
            reward_columns=parse_columns(self.reward_columns, "--reward-columns"),
            rules=rules,
            user_features=self.user_features or None,
        )


def read_token(path: Path | None, flag: str, variable: str) -> str | None:
    from streambandit.kafka.tokens import read_secret

    return read_secret(path, flag) if path else os.getenv(variable)


def _not_none(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, "")}
