"""Small simulated logs, as rows."""

import numpy as np

from tests.logs.helpers import as_json_lines

CHANCES = {"a": (0.7, 0.2), "b": (0.2, 0.6), "c": (0.3, 0.3)}
"""Each arm's chance of reward for even and for odd users."""


def logged_rows(rows=3000, users=60, shares=(1 / 3, 1 / 3, 1 / 3), seed=0, arms="abc"):
    random = np.random.default_rng(seed)
    visitors = random.integers(users, size=rows).tolist()
    shown = random.choice(3, size=rows, p=shares).tolist()
    return [
        {
            "user": f"u{user}",
            "arm": arms[arm],
            "reward": float(luck < CHANCES["abc"[arm]][user % 2]),
            "probability": shares[arm],
        }
        for user, arm, luck in zip(visitors, shown, random.random(rows), strict=True)
    ]


def without(field, rows):
    return [{name: value for name, value in row.items() if name != field} for row in rows]


def says(result, words):
    return any(words in warning for warning in result.warnings)


def write_dsjson(folder, visits):
    """A uniform log of the arms a and b, from each visit's arm number, reward and pdrop."""
    actions, path = [{"_tag": "a"}, {"_tag": "b"}], folder / "log.json"
    events = (
        {"_label_cost": -reward, "a": [1 + arm, 2 - arm], "p": [0.5, 0.5]}
        | {"c": {"user": f"u{number}", "_multi": actions}}
        | ({"pdrop": pdrop} if pdrop else {})
        for number, (arm, reward, pdrop) in enumerate(visits)
    )
    path.write_text(as_json_lines(events))
    return path
