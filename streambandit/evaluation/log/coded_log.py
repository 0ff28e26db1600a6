"""A log read once, and kept in a temporary file for the passes that follow.

A policy must know its arms before it meets the first row, or that row's arm would give itself
away by being new. So the whole log is scanned first, even if it comes down a pipe.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError
from streambandit.evaluation.statistics.weights import Weights
from streambandit.learning.jit.calls import bytes_of, callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Flags, Floats, Ints, State, array
from streambandit.limits import MAX_ARMS
from streambandit.logs.chunks import Chunk
from streambandit.logs.failures import RewardsSeen
from streambandit.logs.sampling import OtherColumns
from streambandit.logs.unfinished import UnfinishedWindow
from streambandit.model.batch import Batch
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.packing import read_item
from streambandit.model.text.spans import text_at
from streambandit.settings import JoinRules, scaled

NO_USER = ABSENT
"""The code of an anonymous visitor."""

_BLOCK_ROWS = 32_768
_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive rows: few enough that a rows × arms matrix is small. What is missing is NaN."""

    batch: Batch
    lines: Ints
    users: Ints
    arms: Ints
    rewards: Floats
    """From 0 to 1."""
    probabilities: Floats
    sample_weights: Floats
    """How many visits each row stands for: 1, unless the logger dropped some."""
    offered: Flags
    """Rows × arms. None is set in a row that allows every arm."""
    visit_starts: Ints
    """The first row of each visit. A ranking is one visit, of several rows."""

    @property
    def learn_from(self) -> Ints:
        """After each row, a learner may have those from this one up to it: none, until its visit
        ends. A ranking's rows tell of each other, so all are scored before any is learned."""
        starts = np.arange(1, len(self) + 1)
        starts[np.roll(self.visit_starts, -1) - 1] = self.visit_starts
        return starts

    def __len__(self) -> int:
        return len(self.users)


class Codes(State):
    """Numbers users and arms in the order in which the log names them."""

    users: IdIndex
    arms: IdIndex
    is_unannounced: Flags = array(MAX_ARMS)
    """Whether an arm was shown before any row had offered it by name."""

    @kernel
    def of_rows(
        self, rows: NDArray[Any], text: Bytes, users: Ints, arms: Ints, offered: Flags
    ) -> None:
        """Fill in each row's codes, and `offered` too unless it is empty."""
        for number in range(len(rows)):
            user, packed = text_at(text, rows[number].user), text_at(text, rows[number].arms)
            users[number] = self.users.find(user)
            if users[number] == NO_USER and len(user):
                users[number] = self.users.add(user)
            at = read_item(packed, 0).end if len(packed) else 0
            while at < len(packed):
                item = read_item(packed, at)
                arm, at = self.of_arm(text_at(packed, item.span), False), item.end
                if len(offered):
                    offered[number, arm] = True
            if len(offered) and rows[number].exclude:
                self._exclude(text_at(text, rows[number].exclude), not len(packed), offered[number])
            arms[number] = self.of_arm(text_at(text, rows[number].arm), True)

    @kernel
    def _exclude(self, packed: Bytes, offers_all: bool, offered: Flags) -> None:
        for arm in range(len(offered)):
            offered[arm] |= offers_all
        at = read_item(packed, 0).end
        while at < len(packed):
            item = read_item(packed, at)
            arm, at = self.arms.find(text_at(packed, item.span)), item.end
            if arm != ABSENT:
                offered[arm] = False

    @kernel
    def of_arm(self, name: Bytes, is_shown: bool) -> int:
        arm = self.arms.find(name)
        if arm == ABSENT:
            if self.arms.count >= MAX_ARMS:
                self.refuse_arm()
            arm = self.arms.add(name)
            self.is_unannounced[arm] = is_shown
        return arm

    @callback
    def refuse_arm(self) -> None:
        raise InputError(
            f"There are more than {MAX_ARMS:,} arms, which is the limit.",
            "Check which column holds the arm, and name it with --columns arm=COLUMN.",
        )


class CodedLog:
    """Add every chunk, then read the blocks as often as needed."""

    def __init__(self, spool: IO[bytes], reward_range: tuple[float, float]) -> None:
        self.reward_range = reward_range
        self.rows = self.visits = self.anonymous_rows = 0
        self.sample_weights = Weights()
        self.repeated_rows = self.rejected_rows = self.fallback_rows = self.control_rows = 0
        """These were left out, and are not among `rows`."""
        self.differing_rows = 0
        """The repeated rows that differ from the first with their id."""
        self.codes, self.has_context = Codes(), False
        self.positions = 0
        """The largest position that any row has; 0 with no rankings."""
        self.certain_rows = 0
        """Rows whose arm had a probability of 1."""
        self.first_time: float | None = None
        self.rewarded_rows, self.rewards = 0, RewardsSeen()
        self.unfinished = UnfinishedWindow(JoinRules())
        self.others = OtherColumns()
        self._is_shown = np.zeros(MAX_ARMS, np.bool_)
        self._spool = spool
        self._chunks = 0

    def add(self, chunk: Chunk) -> None:
        if not len(chunk):
            return
        self.positions = max(self.positions, int(chunk.batch.rows["position"].max()))
        chunk = _with_rankings_together(chunk) if self.positions > 1 else chunk
        rows = chunk.batch.rows
        block = self._block(chunk.batch, chunk.lines, chunk.weights, with_offers=False)
        for values in (rows, chunk.batch.text, chunk.lines, chunk.weights):
            np.save(self._spool, values)
        if not self.rows and chunk.times is not None:
            self.first_time = float(chunk.times[0])
        self._chunks += 1
        self.rewarded_rows += int(np.count_nonzero(rows["reward"]))
        self.rewards.add(rows["reward"])
        self.has_context |= bool(rows["context"].any())
        self.rows += len(rows)
        self.visits += len(block.visit_starts)
        self.anonymous_rows += int(np.count_nonzero(block.users == NO_USER))
        self.sample_weights.add(np.ones(len(rows)), chunk.weights)
        self._is_shown[block.arms] = True
        self.certain_rows += int(np.count_nonzero(rows["probability"] == 1))

    def name_arms(self, arms: Sequence[str]) -> None:
        """Give codes to arms, which need not be in any row."""
        for arm in arms:
            self.codes.of_arm(bytes_of(arm.encode()), False)

    @property
    def users(self) -> int:
        return self.codes.users.count

    @property
    def arms(self) -> list[str]:
        """By code."""
        return list(filter(None, self.codes.arms.names()))

    @property
    def unannounced_arms(self) -> list[str]:
        return list(compress(self.arms, self.codes.is_unannounced))

    @property
    def is_sample(self) -> bool:
        """Whether the logger dropped some visits, and said so."""
        return self.sample_weights.largest > 1

    @property
    def never_shown(self) -> Flags:
        return ~self._is_shown[: len(self.arms)]

    def blocks(self) -> Iterator[Block]:
        """Every row, in order. One pass at a time."""
        step = min(_BLOCK_ROWS, _BLOCK_CELLS // self.codes.arms.count)
        self._spool.seek(0)
        for _ in range(self._chunks):
            rows, text, lines, weights = (
                np.load(self._spool, allow_pickle=False) for _ in range(4)
            )
            for start in range(0, len(rows), step):
                part = slice(start, start + step)
                yield self._block(
                    Batch(rows[part], text), lines[part], weights[part], with_offers=True
                )

    def _block(self, batch: Batch, lines: Ints, weights: Floats, *, with_offers: bool) -> Block:
        users, arms = np.zeros((2, len(batch)), np.int64)
        offered = np.zeros((len(batch) * with_offers, self.codes.arms.count), np.bool_)
        self.codes.of_rows(batch.rows, batch.text, users, arms, offered)
        rewards = scaled(batch.rows["reward"], self.reward_range)
        probabilities, starts = batch.rows["probability"].copy(), _visit_starts(batch.rows, users)
        return Block(batch, lines, users, arms, rewards, probabilities, weights, offered, starts)


def _with_rankings_together(chunk: Chunk) -> Chunk:
    """Clicks are logged before silences, and visits may share a time."""
    if not chunk.batch.rows["id"].any():
        return chunk
    firsts: dict[str | None, int] = {}
    ids = chunk.batch.texts("id").to_list()
    visits = [firsts.setdefault(event_id, row) for row, event_id in enumerate(ids)]
    return chunk.take(np.lexsort((chunk.batch.rows["position"], np.array(visits))))


def _visit_starts(rows: NDArray[Any], users: Ints) -> Ints:
    """A ranking is a run of rows with one user, one time and rising positions."""
    times, positions = np.nan_to_num(rows["time"]), rows["position"]
    goes_on = (np.diff(positions) > 0) & (positions[:-1] > 0)
    goes_on &= (np.diff(users) == 0) & (np.diff(times) == 0)
    return np.flatnonzero(np.append(True, ~goes_on))
