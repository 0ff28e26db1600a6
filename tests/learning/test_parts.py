"""A new part of the default policy, as docs/architecture.md shows it, and sections of the state."""

import importlib
import sys

import pytest

from streambandit import Bandit, StateError
from streambandit.learning.parts.factor_model import FactorModel
from streambandit.learning.policies import soft_kmeans_ucb
from streambandit.learning.state import Floats, State, array
from tests.test_docs import FENCE, ROOT
from tests.visits import ARMS, logged_visits

POLICY = """
from streambandit.learning.parts.part import chain_of
from streambandit.learning.policies.soft_kmeans_ucb import Parts, SoftKMeansUCB

class WithMomentum(SoftKMeansUCB):
    chain: chain_of((Parts, Momentum))
"""


def trained():
    bandit = Bandit(ARMS)
    bandit.learn_many(*logged_visits(500))
    return bandit


def test_a_new_part_joins_an_older_state_and_is_then_saved(tmp_path, monkeypatch):
    blocks = FENCE.findall((ROOT / "docs" / "architecture.md").read_text())
    [example] = [code for _, code in blocks if "class Momentum" in code]
    (tmp_path / "momentum.py").write_text(example + POLICY)
    older = trained()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "momentum", raising=False)
    policy = importlib.import_module("momentum").WithMomentum
    monkeypatch.setattr(soft_kmeans_ucb, "SoftKMeansUCB", policy)
    bandit = Bandit.from_bytes(older.to_bytes())
    assert bandit.predict("u1") == pytest.approx(older.predict("u1"), abs=0.02)
    for each in (bandit, older):
        each.learn_many([None] * 60, ["d"] * 60, [1] * 60)
    bandit = Bandit.from_bytes(bandit.to_bytes())
    assert bandit.predict("u1")["d"] > older.predict("u1")["d"] + 0.1
    bandit.retire("d")
    assert not bandit.policy.by_section["momentum"].errors.any()


def test_a_section_is_upgraded_from_an_earlier_version_and_refused_from_a_later(monkeypatch):
    earlier = trained().to_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(FactorModel, "version", 2)
        patch.setattr(FactorModel, "upgraded", lambda _, fields, was: fields | {"next_user": was})
        bandit = Bandit.from_bytes(earlier)
        later = bandit.to_bytes()
    assert bandit.policy.by_section["tastes"].next_user == 1
    with pytest.raises(StateError, match=r"tastes has version 2.*Upgrade"):
        Bandit.from_bytes(later)


def test_stored_names_outlive_renaming_and_moving():
    class Counts(State):
        section = "counts"
        total: float
        by_arm: Floats = array("arm")

    class Renamed(State):
        section, stored_names = "counts", {"sum": "total", "pulls": "by_arm"}
        sum: float
        pulls: Floats = array("arm")

    class Owner(State):
        elsewhere: Renamed

    assert list(Owner().fields()) == list(Counts().fields()) == ["counts.total", "counts.by_arm"]
