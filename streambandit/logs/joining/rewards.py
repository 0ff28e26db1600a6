"""Rewards joined to impressions in SQL, by the rules of `stream/joining/joiner.py`."""

from dataclasses import replace

from streambandit.logs.joining.spool import Spool, Table
from streambandit.logs.joining.summary import Joined
from streambandit.settings import JoinRules
from streambandit.stream.joining.rules import ROUNDING_SECONDS

_REPEATS = """
CREATE TABLE repeats AS
SELECT line, (user, arm, moment) IS DISTINCT FROM first((user, arm, moment)) OVER same AS differs
FROM {impressions}
WHERE hash(id, greatest(position, 1)) IN (
    SELECT hash(id, greatest(position, 1)) FROM {impressions}
    WHERE id <> '' GROUP BY ALL HAVING count(*) > 1)
WINDOW same AS (PARTITION BY id, greatest(position, 1) ORDER BY moment NULLS FIRST, line)
QUALIFY row_number() OVER same > 1;
CREATE VIEW shown AS SELECT * FROM {impressions} ANTI JOIN repeats USING (line)
"""

# On a ranking, a reward is for the position that has its arm, or with no arm for the first.
_BY_ID = """
CREATE TABLE pairs AS
SELECT r.line, r.moment, r.reward, r.arm, s.line AS target, s.position > 0 AS is_ranked,
    r.arm NOT IN ('', s.arm) AS names_other, r.moment - s.moment AS delay
FROM (SELECT * FROM {rewards} WHERE id <> '') r JOIN shown s USING (id)
WHERE (s.position = 0 OR r.arm IN ('', s.arm)) AND (s.user = '' OR r.user IN ('', s.user))
QUALIFY row_number() OVER (PARTITION BY r.line ORDER BY s.position) = 1
"""

_BY_LATEST = """
INSERT INTO pairs
WITH loose AS NOT MATERIALIZED (SELECT * FROM {rewards} WHERE id = '' AND moment IS NOT NULL),
latest AS (
    SELECT {keys}, moment, max(line) AS line FROM shown SEMI JOIN loose USING ({keys})
    WHERE moment IS NOT NULL GROUP BY ALL)
SELECT r.line, r.moment, r.reward, '', s.line, false, false, r.moment - s.moment
FROM loose r ASOF JOIN latest s USING ({keys}, moment)
"""

# A reward that has the time and the value of an earlier one is a repeat.
_IN_TIME = """
CREATE TABLE in_time AS
SELECT *, row_number() OVER (PARTITION BY target ORDER BY moment, line) AS turn,
    row_number() OVER (PARTITION BY target, moment, reward ORDER BY line) > 1 AS is_equal
FROM pairs WHERE coalesce(abs(delay) <= $window, true)
"""

_EARNED = """
CREATE TABLE earned AS
SELECT target AS line, {combined} AS total, count(*) AS rewards,
    bool_or(names_other) AS names_other, arg_max(arm, turn) FILTER (arm <> '') AS named
FROM in_time WHERE {kept} GROUP BY target
"""
_COMBINING = {
    "first": {"combined": "max(reward)", "kept": "turn = 1"},
    "max": {"combined": "max(reward)", "kept": "NOT is_equal"},
    "sum": {"combined": "sum(reward ORDER BY turn)", "kept": "NOT is_equal"},
}

_JOINED = """
CREATE VIEW joined AS
SELECT shown.* REPLACE (
    least(greatest(coalesce(total, 0), '{low!r}'::DOUBLE), '{high!r}'::DOUBLE) AS reward,
    coalesce(named, arm) AS arm,
    if(names_other, 'NaN'::DOUBLE, probability) AS probability)
FROM shown {join} JOIN earned USING (line)
"""


def join_rewards(
    spool: Spool, impressions: Table, rewards: Table, rules: JoinRules
) -> tuple[Table, Joined]:
    """A row for each outcome."""
    window, (low, high) = rules.reward_window_seconds + ROUNDING_SECONDS, rules.reward_range
    names = {"impressions": impressions.name, "rewards": rewards.name}
    spool.run(_REPEATS.format(**names))
    spool.run(_BY_ID.format(**names))
    spool.run(_BY_LATEST.format(**names, keys="user, arm" if "arm" in rewards.used else "user"))
    spool.run(_IN_TIME, window=window)
    spool.run(_EARNED.format(**_COMBINING[rules.combine_rewards]))
    join = "LEFT" if rules.missing_reward == "0" else "INNER"
    spool.run(_JOINED.format(low=float(low), high=float(high), join=join))
    return replace(impressions, name="joined"), _counted(spool, impressions, rewards, rules, window)


def _counted(
    spool: Spool, impressions: Table, rewards: Table, rules: JoinRules, window: float
) -> Joined:
    (low, high), takes_first = rules.reward_range, rules.combine_rewards == "first"
    repeats, differing_repeats = spool.run(
        "SELECT count(*), count(*) FILTER (differs) FROM repeats"
    )
    answered, used, other_arms, clipped = spool.run(
        "SELECT count(*), coalesce(sum(rewards), 0), count(*) FILTER (names_other), "
        "count(*) FILTER (greatest($low - total, total - $high) > 1e-9 * abs(total)) FROM earned",
        low=low,
        high=high,
    )
    in_time, distinct = spool.run("SELECT count(*), count(*) FILTER (NOT is_equal) FROM in_time")
    after_window, after_answer = spool.run(
        "SELECT count(*), count(earned.line) FILTER ($takes_first AND NOT is_ranked) "
        "FROM pairs LEFT JOIN earned ON target = earned.line WHERE delay > $window",
        takes_first=takes_first,
        window=window,
    )
    [outside] = spool.run(
        f"SELECT count(*) FROM shown, (SELECT min(moment) a, max(moment) z FROM {rewards.name}) "
        "WHERE moment < a - $window OR moment > z",
        window=window,
    )
    return Joined(
        impressions=impressions.rows - repeats,
        matched_rewards=used,
        late_rewards=after_window - after_answer,
        unmatched_rewards=rewards.rows - in_time - after_window,
        repeated_rewards=in_time - used + after_answer,
        differing_rewards=distinct - used,
        combined_rewards=used - answered,
        clipped_rewards=clipped,
        missing_rewards=impressions.rows - repeats - answered,
        repeated_arrivals=repeats,
        differing_repeats=differing_repeats,
        other_arms=other_arms,
        outside=outside,
        is_by_id="id" in rewards.used,
    )
