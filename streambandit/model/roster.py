"""Names, and the slots that stand for them in arrays."""

import heapq


class Roster:
    """Hands out the lowest free slot, so that arrays stay dense and a reload changes nothing."""

    def __init__(self) -> None:
        # Both are only ever changed in place, so a hot path may keep hold of them.
        self.names: list[str | None] = []
        self.slots: dict[str, int] = {}
        self._free: list[int] = []

    def load(self, names: list[str | None]) -> None:
        self.names[:] = names
        self.slots.clear()
        self.slots.update((name, slot) for slot, name in enumerate(names) if name is not None)
        self._free = [slot for slot, name in enumerate(names) if name is None]

    def __len__(self) -> int:
        return len(self.slots)

    def add(self, name: str) -> int:
        if self._free:
            slot = heapq.heappop(self._free)
            self.names[slot] = name
        else:
            slot = len(self.names)
            self.names.append(name)
        self.slots[name] = slot
        return slot

    def remove(self, slots: list[int]) -> None:
        for slot in slots:
            del self.slots[self.name_of(slot)]
            self.names[slot] = None
            heapq.heappush(self._free, slot)

    def name_of(self, slot: int) -> str:
        name = self.names[slot]
        if name is None:
            raise KeyError(slot)
        return name

    def in_order(self) -> list[int]:
        return [slot for slot, name in enumerate(self.names) if name is not None]
