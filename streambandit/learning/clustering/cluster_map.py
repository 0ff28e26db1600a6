"""Which cluster numbers are in use, and what each stands for. Partitions must agree on it."""

import msgspec


class Seed(msgspec.Struct, frozen=True, array_like=True):
    """A new cluster begins as a copy of its parent that likes one arm more."""

    parent: int
    share: float
    """Its size, as a share of the parent's."""
    arm_key: int
    mean: float


class Slot(msgspec.Struct, array_like=True):
    birth: int
    """Tells this cluster from others that have had its number. 0 if the slot is empty."""
    successor: int
    """Where the members of this slot's last cluster went."""
    group: int
    """The cluster that it is reported as: itself, once it stands clearly apart."""
    seed: Seed | None = None


class ClusterMap(msgspec.Struct, array_like=True):
    epoch: int
    next_epoch: float
    """The count of rewards, over all partitions, at which the next epoch begins."""
    slots: list[Slot]

    def live(self) -> list[int]:
        return [number for number, slot in enumerate(self.slots) if slot.birth]

    def renumbering(self, other: "ClusterMap") -> list[int]:
        """For each of the other map's clusters, the one of ours that holds its members."""
        numbers = []
        for number, theirs in enumerate(other.slots):
            if number >= len(self.slots):
                numbers.append(self.live()[0])
            elif theirs.birth and theirs.birth == self.slots[number].birth:
                numbers.append(number)
            else:
                numbers.append(self.slots[number].successor)
        return numbers
