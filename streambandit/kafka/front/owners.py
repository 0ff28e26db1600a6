"""Whose each recent id is. A worker knows only its own partition's, but the API reads them all."""

import logging
from collections import OrderedDict

from streambandit.stream.joining.closed_ids import IDS_KEPT

_log = logging.getLogger("streambandit")


class IdOwners:
    """It keeps hashes, so that it is small and names no user. One thread notes, and any may ask."""

    def __init__(self) -> None:
        self.shared_ids = 0
        self._owners = OrderedDict[int, int | None]()
        """None where several users have had a decision with the id."""

    def note(self, event_id: str, user: str | None) -> None:
        if self._owners.setdefault(hash(event_id), hash(user)) not in (hash(user), None):
            if not self.shared_ids:
                _log.warning("Decisions of different users share an id. Give each its own.")
            self._owners[hash(event_id)] = None
            self.shared_ids += 1
        if len(self._owners) > IDS_KEPT:
            self._owners.popitem(last=False)

    def is_anothers(self, event_id: str, user: str | None) -> bool:
        return self._owners.get(hash(event_id)) not in (hash(user), None)

    def is_shared(self, event_id: str) -> bool:
        return self._owners.get(hash(event_id), 0) is None
